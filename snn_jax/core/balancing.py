"""Conversion by threshold balancing (Algorithm 1)."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from snn_jax.core.encoders import Encode, poisson
from snn_jax.core.simulation import Apply, Block, lif_trial, run, with_thresholds


def largest_current(layer: int, block: Block) -> Array:
    """The largest current into any neuron of a layer, [steps, batch]."""
    currents = block.currents[layer]
    return currents.max(axis=range(2, currents.ndim))


def balance(peak_after: Callable[[list[Array]], Array], layers: int) -> Array:
    """Give each layer in turn the largest current that the earlier layers' thresholds lead to."""
    thresholds: list[Array] = []
    for _ in range(layers):
        peak = peak_after(thresholds)
        thresholds.append(jnp.where(peak > 0, peak, 1.0))  # A silent layer may have any threshold.
    return jnp.array(thresholds)


def balance_thresholds(
    apply: Apply,
    weights: Any,
    x: ArrayLike,
    key: Array,
    timesteps: int,
    *,
    encode: Encode = poisson,
    leak: ArrayLike = 1.0,
) -> Array:
    """Find the thresholds that convert an ANN. Layer after layer, with the earlier ones spiking:

        θ[l] = max over examples, neurons and steps t of I[l][t]

    The paper's spikes have weight 1, so its thresholds are v[l] = θ[l] / θ[l−1]. To scale each v by
    0.7, as it does for a short T, multiply θ[l] by 0.7^l, counting from 1.

    The arguments are those of `simulate`. It returns θ for each call of `activate`, [layers].
    """

    @jax.jit
    def peak_after(weights: Any, x: ArrayLike, thresholds: list[Array]) -> Array:
        trial = lif_trial(apply, weights, x, key, timesteps, encode, leak)
        trial = with_thresholds(trial, thresholds)
        _, peaks = run(trial, observe=partial(largest_current, len(thresholds)))
        return peaks.max()

    layers = lif_trial(apply, weights, x, key, timesteps, encode, leak).layers
    return balance(partial(peak_after, weights, x), len(layers))
