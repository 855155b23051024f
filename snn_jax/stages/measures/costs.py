"""Count what one example costs a network, as an SNN and as an ANN.

Instead of a batch of values, the graph carries a tally of three rows:

    SPIKES     how many spikes pass through each element, over all T steps
    CONSTANT   positive where the element is an analog value, the same at every step
    CHANGING   positive where it is an analog value that changes from step to step

Graded spikes reach only the layers with weights. Everything else in such a network works on present
values: once if no neuron comes before it, and otherwise at every step.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from snn_jax.energy import energy_pj
from snn_jax.errors import InputError
from snn_jax.graph.checks import is_convertible
from snn_jax.graph.network import Network
from snn_jax.graph.nodes import Graph, Node
from snn_jax.graph.primitives import ELEMENTWISE, INDEXING, LINEAR, REDUCTIONS, SCALING, WINDOWS
from snn_jax.graph.running import apply
from snn_jax.simulation.inputs import sends_spikes
from snn_jax.simulation.options import Simulation

SPIKES, CONSTANT, CHANGING = range(3)
Counts = Any  # a Counter of operations by kind, whose counts are means over examples
ByPlace = Mapping[int, Any]  # an array for some of a graph's nodes


class Traffic(NamedTuple):
    """What passes through a network for one example."""

    graph: Graph
    tallies: ByPlace
    is_graded: bool
    steps: float = 1  # their mean, if examples stop before T
    recurrent: Sequence[float] = ()  # for each layer, its spikes' operations on its own neurons
    pools: Sequence[int] = ()  # the places of the max pools that work over time
    spike_work: str = "shifts"  # what a graded spike needs at a synapse, besides the addition
    variables: Sequence[int] = ()  # for each layer, how many a neuron updates at each step


class Zeros(NamedTuple):
    """What an effective count leaves out: every product with a zero on either side."""

    fan_outs: ByPlace  # for each layer with weights, the non-zero ones that each input reaches
    nonzero: ByPlace  # for the ANN's nodes, how often each value is not zero


def costs(
    network: Network,
    simulation: Simulation,
    input_spikes: np.ndarray,
    spikes: Sequence[np.ndarray],
    pooled: Sequence[np.ndarray] = (),
) -> dict[str, Any]:
    """Count an SNN's operations for one image, and the energy of their arithmetic in float32.

        synaptic operations = Σ spikes · fan-out
        energy = 0.9 pJ · synaptic operations + 4.6 pJ · multiply-accumulates

    A graded spike is also shifted, so its synaptic operation costs 0.93 pJ. That of a
    sigma-delta neuron is multiplied, and costs 4.6 pJ.

    Args:
        network: The layers, and the input that they take.
        simulation: Its time steps, encoding and neuron.
        input_spikes: Each pixel's mean number of spikes over all T steps. An encoding that sends
            no spikes ignores it.
        spikes: The same for each layer's neurons.
        pooled: The same for the max pools that work over time; without it they pass every spike on.

    Returns:
        `synaptic_operations`, `macs`, `other_operations`, `energy_pj` and `energy_delay_pj_steps`.

    Examples:
        >>> test = snn_jax.evaluate(network, snn, simulation, dataset.test)
        >>> operations.costs(network, simulation, test.input_spikes, test.activity)["macs"]
        0.0
    """
    result = total(count(snn_traffic(network, simulation, input_spikes, spikes, pooled)))
    return {**result, "energy_delay_pj_steps": result["energy_pj"] * simulation.timesteps}


def ann_costs(network: Network) -> dict[str, Any]:
    """Count the ANN's operations for one image, and the energy of their arithmetic in float32.

    Zero activations are not skipped, and padding is.

    Args:
        network: The layers, and the input that they take.

    Returns:
        `synaptic_operations`, which is 0, `macs`, `other_operations` and `energy_pj`.

    Examples:
        >>> operations.ann_costs(network)["macs"] == 82 * 82 * 4 + 784 * 32 + 32 * 10
        True
    """
    return total(count(ann_traffic(network)))


def snn_traffic(
    network: Network,
    simulation: Simulation,
    input_spikes: np.ndarray,
    spikes: Sequence[np.ndarray],
    pooled: Sequence[np.ndarray] = (),
) -> Traffic:
    network = network.with_graded(simulation.is_differential, simulation.is_sigma_delta)
    shapes, expected = list(map(np.shape, spikes)), [layer.shape for layer in network.layers]
    if shapes != expected:
        raise InputError(
            f"Spike counts have shapes {shapes}: give one array per layer, {expected}."
        )
    encoder, graph = simulation.encoder, network.graph
    sent = {i: _tally(graph, i, SPIKES, x) for i, x in zip(graph.neurons, spikes, strict=True)}
    if network.graded:
        work = "multiplications" if simulation.is_sigma_delta else "shifts"
        tallies = _graded_tallies(graph, sent)
        return Traffic(graph, tallies, True, simulation.timesteps, spike_work=work)

    if sends_spikes(simulation, input_spikes):
        sent[0] = _tally(graph, 0, SPIKES, input_spikes)
    else:
        sent[0] = _tally(graph, 0, CONSTANT if encoder.constant else CHANGING)
    pools = dict(zip(graph.pools_over_time(encoder.constant), pooled, strict=False))
    neurons = simulation.neurons(len(spikes))
    pairs = zip(neurons, spikes, strict=True)
    recurrent = [neuron.synapses_per_spike(x.shape) * np.sum(x) for neuron, x in pairs]
    variables = [neuron.variables for neuron in neurons]
    tallies, steps = _tallies(graph, sent, pools), simulation.timesteps
    return Traffic(graph, tallies, False, steps, recurrent, tuple(pools), variables=variables)


def ann_traffic(network: Network, spikes: ByPlace | None = None) -> Traffic:
    """An ANN whose activations are 0 or 1 may give their means as its `spikes`."""
    if network.graded or not is_convertible(network.graph):
        graph = network.with_graded(True, network.graded_input).graph
        return Traffic(graph, _graded_tallies(graph, {}), is_graded=True)
    graph = network.graph
    sent = {place: _tally(graph, place, CONSTANT) for place in (0, *graph.neurons)}
    if spikes is not None:
        sent |= {place: _tally(graph, place, SPIKES, spikes[place]) for place in graph.neurons}
    return Traffic(graph, _tallies(graph, sent, pools={}), is_graded=False)


def count(traffic: Traffic, zeros: Zeros | None = None) -> list[Counts]:
    """The operations, by kind, that make each layer's current, and then the readout's.

    With `zeros`, they are the effective ones.
    """
    graph = traffic.graph
    others = _graded_operations if traffic.is_graded else _rate_operations
    layers: list[Counts] = [Counter() for _ in range(len(graph.neurons) + 1)]
    for place, layer in enumerate(owners(graph)):
        if place in graph.weighted_layers:
            layers[layer].update(_synapses(traffic, place, zeros))
        if graph.signals(graph.nodes[place]):
            layers[layer].update(others(traffic, place))
    for totals, operations in zip(layers, traffic.recurrent, strict=False):
        totals["synaptic_operations"] += operations
    for totals, variables in zip(layers, traffic.variables, strict=False):
        totals["neuron_updates"] *= variables
    return layers


def total(layers: Sequence[Counts]) -> dict[str, Any]:
    """The sum of these layers' operations, and the energy of their arithmetic."""
    totals: Counts = sum(layers, Counter())
    accumulates = float(totals.pop("synaptic_operations", 0))
    macs = float(totals.pop("macs", 0))
    shifts = float(totals.pop("shifts", 0))
    multiplied = float(totals.pop("multiplications", 0))
    return {
        "synaptic_operations": accumulates,
        "macs": macs,
        "energy_pj": energy_pj(accumulates - multiplied, macs + multiplied, shifts),
        "other_operations": {kind: float(totals[kind]) for kind in sorted(totals)},
    }


