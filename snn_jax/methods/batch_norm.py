"""Batch norm while the ANN trains, folded into its weights whenever it is validated or kept.

    y ↦ γ·(y − μ)/σ + b,   σ = √(variance + ε)

b is the layer's own bias. There are no running averages: each folding measures μ and σ anew on the
same training images, so they never lag behind the weights, and no device has its own.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from jax import Array, lax

from snn_jax.data import Split
from snn_jax.graph.ann import run_ann
from snn_jax.graph.editing import normalised_layers
from snn_jax.graph.network import Examples, Network
from snn_jax.graph.running import Weights
from snn_jax.runtime.compiling import compile_on_call

EPSILON = 1e-5
QCFS_GAIN = 0.45  # γ at the start, so that few currents pass a threshold of 1
MEASURED_IMAGES = 2048
Moments = dict[int, Array]  # by place in the graph: the mean of y and of y², [2, channels]


def with_gains(network: Network, weights: Weights) -> Weights:
    """The weights that are trained: those of `network`, and a `gain` γ in each normalised layer."""
    flat, start = flatten_dict(weights), QCFS_GAIN if network.levels else 1.0
    for path in normalised_layers(network.graph).values() if network.batch_norm else ():
        flat[*path, "gain"] = jnp.full_like(flat[*path, "bias"], start)
    return unflatten_dict(flat)


def unfold(network: Network, weights: Weights, train: Split, batch_size: int) -> Weights:
    """`with_gains` for trained weights: γ = σ and b = μ, so that the network computes the same."""
    layers, flat = normalised_layers(network.graph), flatten_dict(weights)

    @compile_on_call
    @jax.jit
    def measure(weights: Weights, images: Examples) -> Moments:
        seen: Moments = {}

        def note(place: int, y: Array) -> Array:
            seen[place] = _moments(y.reshape(-1, y.shape[-1]))
            return y

        run_ann(network.graph, weights, network.scale(images), levels=jnp.zeros(()), after=note)
        return {place: seen[place] for place in layers}

    moments = _mean_over(measure, weights, train, batch_size)
    for place, path in layers.items():
        mean, square = moments[place]
        flat[*path, "gain"] = np.sqrt(abs(square - mean**2))
        flat[*path, "bias"] = mean
    return unflatten_dict(flat)


def with_standard_kernels(network: Network, weights: Weights) -> Weights:
    """Under batch norm a channel's kernel has no scale of its own: give it that of He's draw."""
    flat = flatten_dict(weights)
    for path in normalised_layers(network.graph).values():
        kernel = np.asarray(flat[*path, "kernel"])
        norms = np.linalg.norm(kernel.reshape(-1, kernel.shape[-1]), axis=0)
        flat[*path, "kernel"] = kernel * np.float32(2**0.5) / np.where(norms > 0, norms, 1)
    return unflatten_dict(flat)


def normaliser(
    network: Network, weights: Weights, axis: str | None = None, seen: Moments | None = None
) -> Callable[[int, Array], Array]:
    """What follows each node in training. Moments span the devices of `axis`, and go to `seen`."""
    layers, flat = normalised_layers(network.graph), flatten_dict(weights)

    def normalise(place: int, y: Array) -> Array:
        if place not in layers:
            return y
        rows = y.reshape(-1, y.shape[-1])
        moments = _moments(rows)
        moments = lax.pmean(moments, axis) if axis else moments
        if seen is not None:
            seen[place] = moments
        factor = _factor(flat[*layers[place], "gain"], moments)
        shift = flat[*layers[place], "bias"] - factor * moments[0]
        return (rows * factor[None] + shift[None]).reshape(y.shape)

    return normalise


def folder(network: Network, train: Split, batch_size: int) -> Callable[[Weights], Weights]:
    """The function from trained weights to the network's, by moments of `train`'s first images."""

    @compile_on_call
    @jax.jit
    def measure(weights: Weights, images: Examples) -> Moments:
        seen: Moments = {}
        run_ann(
            network.graph,
            weights,
            network.scale(images),
            after=normaliser(network, weights, None, seen),
        )
        return seen

    return lambda weights: fold(network, weights, _mean_over(measure, weights, train, batch_size))


def _mean_over(measure: Callable, weights: Weights, train: Split, batch_size: int) -> Moments:
    size = min(batch_size, len(train))
    starts = range(0, max(size, min(MEASURED_IMAGES, len(train))) - size + 1, size)
    parts = [measure(weights, train.read(np.arange(first, first + size))) for first in starts]
    return jax.tree.map(lambda *x: np.mean(x, 0), *parts)


def _moments(rows: Array) -> Array:
    return jnp.stack([rows.mean(0), jnp.square(rows).mean(0)])


def fold(network: Network, weights: Weights, moments: Moments) -> Weights:
    """γ·(Wx + b − μ)/σ + b = (γ/σ)·Wx + b + (γ/σ)·(b − μ)."""
    flat = flatten_dict(weights)
    for place, path in normalised_layers(network.graph).items():
        factor = _factor(flat.pop((*path, "gain")), moments[place])
        flat[*path, "kernel"] = flat[*path, "kernel"] * factor
        flat[*path, "bias"] = flat[*path, "bias"] + factor * (
            flat[*path, "bias"] - moments[place][0]
        )
    return unflatten_dict(flat)


def _factor(gain: Any, moments: Any) -> Any:
    """γ/σ."""
    return gain * (abs(moments[1] - moments[0] ** 2) + EPSILON) ** -0.5
