"""Exported runs in other simulators, by the code of docs/export.md."""

import functools
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import snn_jax
from snn_jax.interop.nir_targets import TARGETS
from snn_jax.runs import measuring
from snn_jax.runs.cli import commands
from snn_jax.runtime.probes import example_keys
from snn_jax.simulation.inputs import encode

ROOT = Path(__file__).parents[2]
SAMPLES = dict(
    re.findall(r'```python title="(.*?)"\n(.*?)```', (ROOT / "docs/export.md").read_text(), re.S)
)
MODELS = {
    "vgg": {"name": "vgg", "features": (8, "A", 16, "A"), "hidden": (32,)},
    "resnet": {"name": "resnet8", "features": None, "hidden": None, "widths": (8, 16)},
}
VARIANTS = {
    "plain": {},
    "integers": {"finetune": {"weight_bits": 4}},
    "leaky": {"snn": {"leak": 0.9}},
    "poisson": {"snn": {"encoding": "poisson", "input_gain": 1.5}, "finetune": {"weight_bits": 8}},
}
CLASSIFY = """
data = np.load("images.npz")
classes = []
for image, spikes in zip(data["images"], data["spikes"]):
    if meta["encoding"] == "poisson":  # other random draws would give other answers
        assert set(encode(image).unique().tolist()) <= {-1, 0, 1}
        encode = lambda _: torch.tensor(spikes).permute(0, 3, 1, 2)[:, None]
    with torch.no_grad():
        classes.append(classify(image))
np.save("classes.npy", classes)
"""
# What Sinabs asks of a layer before it programs the chip, as far as that needs no driver.
DEPLOYABLE = """
for name, node in graph.nodes.items():
    if type(node) is nir.IF:
        layer = model.get_submodule(name)
        assert torch.tensor((layer.min_v_mem, layer.spike_threshold)).shape == (2,)
    elif type(node) is nir.Conv2d:
        features, inputs, *kernel = node.weight.shape
        geometry = tuple(node.stride), tuple(node.padding), tuple(node.input_shape)
        print(sinabs.validate_memory_mapping_speck(inputs, features, kernel, *geometry))
    elif type(node) is nir.Affine:  # Its kernel covers the last map, or the last dense layer.
        before = graph.nodes[next(a for a, b in graph.edges if b == name)]
        shape = before.metadata.get("shape", before.input_type["input"])
        inputs, *sides = (*shape, 1, 1)[:3]
        geometry = sides, (1, 1), (0, 0), sides
        print(sinabs.validate_memory_mapping_speck(inputs, len(node.weight), *geometry))
"""
CASES = [
    ("sinabs", "subtract", "vgg", "plain"),
    ("sinabs", "zero", "vgg", "integers"),
    ("sinabs", "subtract", "vgg", "poisson"),
    ("norse", "zero", "vgg", "integers"),
    ("norse", "zero", "vgg", "leaky"),
    ("snntorch", "zero", "vgg", "leaky"),
    ("snntorch", "zero", "resnet", "integers"),
    ("spikingjelly", "subtract", "vgg", "plain"),
    ("spikingjelly", "subtract", "resnet", "plain"),
    ("spikingjelly", "zero", "vgg", "leaky"),
    ("spikingjelly", "zero", "resnet", "integers"),
]


def simulate_in(target, script, folder):
    """What the script prints. Sinabs comes with the older `nir` that it needs."""
    environment = dict(os.environ)
    if target == "sinabs":
        environment["PYTHONPATH"] = str(ROOT / ".venv-targets/sinabs")
    command = [sys.executable, "-c", script]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    runs = tmp_path_factory.mktemp("targets") / "runs"

    @functools.cache
    def trained(reset, model, variant):
        config = snn_jax.load_config("quickstart")
        config.data.update(train_examples=2000, test_examples=100, image_size=16)
        config.model.update(MODELS[model])
        config.ann.epochs, config.finetune.epochs = 4, 0
        config.snn.update(timesteps=12, reset=reset)
        config.conversion.update(method="percentile", scale=0.7, examples=64)
        config.update(VARIANTS[variant])
        folder = runs / f"{reset}_{model}_{variant}"
        snn_jax.train_and_evaluate(config, folder)
        return folder

    return trained


@pytest.mark.parametrize(("target", "reset", "model", "variant"), CASES)
def test_a_target_gives_our_class(trained, tmp_path, target, reset, model, variant):
    run = snn_jax.load(folder := trained(reset, model, variant))
    commands.export([str(folder), str(tmp_path / "network.nir"), f"--target={target}"])
    test = snn_jax.data.load_dataset(name="fashion_mnist_sample", image_size=16).test
    images = test.read(range(100))
    keys = jax.random.wrap_key_data(example_keys(images, run.config.seed))
    spikes = jnp.sign(encode(run.network, run.simulation, images, keys)(jnp.arange(12)))
    np.savez(tmp_path / "images.npz", images=images, spikes=spikes.swapaxes(0, 1))
    script = SAMPLES["Every target"] + SAMPLES[TARGETS[target].name] + CLASSIFY
    simulate_in(target, script, tmp_path)
    ours = run.predict(images).argmax(1)
    assert np.mean(ours == test.labels[:100]) > 0.5
    agreed = np.sum(np.load(tmp_path / "classes.npy") == ours)
    assert agreed >= 98


def test_a_network_for_speck_passes_sinabss_memory_check_and_gives_our_class(tmp_path, capsys):
    config = snn_jax.load_config("events")
    config.data.update(train_examples=640, validation_examples=40, test_examples=100)
    config.finetune.weight_bits, config.finetune.epochs, config.ann.epochs = 8, 3, 1
    snn_jax.train_and_evaluate(config, tmp_path / "run")
    commands.export([str(tmp_path / "run"), str(tmp_path / "network.nir"), "--target=speck"])
    assert re.search(r"Core \d: Dense_0", capsys.readouterr().out)
    run = snn_jax.load(tmp_path / "run")
    frames = measuring.test_split(tmp_path / "run", run, None).first(100)
    np.savez(tmp_path / "images.npz", images=frames, spikes=np.zeros(100))
    script = SAMPLES["Every target"] + SAMPLES["Sinabs"] + DEPLOYABLE + CLASSIFY
    script += "import importlib.util\nassert not importlib.util.find_spec('samna')"
    printed = simulate_in("sinabs", script, tmp_path)
    assert printed.count("can be mapped") == len(run.network.layers) + 1
    ours = run.predict(frames).argmax(1)
    assert np.bincount(ours).max() < 70 and np.sum(np.load(tmp_path / "classes.npy") == ours) >= 98


@pytest.mark.parametrize(
    ("target", "reset", "variant"), [("sinabs", "subtract", "plain"), ("norse", "zero", "integers")]
)
def test_shortcuts_are_refused_where_they_would_be_dropped(
    trained, tmp_path, target, reset, variant
):
    run = trained(reset, "resnet", variant)
    with pytest.raises(snn_jax.InputError, match="cannot run shortcuts"):
        commands.export([str(run), str(tmp_path / "network.nir"), f"--target={target}"])
    assert not list(tmp_path.iterdir())
