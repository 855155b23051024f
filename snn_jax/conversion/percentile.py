"""Thresholds from a percentile of the ANN's activations (Rueckauer et al., 2017)."""

import jax
import numpy as np
from jax import Array

from snn_jax.graph.ann import run_ann
from snn_jax.graph.network import Images, Network
from snn_jax.graph.running import Weights
from snn_jax.simulation.batching import images_at_once

MAX_VALUES = 2**24  # of one layer; past this, only some places of its maps are looked at


def percentile_thresholds(
    network: Network, weights: Weights, images: np.ndarray, percentile: float, per_channel: bool
) -> list[np.ndarray]:
    """θ of each layer, or of each of its channels: a percentile of its positive activations."""
    values_per_image = MAX_VALUES // len(images)

    def sample(x: Array) -> Array:
        places = x.reshape(len(x), -1, x.shape[-1])
        order = np.random.default_rng(0).permutation(places.shape[1])
        return places[:, order[: max(1, values_per_image // x.shape[-1])]].reshape(-1, x.shape[-1])

    @jax.jit
    def activations_of(weights: Weights, images: Images) -> list[Array]:
        return list(map(sample, run_ann(network, weights, network.scale(images))[1]))

    def level(values: np.ndarray, otherwise: float) -> float:
        positive = values[values > 0]
        return float(np.percentile(positive, percentile)) if positive.size else otherwise

    size = images_at_once(network, steps=1)
    parts = [
        jax.device_get(activations_of(weights, images[first : first + size]))
        for first in range(0, len(images), size)
    ]
    thresholds = []
    for activations in map(np.concatenate, zip(*parts, strict=True)):
        whole = level(activations, 1.0)
        levels = [level(channel, whole) for channel in activations.T] if per_channel else whole
        thresholds.append(np.array(levels, np.float32))
    return thresholds
