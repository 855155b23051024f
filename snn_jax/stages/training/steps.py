"""One optimiser step of the ANN or of the SNN, across all devices."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from snn_jax.core.simulation import Output
from snn_jax.core.training import Loss, TrainState, cross_entropy, train_step
from snn_jax.graph.ann import run_ann
from snn_jax.graph.network import Examples, Network
from snn_jax.graph.running import Weights
from snn_jax.graph.snn import SNN
from snn_jax.methods import batch_norm
from snn_jax.methods.encoders import poisson_mean
from snn_jax.methods.integer_weights import off_grid
from snn_jax.runtime import devices
from snn_jax.simulation.options import Rule, Simulation
from snn_jax.simulation.simulate import split_keys
from snn_jax.stages.training import gradients


class Batch(NamedTuple):
    images: np.ndarray  # raw, [B, H, W, C]
    targets: np.ndarray | Array  # float32 [B, ..., outputs], or still sharded from a pmap
    keys: np.ndarray  # uint32 [B, 2]: one an image, so the number of devices does not matter
    levels: np.ndarray | None = None  # float32 [B]: those of the ANN's QCFS at this step


# From a replicated state, which it uses up, and a sharded batch to the next state and the loss.
Step = Callable[[TrainState, Batch], tuple[TrainState, Array]]


def training_logits(
    network: Network,
    weights: Weights,
    images: Examples,
    keys: Array,
    precision: str = "float32",
    noise_steps: int | None = None,
    levels: Array | None = None,
) -> Array:
    """The ANN as it trains: with dropout, batch norm, and `noise_steps` of Poisson noise."""
    x = network.scale(images)
    if noise_steps:
        noise_keys, keys = split_keys(keys)
        x = jax.vmap(poisson_mean, (0, 0, None))(noise_keys, x, noise_steps)
    normalise = None
    if network.batch_norm:
        normalise = batch_norm.normaliser(network, weights, devices.AXIS)
    masks = network.dropout_masks(keys)
    return run_ann(network.graph, weights, x, precision, masks, levels, normalise).logits


def ann_step(
    network: Network,
    precision: str,
    optimizer: optax.GradientTransformation,
    noise_steps: int | None = None,
    whiten: Callable[[Weights], Weights] = lambda weights: weights,
    criterion: Loss = cross_entropy,
) -> Step:
    def loss(weights: Weights, batch: Batch) -> Array:
        levels = None if batch.levels is None else jnp.asarray(batch.levels)[0]
        logits = training_logits(
            network, whiten(weights), batch.images, _keys(batch), precision, noise_steps, levels
        )
        return criterion(Output(logits, logits[None], ()), jnp.asarray(batch.targets)).mean()

    return train_step(jax.value_and_grad(loss), optimizer)


def finetune_step(
    network: Network,
    simulation: Simulation,
    rule: Rule,
    optimizer: optax.GradientTransformation,
    rounded: Callable[[SNN], SNN] = lambda snn: snn,
    criterion: Loss = cross_entropy,
) -> Step:
    """The gradient is taken at the `rounded` network, and passes straight through the rounding."""
    evaluate = gradients.loss_and_gradient(network, simulation, rule, criterion)

    def loss_and_gradient(snn: SNN, batch: Batch) -> gradients.Totals:
        loss, gradient = evaluate(rounded(snn), batch.images, batch.targets, _keys(batch))
        return loss, off_grid(gradient)

    return train_step(loss_and_gradient, optimizer)


def _keys(batch: Batch) -> Array:
    return jax.random.wrap_key_data(jnp.asarray(batch.keys))
