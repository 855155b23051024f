import os
import signal
import subprocess
import sys
import tarfile
import tempfile
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest

pytest_plugins = ["import_checks", "platforms"]

ROOT = Path(__file__).parent.parent
# Set before JAX starts, and inherited by the processes that tests start. Those mostly compile the
# same few programs, so they share a cache.
CACHE = tempfile.TemporaryDirectory()
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", CACHE.name)
# Later releases of XLA lack this flag, and abort on it.
QUICKER = " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10.")
os.environ.update(
    JAX_PLATFORMS="cpu",
    JAX_NUM_CPU_DEVICES="1",
    # The tests' arrays are so small that compiling is most of their time.
    XLA_FLAGS="--xla_backend_optimization_level=0" + QUICKER,
    JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0.2",
    KERAS_BACKEND="jax",
    TF_CPP_MIN_LOG_LEVEL="3",
    ORT_DISABLE_TELEMETRY="1",
    PYTHONPATH=str(ROOT),
)

TINY = """
import snn_jax

def get_config():
    config = snn_jax.default_config()
    config.data.update(path={path!r}, mean=0.0, std=1.0, validation_examples=40)
    config.model.update(name="vgg", features=(4, "A"), hidden=(16,), dense_dropout=0.1)
    config.ann.update(epochs=12, batch_size=16, optimizer="adamw", learning_rate=0.01)
    config.snn.timesteps = 6
    config.conversion.update(examples=32, scale=0.6)
    config.finetune.update(epochs=2, batch_size=8, learning_rate=1e-3, gate=True)
    return config
"""


@pytest.fixture(scope="session")
def tiny_file(tmp_path_factory):
    """A config file for a run of seconds: 200 + 37 real images of 14x14, in three classes."""
    from snn_jax.data import load_dataset

    folder = tmp_path_factory.mktemp("tiny")
    source = load_dataset(name="fashion_mnist_sample")
    arrays = {}
    for name, split, count in ("train", source.train, 200), ("test", source.test, 37):
        chosen = np.flatnonzero(np.isin(split.labels, (0, 1, 9)))[:count]
        arrays[f"x_{name}"] = split.read(chosen)[:, ::2, ::2]
        arrays[f"y_{name}"] = np.array(source.class_names)[split.labels[chosen]]
    np.savez(folder / "images.npz", **arrays)
    (folder / "tiny.py").write_text(TINY.format(path=str(folder / "images.npz")))
    return folder / "tiny.py"


@pytest.fixture
def tiny_config(tiny_file):
    import snn_jax

    return snn_jax.load_config(tiny_file)


@pytest.fixture(scope="session")
def tiny_dataset(tiny_file):
    from snn_jax.data import load_dataset

    return load_dataset(path=str(tiny_file.with_name("images.npz")), validation_examples=40)


@pytest.fixture(scope="session")
def tiny_run(tiny_file, tmp_path_factory):
    """The folder of an unbroken run. Tests that change it take a copy."""
    import snn_jax

    folder = tmp_path_factory.mktemp("unbroken")
    snn_jax.train_and_evaluate(snn_jax.load_config(tiny_file), folder)
    return folder


@pytest.fixture
def stored_run(tmp_path_factory):
    """Unpacks a run folder that an earlier release wrote, anew at each call."""

    def unpack(name):
        folder = tmp_path_factory.mktemp("stored")
        with tarfile.open(ROOT / "tests" / "fixtures" / f"{name}.tar.gz") as archive:
            archive.extractall(folder, filter="data")
        return folder / name

    return unpack


@pytest.fixture
def start(tiny_file):
    """Starts the tiny run in a process of its own."""
    processes = []
    # A shell's background job ignores Ctrl-C, and its children would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)

    def start(workdir, *arguments, devices=1, **options):
        command = [sys.executable, "-m", "experiments.main", f"--config={tiny_file}"]
        process = subprocess.Popen(
            [*command, f"--workdir={workdir}", *arguments],
            env={**os.environ, "JAX_NUM_CPU_DEVICES": str(devices)},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            **options,
        )
        processes.append(process)
        return process

    yield start
    for process in processes:
        process.kill()
        process.wait()
