"""The package as a newcomer gets it, outside the checkout, running the manual's quick commands."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from onnx_builder import Builder
from PIL import Image

import snn_jax

pytestmark = pytest.mark.commands

ROOT = Path(__file__).parents[1]


def commands_of(page):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    return "".join(blocks).replace("\\\n", "").splitlines()


def save_as_onnx(run, path):
    """The quickstart's network, for pixels scaled by a mean of 0.45 and a std of 0.225."""
    weights, b = run.snn.weights, Builder(["n", 1, 28, 28])
    x = b("Add", b("Mul", "x", 0.225), 0.45)
    for name in "Conv_0", "Conv_1":
        x = b("Relu", b("Conv", x, weights[name]["kernel"].transpose(3, 2, 0, 1), pads=[1] * 4))
        x = b("AveragePool", x, kernel_shape=[2, 2], strides=[2, 2])
    x = b("Flatten", b("Transpose", x, perm=[0, 2, 3, 1]))
    x = b("Relu", b("MatMul", x, weights["Dense_0"]["kernel"]))
    b.save(b("MatMul", x, weights["readout"]["kernel"]), path)


def save_photos(folder):
    test = snn_jax.data.load_dataset(name="fashion_mnist_sample", test_examples=300).test
    for i, (image, label) in enumerate(zip(test.read(range(300)), test.labels, strict=True)):
        (folder / str(label)).mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.squeeze(image)).save(folder / str(label) / f"{i}.png")
    shutil.copy(next(folder.glob("7/*")), folder.parent / "shoe.png")


def test_an_installed_package_follows_the_manual(tmp_path):
    own = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "XLA_", "JAX_COMP"))}
    own["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path / "compiled")
    own["PATH"] = f"{tmp_path}/venv/bin{os.pathsep}{own['PATH']}"

    def shell(command):
        done = subprocess.run(command, shell=True, cwd=tmp_path, env=own, capture_output=True)
        assert done.returncode == 0, (command, done.stderr.decode()[-2000:])
        return done.stdout.decode()

    # An older pip refuses a git URL that names no host.
    url = ROOT.as_uri().replace("file://", "git+file://localhost")
    shell(f"'{sys.executable}' -m venv venv && pip install --quiet --no-compile '{url}' nir onnx")
    assert shell("snn-jax --version") == f"snn-jax {snn_jax.__version__}\n"
    assert "fine-tuned" in shell("snn-jax --config=quickstart")
    run = snn_jax.load(tmp_path / "runs/quickstart")
    assert run.results["hybrid"]["accuracy"] > 0.85

    save_as_onnx(run, tmp_path / "model.onnx")
    save_photos(tmp_path / "photos")
    shell(
        "snn-jax --config=pretrained_graded --config.ann.checkpoint=model.onnx "
        "--config.data.path=photos --config.data.mean=0.45 --config.data.std=0.225"
    )
    imported = json.loads((tmp_path / "runs/pretrained_graded/results.json").read_text())
    assert imported["converted"]["accuracy"] > imported["ann"]["accuracy"] - 0.03 > 0.7

    commands = [command for page in sorted(ROOT.glob("docs/*.md")) for command in commands_of(page)]
    quick = [c for c in dict.fromkeys(commands) if re.match(r"snn-jax \w+ runs/quickstart", c)]
    assert quick
    for command in quick:
        assert shell(command)
