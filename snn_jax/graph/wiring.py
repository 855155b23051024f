"""Each current as a sum of paths, along which one layer's spikes meet at most one kernel."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from snn_jax.errors import InputError
from snn_jax.graph import input_scaling
from snn_jax.graph.nodes import Graph, Node


class Path(NamedTuple):
    """gain·(kernel ∗ (factor·spikes) + bias), where pools have summed the spikes."""

    source: int  # the place of a layer of neurons, or 0 for the input as the graph scales it
    factor: float
    gain: float
    weights: dict[str, tuple[str, ...]]  # where its kernel and bias are; a shortcut has neither


def constant_factor(node: Node, fixed: Mapping[int, Any]) -> float | None:
    """c, if the node computes c·x with a number among the `fixed` values."""
    numbers = [fixed[i] for i in node.inputs if np.shape(fixed.get(i, [])) == ()]
    if node.kind in ("mul", "div") and numbers:
        return float(numbers[0]) ** (1 if node.kind == "mul" else -1)
    return -1.0 if node.kind == "neg" else None


def is_sum(graph: Graph, node: Node) -> bool:
    """Whether the node adds or subtracts two signals of its own shape."""
    shapes = [graph.nodes[i].shape for i in graph.signals(node)]
    return node.kind in ("add", "sub") and shapes == [node.shape] * 2


def paths(graph: Graph) -> list[list[Path]]:
    """The paths into each layer of neurons, and then those into the readout.

    Refuses a network for which `finetune.weight_bits` has no grid.
    """
    nodes = graph.nodes
    numbers = {i: node.options["value"] for i, node in enumerate(nodes) if node.kind == "constant"}
    reshaped, scaling = input_scaling.front(graph)
    scaled_input = (reshaped, *scaling)[-1]

    def into(i: int, gain: float) -> list[Path]:
        node = nodes[i]
        if i == scaled_input:
            return [Path(0, 1.0, gain, {})]
        if node.kind == "MaxPool":  # The largest of some whole numbers is one too.
            return into(node.inputs[0], gain)
        if is_sum(graph, node):
            sign = 1 if node.kind == "add" else -1
            return into(node.inputs[0], gain) + into(node.inputs[1], sign * gain)
        if (factor := constant_factor(node, numbers)) is not None:
            return into(graph.signals(node)[0], factor * gain)
        if not (names := node.options.get("parameters")):
            return [Path(*spikes_at(i), gain, {})]
        own: list[Any] = [nodes[j].options.get("path") for j in node.inputs[1:]]
        grouped = node.options["fields"].get("groups", 1) > 1
        if grouped or None in own or set(names) - {"bias"} != {"kernel"}:
            raise _no_grid(node.name, "has groups, or weights other than a plain kernel and bias")
        return [Path(*spikes_at(node.inputs[0]), gain, dict(zip(names, own, strict=True)))]

    def spikes_at(i: int, factor: float = 1.0) -> tuple[int, float]:
        node = nodes[i]
        if i == scaled_input:
            return 0, factor
        if node.kind == "neurons":
            return i, factor
        flat = node.kind in ("reshape", "squeeze") and len(node.shape) == 1
        over_map = node.kind == "reduce_sum" and node.options["axes"] == (1, 2)
        if node.kind == "AvgPool":
            factor /= math.prod(node.options["fields"]["window"])
        elif (constant := constant_factor(node, numbers)) is not None:
            factor *= constant
        elif not (flat or over_map or node.kind == "MaxPool"):
            raise _no_grid(node.name, "stands between spikes and the weights that they reach")
        return spikes_at(graph.signals(node)[0], factor)

    ends = [*graph.neurons, graph.output]
    found = [into(nodes[i].inputs[0], 1.0) for i in graph.neurons] + [into(graph.output, 1.0)]
    for i, group in zip(ends, found, strict=True):
        if sum(not path.weights for path in group) > (i in graph.neurons):
            raise _no_grid(nodes[i].name, "has too many inputs without weights")
    uses = Counter(name for group in found for path in group for name in path.weights.values())
    if shared := [name for name, count in uses.items() if count > 1]:
        raise _no_grid("/".join(shared[0]), "feeds more than one current")
    return found


def _no_grid(name: str, cause: str) -> InputError:
    return InputError(
        f"{name} {cause}, so finetune.weight_bits has no integer grid for it. Leave that unset, or "
        "write the network from Conv, Dense, pools, flatten and sums, with neurons after each "
        "layer and at most one identity shortcut into them."
    )
