"""What a graph gains to be trained with batch norm or on a staircase."""

import dataclasses
from collections import Counter
from typing import Any

from snn_jax.graph.nodes import Graph, Node

LOG_THRESHOLDS = "log_thresholds"  # in the weights: log θ of each layer's staircase, by its number


def normalised_layers(graph: Graph) -> dict[int, tuple[str, ...]]:
    """The layers that batch norm follows, by place, with the path of their weights.

    Those are the ones on the way to neurons, if a norm can be folded into them: the layer can have
    a bias, and its weights are its own, neither shared nor computed.
    """
    readers = Counter(i for node in graph.nodes for i in node.inputs)
    feeding = set(graph.neurons)
    for i in reversed(range(len(graph.nodes))):
        feeding.update(graph.nodes[i].inputs if i in feeding else ())
    return {
        i: graph.nodes[node.inputs[1]].options["path"][:-1]
        for i, node in enumerate(graph.nodes)
        if i in feeding
        and "use_bias" in node.options.get("fields", ())
        and all(graph.nodes[j].kind == "weight" and readers[j] == 1 for j in node.inputs[1:])
    }


def with_biases(graph: Graph) -> Graph:
    """Each of `normalised_layers` with the bias that its norm folds into."""
    additions = {}
    for i, path in normalised_layers(graph).items():
        node = graph.nodes[i]
        if not node.options["fields"]["use_bias"]:
            fields = node.options["fields"] | {"use_bias": True}
            options = {"fields": fields, "parameters": (*node.options["parameters"], "bias")}
            additions[i] = options, _weight((*path, "bias"), node.shape[-1:])
    return _with_weights(graph, additions)


def with_staircases(graph: Graph, levels: int) -> Graph:
    """Each layer of neurons with `levels`, and a threshold among the weights."""
    additions = {
        i: (graph.nodes[i].options | {"levels": levels}, _weight((LOG_THRESHOLDS, str(layer)), ()))
        for layer, i in enumerate(graph.neurons)
        if "levels" not in graph.nodes[i].options
    }
    return _with_weights(graph, additions)


def _weight(path: tuple[str, ...], shape: tuple[int, ...]) -> Node:
    return Node("weight", "/".join(path), shape, (), {"path": path})


def _with_weights(graph: Graph, additions: dict[int, tuple[dict[str, Any], Node]]) -> Graph:
    """Give the nodes at these places new options, and a new weight as their last input."""
    nodes: list[Node] = []
    moved: list[int] = []
    for i, node in enumerate(graph.nodes):
        node = node._replace(inputs=tuple(moved[j] for j in node.inputs))
        if i in additions:
            options, weight = additions[i]
            node = node._replace(inputs=(*node.inputs, len(nodes)), options=options)
            nodes.append(weight)
        moved.append(len(nodes))
        nodes.append(node)
    return dataclasses.replace(graph, nodes=tuple(nodes), output=moved[graph.output])
