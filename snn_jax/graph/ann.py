"""A graph as an ANN: its neurons are ReLUs, or QCFS."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from snn_jax.graph.editing import LOG_THRESHOLDS
from snn_jax.graph.nodes import Graph
from snn_jax.graph.primitives import qcfs
from snn_jax.graph.running import After, Weights, run_every_node
from snn_jax.kernels.platforms import tuned


class Forward(NamedTuple):
    """What one pass through an ANN computes."""

    logits: Float[Array, "batch ..."]
    activations: list[Array]  # of each layer of neurons, [batch, ...]
    values: dict[int, Any]  # of every node, by its place


def plain_ann(
    graph: Graph,
    weights: Weights,
    x: Float[Array | np.ndarray, "batch height width channels"],
    precision: str = "float32",
    dropout_masks: Sequence[Array] = (),
    levels: Array | None = None,
    after: After | None = None,
) -> Forward:
    """One pass on scaled input, by XLA's own operations.

    Training may set other `levels` than the graph's, and put batch norm `after` its layers.
    """
    activations = []

    def activate(layer: int, currents: Array) -> Array:
        if graph.is_graded:
            output = currents
        elif own_levels := graph.nodes[graph.neurons[layer]].options.get("levels"):
            threshold = lax.broadcast_to_rank(trained_threshold(weights, layer), currents.ndim)
            output = qcfs(currents, threshold, own_levels if levels is None else levels)
        elif math.isfinite(ceiling := graph.ceilings[layer]):
            output = jnp.minimum(jax.nn.relu(currents), ceiling)
        else:
            output = jax.nn.relu(currents)
        activations.append(output)
        if dropout_masks:
            output *= dropout_masks[layer]
        return output.astype(precision)

    values = run_every_node(graph, weights, x.astype(precision), activate, after)
    return Forward(values[graph.output], activations, values)


run_ann = tuned()(plain_ann)  # the same by each platform's kernels, as the stages run it


def trained_threshold(weights: Weights, layer: int) -> Float[Array, "..."]:
    """θ of a layer's QCFS: one value, or one per channel."""
    return jnp.exp(weights[LOG_THRESHOLDS][str(layer)])
