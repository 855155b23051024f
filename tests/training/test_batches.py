"""Training examples that stay on an accelerator, tried on the CPU."""

import jax
import numpy as np
import pytest

import snn_jax
from snn_jax.data import Split, train_batches
from snn_jax.stages.training import batches


@pytest.mark.parametrize(
    ("augmentation", "shape", "dtype"),
    [
        ("crop_flip", (8, 6, 3), np.uint8),
        ("shift_flip", (8, 6, 3), np.uint8),
        ("shift", (2, 8, 6, 2), np.float32),
        ("none", (1, 6, 1), np.float32),
    ],
)
def test_the_devices_make_the_hosts_views(augmentation, shape, dtype):
    x = np.random.default_rng(0).integers(1, 256, (10, *shape)).astype(dtype)
    split = Split.of_arrays(x, np.arange(10))
    how = {"seed": 3, "augmentation": augmentation, "start": 1, "host": 1, "hosts": 2}
    there, here = batches.resident_batches(split, 4, **how), train_batches(split, 4, **how)
    for _ in range(4):
        (images, labels), expected = next(there), next(here)
        np.testing.assert_array_equal(images[0], expected[0], strict=True)
        np.testing.assert_array_equal(labels, expected[1])


@pytest.mark.commands
def test_an_accelerator_reads_each_example_once_and_learns_the_same(tiny_dataset, monkeypatch):
    network = snn_jax.Network(snn_jax.models.VGG(3, (2, "A")), (14, 14, 1))

    def trained():
        weights, _ = snn_jax.train_ann(network, tiny_dataset, epochs=2, augmentation="crop_flip")
        snn = snn_jax.SNN.from_paper_thresholds(weights, [1.0])
        options = {"epochs": 1, "augmentation": "shift_flip", "distillation": 0.5}
        _, log = snn_jax.finetune(network, snn, snn_jax.Simulation(3), tiny_dataset, **options)
        return [entry["loss"] for entry in log.history[1:]]

    expected = trained()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.delattr(batches, "train_batches")
    np.testing.assert_allclose(trained(), expected, rtol=1e-4)
