"""Count what one image costs a network, as an SNN and as an ANN.

Instead of a batch of values, the graph carries a tally of three rows:

    SPIKES     how many spikes pass through each element, over all T steps
    CONSTANT   positive where the element is an analog value, the same at every step
    CHANGING   positive where it is an analog value that changes from step to step
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from snn_jax.energy import energy_pj
from snn_jax.errors import InputError
from snn_jax.graph.checks import is_convertible
from snn_jax.graph.network import Network
from snn_jax.graph.nodes import Graph, Node
from snn_jax.graph.primitives import INDEXING, SCALING
from snn_jax.graph.running import apply
from snn_jax.simulation.inputs import sends_spikes
from snn_jax.simulation.options import Simulation
from snn_jax.stages.measures import graded_costs
from snn_jax.stages.measures.counts import Counts, Zeros, add, owners

SPIKES, CONSTANT, CHANGING = range(3)


def costs(
    network: Network,
    simulation: Simulation,
    input_spikes: np.ndarray,
    spikes: Sequence[np.ndarray],
    pooled: Sequence[np.ndarray] = (),
) -> dict[str, Any]:
    """Count an SNN's operations and estimate its energy, for one image.

        synaptic operations = Σ spikes · fan-out
        energy = 0.9 pJ · synaptic operations + 4.6 pJ · multiply-accumulates

    A graded spike is also shifted, so its synaptic operation costs 0.93 pJ.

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
    result = total(layer_costs(network, simulation, input_spikes, spikes, pooled))
    return {**result, "energy_delay_pj_steps": result["energy_pj"] * simulation.timesteps}


def layer_costs(
    network: Network,
    simulation: Simulation,
    input_spikes: np.ndarray,
    spikes: Sequence[np.ndarray],
    pooled: Sequence[np.ndarray] = (),
    steps: float | None = None,
    zeros: Zeros | None = None,
) -> list[Counts]:
    """The operations, by kind, that make each layer's current, and then the readout's.

    `steps` is the mean number of steps, if images stop before T. With `zeros`, the effective
    operations are counted too.
    """
    network = network.with_graded(simulation.neuron_model.is_differential)
    shapes, expected = list(map(np.shape, spikes)), [layer.shape for layer in network.layers]
    if shapes != expected:
        raise InputError(
            f"Spike counts have shapes {shapes}: give one array per layer, {expected}."
        )
    encoder, graph = simulation.encoder, network.graph
    if network.graded:
        return graded_costs.count(graph, spikes, steps or simulation.timesteps, zeros)
    image = (CONSTANT if encoder.constant else CHANGING, 1)
    outputs = [(SPIKES, input_spikes) if sends_spikes(simulation, input_spikes) else image]
    outputs += [(SPIKES, counts) for counts in spikes]
    pools = dict(zip(graph.pools_over_time(encoder.constant), pooled, strict=False))
    layers = _count(graph, outputs, steps or simulation.timesteps, pools, zeros)
    for totals, layer, counts in zip(layers, network.layers, spikes, strict=False):
        own = simulation.neuron_model.synapses_per_spike(layer.shape) * np.sum(counts)
        add(totals, "synaptic_operations", own, own if zeros else None)
    return layers


def ann_costs(network: Network) -> dict[str, Any]:
    """Count the ANN's operations and estimate its energy, for one image.

    Zero activations are not skipped, and padding is.

    Args:
        network: The layers, and the input that they take.

    Returns:
        `synaptic_operations`, which is 0, `macs`, `other_operations` and `energy_pj`.

    Examples:
        >>> operations.ann_costs(network)["macs"] == 82 * 82 * 4 + 784 * 32 + 32 * 10
        True
    """
    return total(ann_layer_costs(network))


def ann_layer_costs(network: Network, zeros: Zeros | None = None) -> list[Counts]:
    """`layer_costs` for the ANN.

    With a staircase of one level, its activations are spikes, and effectively cost what spikes do.
    """
    graph = network.graph
    if network.graded or not is_convertible(graph):
        return graded_costs.count(network.with_graded(True).graph, None, 1, zeros)
    layers = _count(graph, [(CONSTANT, 1)] * (1 + len(graph.neurons)), 1, {}, zeros)
    if zeros and all(graph.nodes[i].options.get("levels") == 1 for i in graph.neurons):
        outputs = [(CONSTANT, 1), *((SPIKES, zeros.nonzero[i]) for i in graph.neurons)]
        for totals, binary in zip(layers, _count(graph, outputs, 1, {}, zeros), strict=True):
            for kind in "effective_synaptic_operations", "effective_macs":
                totals[kind] = binary[kind]
    return layers


