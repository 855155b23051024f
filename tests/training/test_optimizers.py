"""The authors' optimiser against PyTorch's, and whitening."""

import jax
import numpy as np
import optax
import reference

import snn_jax
from snn_jax import SNN
from snn_jax.methods import whitening
from snn_jax.stages.training import optimizers


def test_amsgrad_with_decay_at_a_constant_rate_is_pytorchs():
    import torch

    random = np.random.default_rng(0)
    start, *gradients = (random.normal(0, size, 5).astype("f4") for size in (1, 3, 0.1, 0.01, 1))
    theirs = torch.tensor(start, requires_grad=True)
    adam = torch.optim.Adam([theirs], lr=0.1, weight_decay=0.05, amsgrad=True)
    snn = SNN.from_paper_thresholds({"w": start}, [1.0])
    ours = optimizers.for_snn(0.1, 4, "amsgrad", "constant", 0.05)
    state = ours.init(snn)
    for gradient in gradients:
        theirs.grad = torch.tensor(gradient)
        adam.step()
        updates, state = ours.update(
            optax.tree.zeros_like(snn)._replace(weights={"w": gradient}), state, snn
        )
        snn = optax.apply_updates(snn, updates)
    np.testing.assert_allclose(snn.weights["w"], theirs.detach(), rtol=1e-4)
    assert snn.thresholds == (1,)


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
