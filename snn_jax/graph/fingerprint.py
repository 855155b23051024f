"""Whether two graphs are the same network."""

import itertools

import jax
import numpy as np

from snn_jax.graph.ann import run_ann
from snn_jax.graph.network import Network, random_weights
from snn_jax.graph.nodes import Graph, Node
from snn_jax.graph.running import shape_difference


def difference(there: Graph, here: Graph) -> str | None:
    """The first place where the graphs differ, or None if they compute the same."""
    if (there.nodes, there.output) == (here.nodes, here.output):
        return None
    if change := shape_difference(there.weights, here.weights):
        return change
    if _compute_the_same(there, here):  # another release of JAX may spell a function otherwise
        return None
    pairs = itertools.zip_longest(there.nodes, here.nodes)
    old, new = next(((a, b) for a, b in pairs if a != b), (None, None))
    if old and new:
        return f"it has {_describe(old)} where this one has {_describe(new)}"
    return "it ends otherwise"


def _describe(node: Node) -> str:
    return (
        f"{node.kind} {node.name!r} {node.options.get('fields', node.options) or ''!s:.80}".strip()
    )


def _compute_the_same(*graphs: Graph) -> bool:
    a, b = (Network(graph, graph.nodes[0].shape) for graph in graphs)
    if (a.layers, a.image_shape, a.output_shape) != (b.layers, b.image_shape, b.output_shape):
        return False
    weights = random_weights(a.graph, seed=0)
    pixels = np.random.default_rng(0).standard_normal((4, *a.image_shape), np.float32)
    outputs = jax.jit(lambda w, x: [jax.tree.leaves(run_ann(g, w, x)[:2]) for g in graphs])
    pairs = zip(*outputs(weights, pixels), strict=True)
    return all(np.abs(x - y).max() <= 1e-4 * np.abs(x).max() for x, y in pairs)
