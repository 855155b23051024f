"""Thresholds from the ANN's activations, with no spikes simulated."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from snn_jax.graph.ann import run_ann
from snn_jax.graph.capacity import examples_at_once
from snn_jax.graph.network import Examples, Network
from snn_jax.graph.running import Weights
from snn_jax.runtime.probes import Measured, Probe, by_layer

MAX_VALUES = 2**24  # of one layer; past this, only some places of its maps are looked at
ROUNDING = 1 / 12  # the mean square of an error that is uniform over a step of 1
FEWEST = 8  # positive activations; a channel with fewer takes its layer's threshold


def percentile_thresholds(
    network: Network, weights: Weights, images: np.ndarray, percentile: float, per_channel: bool
) -> list[np.ndarray]:
    """θ of each layer or channel: a percentile of its positive activations (Rueckauer et al.)."""
    level = partial(np.percentile, q=percentile)
    return _thresholds(network, weights, images, level, per_channel, fewest=1)


def least_error_thresholds(
    network: Network, weights: Weights, images: np.ndarray, steps: int, per_channel: bool = True
) -> list[np.ndarray]:
    """θ of each layer or channel, such that T steps of spikes come closest to its activations."""
    level = partial(least_error, steps=steps)
    return _thresholds(network, weights, images, level, per_channel, FEWEST)


def least_error(activations: np.ndarray, steps: int) -> float:
    """The θ that minimises Σ max(0, a − θ)² + (θ/T)²/12 over activations a > 0.

    A low threshold clips, and a high one makes each spike coarse (Li et al., ICML 2021).
    """
    falling = -np.sort(-activations).astype(float)
    # If the k largest are clipped, θ = their sum / (k + n/12T²), and the true k maximises that.
    clipped = np.arange(1, len(falling) + 1)
    return float(np.max(np.cumsum(falling) / (clipped + len(falling) * ROUNDING / steps**2)))


def _thresholds(
    network: Network,
    weights: Weights,
    images: np.ndarray,
    of_positive: Callable,
    per_channel: bool,
    fewest: int,
) -> list[np.ndarray]:
    def level(values: np.ndarray, otherwise: float) -> float:
        positive = values[values > 0]
        return float(of_positive(positive)) if positive.size >= fewest else otherwise

    thresholds = []
    for activations in _sample(network, weights, images):
        whole = level(activations, 1.0)
        levels = [level(channel, whole) for channel in activations.T] if per_channel else whole
        thresholds.append(np.array(levels, np.float32))
    return thresholds


def _sample(network: Network, weights: Weights, images: np.ndarray) -> list[np.ndarray]:
    """Each layer's activations, [images · some places, channels]. Each frame counts as an image."""
    images = images.reshape(-1, *network.input_shape)
    values_per_image = MAX_VALUES // len(images)

    def some_places(x: Array) -> Array:
        places = x.reshape(len(x), -1, x.shape[-1])
        order = np.random.default_rng(0).permutation(places.shape[1])
        return places[:, order[: max(1, values_per_image // x.shape[-1])]]

    def measure(weights: Weights, x: Examples, *_: Any) -> Measured:
        activations = run_ann(network.graph, weights, network.scale(x)).activations
        return Measured(each=[some_places(layer) for layer in activations])

    probe = Probe(measure, min(len(images), examples_at_once(network, steps=1)))
    return [x.reshape(-1, x.shape[-1]) for x in by_layer(probe, weights, images).each]
