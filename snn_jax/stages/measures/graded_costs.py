"""Count what one example costs a network with graded neurons, as an SNN and as an ANN.

Spikes reach only the layers with weights. Everything else works on present values: once if no
neuron comes before it, and otherwise at every step, whether or not its input changed.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from snn_jax.graph.nodes import Graph, Node
from snn_jax.graph.primitives import ELEMENTWISE, REDUCTIONS, WINDOWS
from snn_jax.graph.running import apply
from snn_jax.stages.measures.counts import Counts, Zeros, add, owners


def count(
    graph: Graph, spikes: Sequence[np.ndarray] | None, steps: float, zeros: Zeros | None
) -> list[Counts]:
    """The operations that make each layer's current, and the readout's. An ANN has no `spikes`."""
    layers: list[Counts] = [Counter() for _ in range(len(graph.neurons) + 1)]
    sent = dict(zip(graph.neurons, spikes or (), strict=False))
    for place, (node, owner) in enumerate(zip(graph.nodes, owners(graph), strict=True)):
        if not graph.signals(node):
            continue
        totals, size = layers[owner], math.prod(node.shape)
        evaluations = 1 if graph.sources[place] == {0} else steps
        if node.kind == "neurons":
            totals["neuron_updates"] += steps * size if sent else 0
        elif node.options.get("parameters"):
            _add_synapses(totals, graph, place, sent, zeros)
            totals["bias_additions"] += size * ("bias" in node.options["parameters"])
            totals["function_inputs"] += evaluations * size
        elif node.is_layer:
            for kind, each in node.layer.overhead().items():
                totals[kind] += evaluations * each * size
        elif node.operation == "dot_general":
            macs = evaluations * size * _terms(graph, node)
            add(totals, "macs", macs, macs if zeros else None)
        else:
            totals["function_operations"] += evaluations * _operations(graph, node)
    return layers


def mean_fan_outs(graph: Graph) -> list[float]:
    """For each layer of neurons, how many synapses one of its spikes reaches on average."""
    synapses: Counts = Counter()
    for place in graph.weighted_layers:
        reached = _present(graph, graph.nodes[place].inputs[0]) * _fan_out(graph, place)
        synapses[sender(graph, place)] += reached.sum()
    return [synapses[place] / math.prod(graph.nodes[place].shape) for place in graph.neurons]


def sender(graph: Graph, layer: int) -> int:
    """The place of the neurons that a layer with weights reads, or 0 for the real input."""
    (place,) = graph.sources[layer]
    return place


def _add_synapses(
    totals: Counts, graph: Graph, layer: int, sent: Mapping[int, np.ndarray], zeros: Zeros | None
) -> None:
    source, fan_out = graph.nodes[layer].inputs[0], _fan_out(graph, layer)
    reached = zeros.fan_outs.get(layer, fan_out) if zeros else 0
    if sender(graph, layer) in sent:
        spikes = _arriving(graph, source, sent)
        operations = (spikes * fan_out).sum(), (spikes * reached).sum() if zeros else None
        add(totals, "synaptic_operations", *operations)
        add(totals, "shifts", *operations)
    else:
        effective = (zeros.nonzero[source] * reached).sum() if zeros else None
        add(totals, "macs", (_present(graph, source) * fan_out).sum(), effective)


def _fan_out(graph: Graph, layer: int) -> Any:
    node = graph.nodes[layer]
    return node.layer.fan_out(graph.nodes[node.inputs[0]].shape)


def _present(graph: Graph, place: int) -> np.ndarray:
    """1 for each element of a layer's input, and 0 for padding."""
    return _arriving(graph, place, {})


def _arriving(graph: Graph, place: int, sent: Mapping[int, np.ndarray]) -> np.ndarray:
    """What the neurons `sent`, after the pads and reshapes on its way to `place`."""
    node = graph.nodes[place]
    if node.kind == "reshape":
        return _arriving(graph, node.inputs[0], sent).reshape(node.shape)
    if node.kind == "pad":
        before = _arriving(graph, node.inputs[0], sent)
        return np.asarray(apply(graph, node, [before[None], 0.0])[0], float)
    return sent[place] if place in sent else np.ones(node.shape)


def _operand_shape(graph: Graph, node: Node) -> tuple[int, ...]:
    if node.kind == "function":
        return node.options["shapes"][0]
    return (1,) * bool(graph.sources[node.inputs[0]]) + graph.nodes[node.inputs[0]].shape


def _terms(graph: Graph, product: Node) -> int:
    """How many products each result of a `dot_general` sums."""
    summed = product.options.get("options", product.options)["dimension_numbers"][0][0]
    return math.prod(_operand_shape(graph, product)[axis] for axis in summed)


def _operations(graph: Graph, node: Node) -> int:
    """The arithmetic of one evaluation. Moving values about takes none."""
    if node.operation in REDUCTIONS:
        return math.prod(_operand_shape(graph, node))
    if node.operation in WINDOWS:
        window = node.options.get("options", node.options)["window_dimensions"]
        return math.prod(node.shape) * math.prod(window)
    return math.prod(node.shape) * (node.operation in (*ELEMENTWISE, "staircase"))
