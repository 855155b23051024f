"""The authors' optimiser against PyTorch's, and whitening."""

import jax
import numpy as np
import reference

import snn_jax
from snn_jax.methods import whitening


def test_whitened_patches_are_uncorrelated_and_the_layer_folds_away(tiny_dataset):
    samples = np.random.default_rng(0).normal(size=(5000, 3)) @ np.array(
        [[2, 1, 0], [0, 1, 1], [0, 0, 1]]
    )
    np.testing.assert_allclose(np.cov((samples @ whitening.zca(samples)).T), np.eye(3), atol=0.02)

    network = snn_jax.Network(snn_jax.models.VGG(3, (4, "A")), (14, 14, 1))
    measured, weights = whitening.measure_whitening(network, tiny_dataset.train), network.init()
    reference.assert_close(measured.fold(measured.unfold(weights)), weights)
    trained, log = snn_jax.train_ann(network, tiny_dataset, epochs=8, batch_size=16, whitening=True)
    assert jax.tree.structure(trained) == jax.tree.structure(weights)
    accuracy = snn_jax.evaluate_ann(network, trained, tiny_dataset.validation).accuracy
    assert accuracy == max(entry["validation_accuracy"] for entry in log.history) > 0.8
