"""Running a graph. What its neurons do makes it the ANN or the SNN."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from operator import getitem
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from snn_jax.graph.nodes import Graph, Node
from snn_jax.graph.primitives import PRIMITIVES
from snn_jax.kernels.platforms import tuned

Weights = dict[str, Any]
Activate = Callable[[int, Array], Array]  # from a layer's number and currents to its output
After = Callable[[int, Array], Array]  # from any other node's place and result to what is passed on


def as_apply(graph: Graph, precision: str) -> Callable[..., Array]:
    """The graph as the core's `apply(weights, x, activate)`, with its products in `precision`.

    The layers at the places in `instead` are run by the functions there.
    """

    def apply(weights: Weights, x: Array, activate: Callable, instead: Any = None) -> Array:
        def neurons(layer: int, currents: Array) -> Array:
            return activate(currents).astype(precision)

        with tuned():
            values = run_every_node(graph, weights, x.astype(precision), neurons, instead=instead)
        return values[graph.output]

    return apply


def run_every_node(
    graph: Graph,
    weights: Weights,
    x: Float[ArrayLike, "_rows ..."],
    activate: Activate,
    after: After | None = None,
    instead: Mapping[int, Callable[[Array], Array]] | None = None,
) -> dict[int, Any]:
    """The value of each node, by its place. `activate` is called for each layer of neurons."""
    values = {0: x, **fixed_values(graph, weights)}
    for i, node in enumerate(graph.nodes):
        if node.kind == "neurons":
            values[i] = activate(graph.neurons.index(i), values[node.inputs[0]])
        elif instead and i in instead:
            values[i] = instead[i](values[node.inputs[0]])
        elif i not in values:
            result = apply(graph, node, [values[j] for j in node.inputs])
            values[i] = after(i, result) if after else result
    return values


def shape_difference(there: Mapping[Any, Any], here: Mapping[Any, Any]) -> str | None:
    """The first weight whose shape differs between two tables of shapes by path, in words."""
    for path in {**there, **here}:
        shapes = there.get(path, "missing"), here.get(path, "missing")
        if shapes[0] != shapes[1]:
            return f"{'.'.join(path)} is {shapes[0]} there and {shapes[1]} here"
    return None


def fixed_values(graph: Graph, weights: Weights) -> dict[int, Any]:
    """The value of each node that does not depend on the image, by its place."""
    values: dict[int, Any] = {}
    for i, node in enumerate(graph.nodes):
        if node.kind == "weight":
            values[i] = reduce(getitem, node.options["path"], weights)
        elif node.kind == "constant":
            value = node.options["value"]  # a plain number leaves bfloat16 as it is
            values[i] = jnp.array(value, node.options["dtype"]) if node.shape else value
        elif not graph.sources[i]:
            values[i] = apply(graph, node, [values[j] for j in node.inputs])
    return values


def apply(graph: Graph, node: Node, operands: Sequence[Any]) -> Any:
    """One layer or primitive, on signals [rows, ...] and fixed values."""
    if node.is_layer:
        parameters = dict(zip(node.options["parameters"], operands[1:], strict=True))
        return node.layer.apply({"params": parameters}, operands[0])
    function = partial(PRIMITIVES[node.kind], **node.options)
    axes = [0 if graph.sources[i] else None for i in node.inputs]
    if 0 not in axes:
        return function(*operands)
    pairs = list(zip(operands, axes, strict=True))
    rows = max(len(x) for x, axis in pairs if axis == 0)

    def by_row(x: Any) -> Array:
        # What direct input computes once has a row per image, and spikes one per image and step.
        return jnp.tile(jnp.expand_dims(x, 1), (rows // len(x), *[1] * x.ndim))

    return jax.vmap(function, axes)(*(by_row(x) if a == 0 else x for x, a in pairs)).squeeze(1)
