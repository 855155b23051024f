"""A network as an ANN: its neurons are ReLUs, or staircases."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from snn_jax.graph.editing import LOG_THRESHOLDS
from snn_jax.graph.network import Images, Keys, Network
from snn_jax.graph.running import After, Weights, run
from snn_jax.spiking import encodings
from snn_jax.spiking.staircase import staircase


def run_ann(
    network: Network,
    weights: Weights,
    pixels: Float[Array | np.ndarray, "batch height width channels"],
    precision: str = "float32",
    masks: Sequence[Array] | None = None,
    levels: Array | None = None,
    after: After | None = None,
) -> tuple[Float[Array, "batch classes"], list[Array]]:
    """The logits, and each layer's activations [batch, ...], for scaled pixels.

    Training may set other `levels` than the network's, and put batch norm `after` its layers.
    """
    activations = []

    def activate(layer: int, currents: Array) -> Array:
        if own := network.graph.nodes[network.graph.neurons[layer]].options.get("levels"):
            threshold = lax.broadcast_to_rank(trained_threshold(weights, layer), currents.ndim)
            activations.append(staircase(currents, threshold, own if levels is None else levels))
        elif math.isfinite(ceiling := network.graph.ceilings[layer]):
            activations.append(jnp.minimum(jax.nn.relu(currents), ceiling))
        else:
            activations.append(jax.nn.relu(currents))
        return (activations[layer] * (masks[layer] if masks else 1)).astype(precision)

    return run(network.graph, weights, pixels.astype(precision), activate, after), activations


def trained_threshold(weights: Weights, layer: int) -> Float[Array, "..."]:
    """θ of a layer's staircase: one value, or one per channel."""
    return jnp.exp(weights[LOG_THRESHOLDS][str(layer)])


def ann_logits(
    network: Network,
    weights: Weights,
    images: Images,
    precision: str = "float32",
    keys: Keys | None = None,
    noise_steps: int | None = None,
    levels: Array | None = None,
    after: After | None = None,
) -> Float[Array, "batch classes"]:
    """With `keys`, one per image, as in training: dropout, and `noise_steps` of Poisson noise."""
    pixels = network.scale(images)
    if keys is not None and noise_steps:
        noise_keys, keys = jax.vmap(jax.random.split, out_axes=1)(keys)
        pixels = jax.vmap(encodings.poisson_mean, (0, 0, None))(noise_keys, pixels, noise_steps)
    masks = None if keys is None else network.dropout_masks(keys)
    return run_ann(network, weights, pixels, precision, masks, levels, after)[0]
