"""Two classes from one output z: sigmoid(z) is the softmax of the logits (0, z)."""

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from snn_jax.graph.editing import pruned
from snn_jax.graph.nodes import Graph
from snn_jax.graph.running import Weights


def ends_in_one_sigmoid(graph: Graph) -> bool:
    last = graph.nodes[_before(graph, graph.output, "reshape")]
    return last.operation == "logistic" and _readout(graph) is not None


def with_two_logits(graph: Graph, weights: Weights) -> tuple[Graph, Weights]:
    """If it ends in a dense layer with one output, and perhaps a sigmoid. Otherwise as it is."""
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
    return pruned(Graph(graph.name, tuple(nodes), place)), unflatten_dict(flat)


def _readout(graph: Graph) -> int | None:
    place = _before(graph, graph.output, "reshape", "logistic")
    node = graph.nodes[place]
    return place if (node.kind, node.shape) == ("Dense", (1,)) else None


def _before(graph: Graph, place: int, *operations: str) -> int:
    while graph.nodes[place].operation in operations:
        place = graph.nodes[place].inputs[0]
    return place