def total(layers: Sequence[Counts]) -> dict[str, Any]:
    """The sum of these layers' operations, and its energy."""
    totals: Counts = Counter()
    for layer in layers:
        totals.update(layer)
    has_effective = any(kind.startswith("effective_") for kind in totals)
    result: dict[str, Any] = {}
    for prefix in ("", "effective_") if has_effective else ("",):
        accumulates = float(totals.pop(f"{prefix}synaptic_operations", 0))
        macs = float(totals.pop(f"{prefix}macs", 0))
        result[f"{prefix}synaptic_operations"] = accumulates
        result[f"{prefix}macs"] = macs
        shifts = float(totals.pop(f"{prefix}shifts", 0))
        result[f"{prefix}energy_pj"] = energy_pj(accumulates, macs, shifts)
    others = {kind: float(count) for kind, count in sorted(totals.items()) if count}
    return {**result, "other_operations": others}


def _count(
    graph: Graph,
    outputs: Sequence[tuple[int, Any]],
    steps: float,
    pools: dict[int, np.ndarray],
    zeros: Zeros | None,
) -> list[Counts]:
    """`outputs` has the row and the values that the image, then each layer of neurons, gives."""
    layers: list[Counts] = [Counter() for _ in outputs]
    owner = owners(graph)
    tallies = {
        i: _tally(graph.nodes[i].shape, *output)
        for i, output in zip((0, *graph.neurons), outputs, strict=True)
    }
    constant_sources = {i for i in (0, *graph.neurons) if tallies[i][CONSTANT].any()}
    for i, node in enumerate(graph.nodes):
        if not graph.signals(node):
            continue
        source = graph.signals(node)[0]
        x = tallies[source]
        totals = layers[owner[i]]
        if node.kind == "neurons":
            # Spikes that no weights have consumed came by a shortcut: one accumulate each.
            shortcut = x[SPIKES].sum()
            add(totals, "synaptic_operations", shortcut, shortcut if zeros else None)
            totals["neuron_updates"] += steps * math.prod(node.shape)
        elif not node.is_layer:
            tallies[i] = _route(graph, node, tallies)
        elif node.options["parameters"]:
            is_constant = graph.sources[i] <= constant_sources
            fan_out = node.layer.fan_out(x.shape[1:])
            evaluations = _evaluations(x, steps)
            effective_accumulates = effective_macs = None
            if zeros:
                reached = zeros.fan_outs.get(i, fan_out)
                # Zeros are measured in the ANN, whose values an SNN shares until its first neurons.
                nonzero = zeros.nonzero[source] if is_constant else 1
                effective_accumulates = (x[SPIKES] * reached).sum()
                effective_macs = (evaluations * nonzero * reached).sum()
            add(totals, "synaptic_operations", (x[SPIKES] * fan_out).sum(), effective_accumulates)
            add(totals, "macs", (evaluations * fan_out).sum(), effective_macs)
            if "bias" in node.options["parameters"]:
                totals["bias_additions"] += math.prod(node.shape) * (1 if is_constant else steps)
            tallies[i] = _tally(node.shape, CONSTANT if is_constant else CHANGING, 1)
        else:
            tallies[i] = np.array(node.layer.route(x), np.float64)
            for kind, each in node.layer.overhead().items():
                totals[kind] += each * _evaluations(tallies[i], steps).sum()
            if i in pools:
                totals["max_pool_comparisons"] += tallies[i][SPIKES].sum()
                tallies[i][SPIKES] = np.minimum(tallies[i][SPIKES], pools[i])
    return layers


def _route(graph: Graph, node: Node, tallies: dict[int, np.ndarray]) -> np.ndarray:
    """A primitive moves spikes as it moves values. Its signs and factors fold into weights."""

    def operand(i: int) -> Any:
        if i in tallies:
            return tallies[i]
        if node.operation in INDEXING:
            return np.array(
                graph.nodes[i].options.get("value", np.zeros(graph.nodes[i].shape, int))
            )
        return np.full(graph.nodes[i].shape, float(node.operation in SCALING))

    unsigned = node._replace(kind="add") if node.kind == "sub" else node
    if node.options.get("primitive") == "sub":
        unsigned = node._replace(options=node.options | {"primitive": "add"})
    routed = apply(graph, unsigned, [operand(i) for i in node.inputs])
    return np.abs(np.nan_to_num(routed)).astype(float)


def _evaluations(x: np.ndarray, steps: float) -> np.ndarray:
    """How often each element has a new analog value: at every step, once, or never."""
    return np.where(x[CHANGING] != 0, steps, x[CONSTANT] != 0)


def _tally(shape: tuple[int, ...], row: int, value: np.ndarray | float) -> np.ndarray:
    tally = np.zeros((3, *shape))
    tally[row] = value
    return tally
