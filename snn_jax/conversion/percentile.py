"""Thresholds from a percentile of the ANN's activations (Rueckauer et al., 2017)."""

import jax
import numpy as np
from jax import Array

from snn_jax.graph.network import Images, Network, Weights
from snn_jax.simulation import running

MAX_VALUES = 2**24  # of one layer; past this, only some places of its maps are looked at


def percentile_thresholds(
    network: Network, weights: Weights, images: np.ndarray, percentile: float, per_channel: bool
) -> list[np.ndarray]:
    """θ of each layer, or of each of its channels: a percentile of its positive activations."""
    values_an_image = MAX_VALUES // len(images)

    @jax.jit
    def currents_of(weights: Weights, images: Images) -> list[Array]:
        currents = []

        def activate(x: Array, dropout: float = 0.0) -> Array:
            places = x.reshape(len(x), -1, x.shape[-1])
            order = np.random.default_rng(0).permutation(places.shape[1])
            sample = places[:, order[: max(1, values_an_image // x.shape[-1])]]
            currents.append(sample.reshape(-1, x.shape[-1]))
            return jax.nn.relu(x)

        network.forward(weights)(network.scale(images), activate)
        return currents

    def level(values: np.ndarray, otherwise: float) -> float:
        positive = values[values > 0]
        return float(np.percentile(positive, percentile)) if positive.size else otherwise

    size = running.images_at_once(network, steps=1)
    parts = [
        jax.device_get(currents_of(weights, images[first : first + size]))
        for first in range(0, len(images), size)
    ]
    thresholds = []
    for currents in map(np.concatenate, zip(*parts, strict=True)):
        whole = level(currents, 1.0)
        levels = [level(channel, whole) for channel in currents.T] if per_channel else whole
        thresholds.append(np.array(levels, np.float32))
    return thresholds
