"""Changes to a graph: for batch norm, QCFS, other pixels or other classes."""

import dataclasses
import itertools
from collections import Counter
from typing import Any

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from snn_jax.graph.nodes import Graph, Node
from snn_jax.graph.running import Weights
from snn_jax.kinds import plain

LOG_THRESHOLDS = "log_thresholds"  # in the weights: log θ of each layer's QCFS, by its number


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


def with_qcfs(graph: Graph, levels: int, per_channel: bool = False) -> Graph:
    """Each layer of neurons with `levels`, and a threshold among the weights if it has none."""
    nodes, additions = list(graph.nodes), {}
    for layer, i in enumerate(graph.neurons):
        node, options = nodes[i], nodes[i].options | {"levels": levels}
        if "levels" in node.options:
            nodes[i] = node._replace(options=options)
        else:
            shape = node.shape[-1:] if per_channel else ()
            additions[i] = options, _weight((LOG_THRESHOLDS, str(layer)), shape)
    return _with_weights(dataclasses.replace(graph, nodes=tuple(nodes)), additions)


def with_input_scaling(graph: Graph, scale: np.ndarray, shift: np.ndarray) -> Graph:
    """The graph on scale·x + shift, each one value or one per channel."""
    nodes = [image := graph.nodes[0]]
    for kind, values in ("mul", scale), ("add", shift):
        options = {"value": plain(values.reshape(1, 1, 1, -1)), "dtype": "float32"}
        nodes.append(Node("constant", "scaling", (1, 1, 1, values.size), (), options))
        nodes.append(Node(kind, "scaling", image.shape, (len(nodes) - 2, len(nodes) - 1), {}))
    return with_front(graph, nodes)


def with_front(graph: Graph, front: list[Node]) -> Graph:
    """The graph with these nodes in place of its input, which must be the first of them."""
    added = len(front) - 1
    rest = (node._replace(inputs=tuple(i + added for i in node.inputs)) for node in graph.nodes[1:])
    return Graph(graph.name, (*front, *rest), graph.output + added)


def with_new_readout(graph: Graph, classes: int) -> Graph:
    """A new dense layer in place of the last layer with weights, after a global pool if need be."""
    last = graph.output
    while graph.nodes[last].kind != "input" and not graph.nodes[last].options.get("parameters"):
        last = graph.signals(graph.nodes[last])[0]
    nodes, place = list(graph.nodes), graph.nodes[last].inputs[0]
    *sides, features = nodes[place].shape
    taken = {path[0] for path in graph.weights}
    name = next(name for n in itertools.count(1) if (name := f"readout_{n}") not in taken)
    if sides:
        pool = {"fields": {"window": tuple(sides)}, "parameters": ()}
        nodes.append(Node("AvgPool", f"{name}_pool", (1, 1, features), (place,), pool))
        flat = {"new_sizes": (1, features), "dimensions": None}
        nodes.append(Node("reshape", name, (features,), (len(nodes) - 1,), flat))
        place = len(nodes) - 1
    nodes += [_weight((name, "kernel"), (features, classes)), _weight((name, "bias"), (classes,))]
    options = {"fields": {"features": classes, "use_bias": True}, "parameters": ("kernel", "bias")}
    nodes.append(Node("Dense", name, (classes,), (place, len(nodes) - 2, len(nodes) - 1), options))
    return _pruned(Graph(graph.name, tuple(nodes), len(nodes) - 1))


def ends_in_one_sigmoid(graph: Graph) -> bool:
    last = graph.nodes[_before(graph, graph.output, "reshape")]
    return last.operation == "logistic" and _readout(graph) is not None


def with_two_logits(graph: Graph, weights: Weights) -> tuple[Graph, Weights]:
    """Two classes from one output z: sigmoid(z) is the softmax of the logits (0, z).

    A graph stays as it is unless it ends in a dense layer with one output, and perhaps a sigmoid.
    """
    if (place := _readout(graph)) is None:
        return graph, weights
    nodes, flat = list(graph.nodes), flatten_dict(weights)
    readout = nodes[place]
    fields = readout.options["fields"] | {"features": 2}
    nodes[place] = readout._replace(shape=(2,), options=readout.options | {"fields": fields})
    for parameter in readout.inputs[1:]:
        path = nodes[parameter].options["path"]
        flat[path] = np.concatenate([np.zeros_like(flat[path]), flat[path]], axis=-1)
        nodes[parameter] = nodes[parameter]._replace(shape=flat[path].shape)
    return _pruned(Graph(graph.name, tuple(nodes), place)), unflatten_dict(flat)


def _readout(graph: Graph) -> int | None:
    place = _before(graph, graph.output, "reshape", "logistic")
    node = graph.nodes[place]
    return place if (node.kind, node.shape) == ("Dense", (1,)) else None


def _before(graph: Graph, place: int, *operations: str) -> int:
    while graph.nodes[place].operation in operations:
        place = graph.nodes[place].inputs[0]
    return place


def _pruned(graph: Graph) -> Graph:
    """Without the nodes that the output does not depend on."""
    needed = {0, graph.output}
    for i in reversed(range(len(graph.nodes))):
        needed.update(graph.nodes[i].inputs if i in needed else ())
    moved = {old: new for new, old in enumerate(sorted(needed))}
    kept = (graph.nodes[i] for i in moved)
    nodes = tuple(node._replace(inputs=tuple(moved[j] for j in node.inputs)) for node in kept)
    return Graph(graph.name, nodes, moved[graph.output])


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