def owners(graph: Graph) -> list[int]:
    """For each node, the first layer of neurons that it feeds. The readout comes after the last."""
    found = [len(graph.neurons)] * len(graph.nodes)
    for i, node in reversed(list(enumerate(graph.nodes))):
        if node.kind == "neurons":
            found[i] = graph.neurons.index(i)
        for j in node.inputs:
            found[j] = min(found[j], found[i])
    return found


def fan_out(graph: Graph, layer: int) -> Any:
    """How many weights each input of the layer at this place reaches."""
    node = graph.nodes[layer]
    return node.layer.fan_out(graph.nodes[node.inputs[0]].shape)


def mean_fan_outs(graph: Graph) -> list[float]:
    """For each layer of graded neurons, how many synapses one of its spikes reaches on average."""
    tallies = _graded_tallies(graph, {})
    synapses: Counts = Counter()
    for layer in graph.weighted_layers:
        (sender,) = graph.sources[layer]
        present = tallies[graph.nodes[layer].inputs[0]][CONSTANT]
        synapses[sender] += (present * fan_out(graph, layer)).sum()
    return [synapses[place] / math.prod(graph.nodes[place].shape) for place in graph.neurons]


def largest_values(graph: Graph, given: Mapping[int, float]) -> list[float]:
    """For each node, the largest whole number that it can hold, or infinity if it is real.

    `given` has that for the nodes that send whole numbers. Constant factors fold into the next
    weights, so the mean of four integers from 0 to 4 counts as their sum, up to 16.
    """
    largest: list[float] = []
    for place, node in enumerate(graph.nodes):
        operands = [largest[i] for i in graph.signals(node)]
        if place in given:
            largest.append(given[place])
        elif not operands or node.options.get("parameters"):
            largest.append(math.inf)
        elif node.kind == "AvgPool":
            largest.append(operands[0] * math.prod(node.layer.window))
        elif node.operation in ("reduce_sum", "reduce_window_sum"):
            largest.append(operands[0] * _arithmetic(graph, node) / math.prod(node.shape))
        elif node.operation in ("add", "sub"):
            largest.append(sum(operands))
        elif node.operation in ("MaxPool", "neurons", *LINEAR, *INDEXING):
            largest.append(max(operands))
        elif node.operation in SCALING and len(operands) == 1:
            largest.append(operands[0])
        else:
            largest.append(math.inf)
    return largest


