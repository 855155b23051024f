"""Weights on an integer grid, as neuromorphic chips hold them.

Each layer of neurons gets one whole threshold N. A weight w, on spikes of weight s, into
neurons of threshold θ, then stands for the integer

    k = clip(round(N·w·s/θ), −K, K)        K = 2^(bits − 1) − 1

Biases and identity shortcuts are whole numbers too, but not clipped.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from jax import Array, lax

from snn_jax.graph import input_scaling, wiring
from snn_jax.graph.network import Network
from snn_jax.graph.snn import INTEGERS, SNN
from snn_jax.simulation.checks import check_integer_weights
from snn_jax.simulation.inputs import integer_scale
from snn_jax.simulation.options import Simulation

SAMPLED = 100_000  # of a layer's weights, to choose its grid
CLIPS = np.geomspace(0.05, 1, 40)  # candidates, as shares of the largest weight


def rounding(
    network: Network, snn: SNN, simulation: Simulation, bits: int | None
) -> Callable[[SNN], SNN]:
    """The function that rounds a network onto the grid that suits `snn`, if there are `bits`."""
    if not bits:
        return off_grid
    check_integer_weights(network, simulation)
    paths = wiring.paths(network.graph)
    largest = 2 ** (bits - 1) - 1
    input_scale = integer_scale(network, simulation)
    assert input_scale

    def spike_weight(path: wiring.Path, thresholds: Any, flat: dict, width: int) -> Array:
        """[width]: flattening a map repeats its channels."""
        if not path.source:
            factor, _ = input_scaling.factor_and_offset(network.graph, unflatten_dict(flat))
            return path.factor / input_scale * jnp.resize(jnp.asarray(factor), (width,))
        theta = thresholds[network.graph.neurons.index(path.source)]
        return path.factor * jnp.resize(theta, (width,))

    def per_threshold(layer: int, thresholds: Any, flat: dict) -> dict[tuple[str, ...], Array]:
        """s/θ for each weight into a layer. The readout has no threshold."""
        theta, factors = jnp.ravel(jnp.asarray((*thresholds, 1.0)[layer])), {}
        for path in paths[layer]:
            for kind, name in path.weights.items():
                gain = path.gain / theta
                if kind == "kernel":
                    inputs = flat[name].shape[-2]
                    gain = jnp.outer(spike_weight(path, thresholds, flat, inputs), gain)
                factors[name] = lax.broadcast_to_rank(gain, flat[name].ndim)
        return factors

    def best_threshold(layer: int) -> float:
        flat = flatten_dict(snn.weights)
        factors = per_threshold(layer, snn.thresholds, flat).items()
        kernels = [np.ravel(flat[name] * factor) for name, factor in factors if factor.ndim > 1]
        levels = least_error_levels(np.concatenate([[0.0], *kernels]), largest)
        return max(1, round(levels)) if layer < len(snn.thresholds) else levels

    integers = np.array(list(map(best_threshold, range(len(paths)))), np.float32)

    def rounded(snn: SNN) -> SNN:
        flat, thresholds = flatten_dict(snn.weights), list(snn.thresholds)
        for layer, levels in enumerate(integers):
            for path in paths[layer]:
                if not path.weights:  # a shortcut has no weight to round, so θ gives way
                    weight = spike_weight(path, thresholds, flat, network.layers[layer].shape[-1])
                    drive = levels * jnp.abs(path.gain * weight)
                    thresholds[layer] = drive / jnp.maximum(jnp.round(drive / thresholds[layer]), 1)
            for name, factor in per_threshold(layer, thresholds, flat).items():
                whole = jnp.round(levels * factor * flat[name])
                whole = jnp.clip(whole, -largest, largest) if factor.ndim > 1 else whole
                flat[name] = whole / (levels * factor)
        weights = unflatten_dict(flat | {(INTEGERS,): jnp.asarray(integers)})
        return snn._replace(weights=weights, thresholds=tuple(thresholds))

    return jax.jit(rounded)


def least_error_levels(weights: np.ndarray, largest: int) -> float:
    """The N that minimises Σ (clip(round(N·w), ±largest)/N − w)².

    >>> least_error_levels(np.array([-0.75, 0.25, 0.5]), largest=3)
    4.0
    """
    peak = float(np.abs(weights).max()) or 1.0
    if len(weights) > SAMPLED:
        weights = np.random.default_rng(0).choice(weights, SAMPLED)

    def error(levels: float) -> float:
        return np.sum((np.round(levels * weights).clip(-largest, largest) / levels - weights) ** 2)

    return float(min(largest / (peak * CLIPS[::-1]), key=error))


def off_grid(snn: SNN) -> SNN:
    """The same weights, as free numbers."""
    if INTEGERS not in snn.weights:
        return snn
    return snn._replace(weights={name: x for name, x in snn.weights.items() if name != INTEGERS})
