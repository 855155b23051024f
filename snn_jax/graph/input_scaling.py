"""Nodes that scale and shift each channel, above all those with which a graph may begin.

An imported network often standardises its own input: y = a·x + b, before the first layer.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from snn_jax.graph.nodes import Graph, Node
from snn_jax.graph.running import Weights, fixed_values

SHIFTS = ("add", "sub")
REARRANGING = ("reshape", "squeeze", "transpose")


def is_channel_affine(graph: Graph, node: Node) -> bool:
    """Whether the node computes a·x + b, with a and b fixed for each channel."""
    signals = graph.signals(node)
    if node.kind not in ("mul", "div", "neg", *SHIFTS) or len(signals) != 1:
        return False
    others = [graph.nodes[i].shape for i in node.inputs if i not in signals]
    by_channel = all(math.prod(shape[:-1]) == 1 for shape in others)
    return by_channel and graph.nodes[signals[0]].shape == node.shape


def scale_and_shift(node: Node, fixed: Mapping[int, Any]) -> tuple[Any, Any]:
    """a and b of such a node, each a number or [channels]. `fixed` has the other operand."""
    if node.kind == "neg":
        return -1.0, 0.0
    (value,) = (fixed[i] for i in node.inputs if i in fixed)
    value = value.reshape(-1) if hasattr(value, "shape") else value
    if node.kind == "mul":
        return value, 0.0
    if node.kind == "div":
        return 1 / value, 0.0
    if node.kind == "add":
        return 1.0, value
    return (-1.0, value) if node.inputs[0] in fixed else (1.0, -value)


def front(graph: Graph) -> tuple[int, list[int]]:
    """The place of the input once it is rearranged, and those of the nodes that then scale it.

    Nothing else reads the input on that way.
    """
    readers = defaultdict(list)
    for i, node in enumerate(graph.nodes):
        for source in node.inputs:
            readers[source].append(i)
    reshaped, scaling, place = 0, list[int](), 0
    while len(readers[place]) == 1:
        (place,) = readers[place]
        if is_channel_affine(graph, graph.nodes[place]):
            scaling.append(place)
        elif graph.nodes[place].kind in REARRANGING and not scaling:
            reshaped = place
        else:
            break
    return reshaped, scaling


def factor_and_offset(graph: Graph, weights: Weights) -> tuple[Any, Any]:
    """The front as y = factor·(x + offset).

    Each is a number if it can be. Otherwise `factor` is by y's channels, and `offset` is [H, W, C].
    """
    reshaped, scaling = front(graph)
    fixed = fixed_values(graph, weights) if scaling else {}
    factor, shift = 1.0, 0.0
    for i in scaling:
        a, b = scale_and_shift(graph.nodes[i], fixed)
        factor, shift = a * factor, a * shift + b
    if not shifts_input(graph):
        return factor, 0.0
    offset = jnp.broadcast_to(shift / factor, graph.nodes[reshaped].shape)
    in_input_order = offset.ravel()[np.argsort(positions(graph, reshaped), axis=None)]
    return factor, in_input_order.reshape(graph.nodes[0].shape)


def shifts_input(graph: Graph) -> bool:
    return any(graph.nodes[i].kind in SHIFTS for i in front(graph)[1])


def positions(graph: Graph, place: int) -> np.ndarray:
    """For a node that only rearranges the input, each of its values' place in the flat input."""
    node = graph.nodes[place]
    if node.kind == "input":
        return np.arange(math.prod(node.shape)).reshape(node.shape)
    before = positions(graph, node.inputs[0])[None]
    if node.kind != "squeeze":
        axes = node.options["permutation" if node.kind == "transpose" else "dimensions"]
        before = before.transpose(axes) if axes else before
    return before.reshape(node.shape)