def _tally(graph: Graph, place: int, row: int, value: np.ndarray | float = 1) -> np.ndarray:
    tally = np.zeros((3, *graph.nodes[place].shape))
    tally[row] = value
    return tally


def _tallies(graph: Graph, sent: ByPlace, pools: ByPlace) -> ByPlace:
    """Every signal's tally, from those that the input and the neurons `sent`."""
    tallies = dict(sent)
    constant_sources = {place for place, tally in sent.items() if tally[CONSTANT].any()}
    for place, node in enumerate(graph.nodes):
        if place in sent or not graph.signals(node):
            continue
        if place in graph.weighted_layers:
            is_constant = graph.sources[place] <= constant_sources
            tallies[place] = _tally(graph, place, CONSTANT if is_constant else CHANGING)
        elif node.is_layer:
            tallies[place] = np.array(node.layer.route(tallies[node.inputs[0]]), float)
        else:
            tallies[place] = _route(graph, node, tallies)
        if place in pools:
            tallies[place][SPIKES] = np.minimum(tallies[place][SPIKES], pools[place])
    return tallies


def _graded_tallies(graph: Graph, sent: ByPlace) -> ByPlace:
    """The tallies that the layers with weights read. Only pads and reshapes lie on their way."""

    def arriving(place: int) -> np.ndarray:
        node = graph.nodes[place]
        if node.kind == "reshape":
            return arriving(node.inputs[0]).reshape(3, *node.shape)
        if node.kind == "pad":
            return np.asarray(apply(graph, node, [arriving(node.inputs[0]), 0.0]), float)
        return sent[place] if place in sent else _tally(graph, place, CONSTANT)

    read = [graph.nodes[layer].inputs[0] for layer in graph.weighted_layers]
    return {**sent, **{place: arriving(place) for place in read if place not in sent}}


