"""The graph: a network's operations in order, as data that JSON can hold."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from snn_jax.errors import InputError
from snn_jax.kinds import plain
from snn_jax.models.layers import KINDS, Layer


class Node(NamedTuple):
    """One operation.

    | kind                       | inputs                 | options                  |
    |----------------------------|------------------------|--------------------------|
    | "input"                    |                        |                          |
    | "weight"                   |                        | its `path` in the tree   |
    | "constant"                 |                        | `value`, `dtype`         |
    | "neurons"                  | their current          | `dropout`, and see below |
    | "outputs"                  | the network's outputs  |                          |
    | a layer, such as "Conv"    | x, then its parameters | `fields`, `parameters`   |
    | a primitive, such as "add" | its operands           | those in `primitives.py` |

    Neurons have `levels` if the ANN's activation is QCFS, and a `ceiling` if it is ReLU6's.
    `graded` ones stand for no activation: in the ANN they pass their input on as it is.

    A network with several outputs ends in an "outputs" node, which lays them end to end in one row,
    [1, values]. So it has one readout like any other, and that is never a vector of scores.
    """

    kind: str
    name: str
    shape: tuple[int, ...]  # of a signal, for one image
    inputs: tuple[int, ...]  # places in the graph
    options: dict[str, Any]

    @property
    def is_layer(self) -> bool:
        return "fields" in self.options

    @property
    def operation(self) -> str:
        """Its kind, or the primitive that a general "function" node applies."""
        return self.options["primitive"] if self.kind == "function" else self.kind

    @property
    def layer(self) -> Layer:
        if self.kind not in KINDS:
            raise InputError(f"{self.name} is a {self.kind}; import that Layer's class first.")
        return KINDS[self.kind](**self.options["fields"], parent=None)


class SpikingLayer(NamedTuple):
    """One layer of neurons: one call of the module's activation.

    Attributes:
        name: That of the layer with weights that last ran before it. Graded neurons have the name
            of the first layer that reads them.
        shape: Its shape for one image.
        dropout: The share of its neurons that training drops.
    """

    name: str
    shape: tuple[int, ...]
    dropout: float


@dataclass(frozen=True)
class Graph:
    """Each node comes after its inputs, and the first is the image."""

    name: str
    nodes: tuple[Node, ...]
    output: int

    def __repr__(self) -> str:
        return f"Graph({self.name!r}, <{len(self.nodes)} nodes>)"

    @cached_property
    def neurons(self) -> tuple[int, ...]:
        """The place of each layer of neurons."""
        return tuple(i for i, node in enumerate(self.nodes) if node.kind == "neurons")

    @cached_property
    def ceilings(self) -> tuple[float, ...]:
        """The largest activation that each layer of neurons may have."""
        return tuple(self.nodes[i].options.get("ceiling", math.inf) for i in self.neurons)

    @cached_property
    def is_graded(self) -> bool:
        """Whether its neurons are where the differential code needs them."""
        return any("graded" in self.nodes[i].options for i in self.neurons)

    @cached_property
    def gives_scores(self) -> bool:
        """Whether it ends as a classifier does: in a vector that a layer with weights makes."""
        node = self.nodes[self.output]
        is_vector = len(node.shape) == 1 and node.shape[0] > 1
        while not node.options.get("parameters"):
            if node.kind in ("input", "neurons", "function"):
                return False
            node = self.nodes[self.signals(node)[0]]
        return is_vector

    @cached_property
    def output_shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shape of each of the network's outputs, for one example."""
        last = self.nodes[self.output]
        if last.kind != "outputs":
            return (last.shape,)
        return tuple(self.nodes[i].shape for i in last.inputs)

    def each_output(self, readout: Any) -> list[Any]:
        """The readout, after any leading axes, cut into the network's outputs."""
        if len(self.output_shapes) == 1:
            return [readout]
        outputs, start = [], 0
        for shape in self.output_shapes:
            part = readout[..., 0, start : start + math.prod(shape)]
            outputs.append(part.reshape(*readout.shape[:-2], *shape))
            start += math.prod(shape)
        return outputs

    def pools_over_time(self, constant_input: bool) -> list[int]:
        """The places of the max pools whose input is spikes, or changes from step to step."""
        if self.is_graded:
            return []
        constant = {0} if constant_input else set()
        nodes = enumerate(self.nodes)
        return [i for i, node in nodes if node.kind == "MaxPool" and self.sources[i] - constant]

    @cached_property
    def sources(self) -> tuple[frozenset[int], ...]:
        """For each node, the places of the image and the neurons that reach it through no neurons.

        A node that has any is a signal. The others are the same for every image.
        """
        found: list[frozenset[int]] = []
        for i, node in enumerate(self.nodes):
            own = [[i]] if node.kind in ("input", "neurons") else [found[j] for j in node.inputs]
            found.append(frozenset().union(*own))
        return tuple(found)

    @cached_property
    def feeders(self) -> tuple[set[int], ...]:
        """For each layer of neurons, the layers whose spikes make its current."""
        currents = (self.sources[self.nodes[i].inputs[0]] for i in self.neurons)
        return tuple({self.neurons.index(i) for i in sources if i} for sources in currents)

    @cached_property
    def weights(self) -> dict[tuple[str, ...], tuple[int, ...]]:
        """The shape of each weight, by its path."""
        return {node.options["path"]: node.shape for node in self.nodes if node.kind == "weight"}

    @cached_property
    def weighted_layers(self) -> tuple[int, ...]:
        """The place of each layer with weights that a signal passes through."""
        places = (i for i, node in enumerate(self.nodes) if node.options.get("parameters"))
        return tuple(i for i in places if self.sources[i])

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.weights.values()))

    def signals(self, node: Node) -> list[int]:
        """Those inputs of `node` that depend on the image."""
        return [i for i in node.inputs if self.sources[i]]

    def to_json(self) -> dict[str, Any]:
        return {"name": self.name, "nodes": self.nodes, "output": self.output}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Graph":
        return cls(
            data["name"], tuple(Node(*node) for node in plain(data["nodes"])), data["output"]
        )
