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

from snn_jax.core.simulation import Block, State, Trial
from snn_jax.graph import input_scaling, wiring
from snn_jax.graph.network import Network
from snn_jax.graph.snn import INTEGERS, SNN
from snn_jax.methods.variants import Activate, intercepted

SAMPLED = 100_000  # of a layer's weights, to choose its grid
CLIPS = np.geomspace(0.05, 1, 40)  # candidates, as shares of the largest weight


def rounding(network: Network, snn: SNN, input_scale: float, bits: int) -> Callable[[SNN], SNN]:
    """The function that rounds a network onto the grid that suits `snn`.

    `input_scale` is the factor that makes whole numbers of the input.
    """
    paths = wiring.paths(network.graph)
    largest = 2 ** (bits - 1) - 1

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


def on_grid(inner: Trial, network: Network, snn: SNN, input_scale: float) -> Trial:
    """The neurons count in steps of the grid, so that a tie with their threshold N is exact.

    Each cell of `inner` has N as its threshold, and its spikes weigh θ.
    """
    # What reaches the first weights is whole, after any shift that the graph begins with.
    _, offset = input_scaling.factor_and_offset(network.graph, snn.weights)
    pairs = zip(inner.layers, snn.thresholds, strict=True)
    steps_per_unit = [layer.cell.threshold / theta for layer, theta in pairs]

    def inputs(times: Array) -> Array:
        return _rounded((inner.inputs(times) + offset) * input_scale) / input_scale - offset

    def at_layer(layer: int, currents: Array, activate: Activate) -> Array:
        return activate(_rounded(currents * steps_per_unit[layer]))

    def advance(trial: Trial, state: State, steps: int) -> tuple[State, Block]:
        # GPUs and TPUs round a product's factors by default, which would move an integer's spikes.
        with jax.default_matmul_precision("highest"):
            state, block = inner.advance(intercepted(trial, steps, at_layer), state, steps)
        potentials = jax.tree.map(jnp.divide, block.potentials, steps_per_unit)
        return state, block._replace(potentials=potentials)

    return inner._replace(inputs=inputs, advance=advance, rest=jax.tree.map(jnp.round, inner.rest))


def _rounded(x: Array) -> Array:
    """The nearest whole number. The gradient passes straight through."""
    return lax.stop_gradient(jnp.round(x)) + (x - lax.stop_gradient(x))