def _route(graph: Graph, node: Node, tallies: ByPlace) -> np.ndarray:
    """A primitive moves spikes as it moves values. Its signs and factors fold into weights."""

    def operand(i: int) -> Any:
        fixed = graph.nodes[i]
        if i in tallies:
            return tallies[i]
        if node.operation in INDEXING:
            return np.array(fixed.options.get("value", np.zeros(fixed.shape, int)))
        return np.full(fixed.shape, float(node.operation in SCALING))

    unsigned = node._replace(kind="add") if node.kind == "sub" else node
    if node.options.get("primitive") == "sub":
        unsigned = node._replace(options=node.options | {"primitive": "add"})
    routed = apply(graph, unsigned, [operand(i) for i in node.inputs])
    return np.abs(np.nan_to_num(routed)).astype(float)


def _synapses(traffic: Traffic, layer: int, zeros: Zeros | None) -> Counts:
    source = traffic.graph.nodes[layer].inputs[0]
    x = traffic.tallies[source]
    reached = zeros.fan_outs[layer] if zeros else fan_out(traffic.graph, layer)
    values = _evaluations(x, traffic.steps)
    # Zeros are measured in the ANN, whose values an SNN shares until its first neurons.
    if zeros and not (x[SPIKES].any() or x[CHANGING].any()):
        values = values * zeros.nonzero[source]
    accumulates = (x[SPIKES] * reached).sum()
    return {
        "synaptic_operations": accumulates,
        traffic.spike_work: accumulates if traffic.is_graded else 0,
        "macs": (values * reached).sum(),
    }


def _rate_operations(traffic: Traffic, place: int) -> Counts:
    """A node's work besides that of its synapses."""
    node, steps = traffic.graph.nodes[place], traffic.steps
    if not node.is_layer and node.kind != "neurons":
        return {}
    arriving = traffic.tallies[node.inputs[0]]
    if node.kind == "neurons":
        shortcut = arriving[SPIKES].sum()  # Spikes that no weights have consumed: an addition each.
        return {"synaptic_operations": shortcut, "neuron_updates": steps * math.prod(node.shape)}
    results = _evaluations(traffic.tallies[place], steps).sum()
    if "bias" in node.options["parameters"]:
        return {"bias_additions": results}
    work = {kind: each * results for kind, each in node.layer.overhead().items()}
    if place in traffic.pools:
        work["max_pool_comparisons"] += float(np.sum(node.layer.route(arriving)[SPIKES]))
    return work


def _graded_operations(traffic: Traffic, place: int) -> Counts:
    """The same under the differential code."""
    graph, node = traffic.graph, traffic.graph.nodes[place]
    size = math.prod(node.shape)
    evaluations = 1 if graph.sources[place] == {0} else traffic.steps
    if node.kind == "neurons":
        is_spiking = place in traffic.tallies and not traffic.tallies[place][CONSTANT].any()
        return {"neuron_updates": traffic.steps * size} if is_spiking else {}
    if place in graph.weighted_layers:
        biases = size if "bias" in node.options["parameters"] else 0
        return {"bias_additions": biases, "function_inputs": evaluations * size}
    if node.is_layer:
        return {kind: evaluations * each * size for kind, each in node.layer.overhead().items()}
    kind = "macs" if node.operation == "dot_general" else "function_operations"
    return {kind: evaluations * _arithmetic(graph, node)}


def _evaluations(x: np.ndarray, steps: float) -> np.ndarray:
    """How often each element has a new analog value: at every step, once, or never."""
    return np.where(x[CHANGING] != 0, steps, x[CONSTANT] != 0)


def _arithmetic(graph: Graph, node: Node) -> int:
    """The operations of one evaluation of a primitive. Moving values about takes none."""
    size, options = math.prod(node.shape), node.options.get("options", node.options)
    if node.operation == "dot_general":
        summed = options["dimension_numbers"][0][0]
        return size * math.prod(_operand_shape(graph, node)[axis] for axis in summed)
    if node.operation in REDUCTIONS:
        return math.prod(_operand_shape(graph, node))
    if node.operation in WINDOWS:
        return size * math.prod(options["window_dimensions"])
    return size if node.operation in ELEMENTWISE or "levels" in options else 0


def _operand_shape(graph: Graph, node: Node) -> tuple[int, ...]:
    if node.kind == "function":
        return node.options["shapes"][0]
    shape = graph.nodes[node.inputs[0]].shape
    return (1, *shape) if graph.sources[node.inputs[0]] else shape
