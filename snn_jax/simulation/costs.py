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

from snn_jax.errors import InputError
from snn_jax.graph.network import Network
from snn_jax.graph.nodes import Graph, Node
from snn_jax.graph.primitives import INDEXING, SCALING
from snn_jax.graph.running import apply
from snn_jax.simulation.energy import energy_pj
from snn_jax.simulation.snn import Simulation

SPIKES, CONSTANT, CHANGING = range(3)
Counts = Any  # a Counter of operations by kind, whose counts are means over images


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

    Args:
        network: The network.
        simulation: How it runs.
        input_spikes: Each pixel's mean number of Poisson spikes over all T steps; direct input
            ignores it.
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
) -> list[Counts]:
    """The operations, by kind, that make each layer's current, and then the readout's.

    `steps` is the mean number of steps, if images stop before T.
    """
    shapes, expected = list(map(np.shape, spikes)), [layer.shape for layer in network.layers]
    if shapes != expected:
        raise InputError(
            f"Spike counts have shapes {shapes}: give one array per layer, {expected}."
        )
    image = (CONSTANT, 1) if simulation.encoding == "direct" else (SPIKES, input_spikes)
    pools = dict(zip(network.graph.pools_over_time(simulation.encoding), pooled, strict=False))
    outputs = [image, *((SPIKES, n) for n in spikes)]
    return _count(network.graph, outputs, steps or simulation.timesteps, pools)


def ann_costs(network: Network) -> dict[str, Any]:
    """Count the ANN's operations and estimate its energy, for one image.

    Zero activations are not skipped, and padding is.

    Args:
        network: The network.

    Returns:
        `synaptic_operations`, which is 0, `macs`, `other_operations` and `energy_pj`.

    Examples:
        >>> operations.ann_costs(network)["macs"] == 82 * 82 * 4 + 784 * 32 + 32 * 10
        True
    """
    outputs = [(CONSTANT, 1)] * (1 + len(network.layers))
    return total(_count(network.graph, outputs, steps=1, pools={}))


def total(layers: Sequence[Counts]) -> dict[str, Any]:
    """The sum of these layers' operations, and its energy."""
    totals: Counts = sum(layers, Counter())
    accumulates, macs = (float(totals.pop(kind, 0)) for kind in ("synaptic_operations", "macs"))
    return {
        "synaptic_operations": accumulates,
        "macs": macs,
        "other_operations": {kind: float(n) for kind, n in sorted(totals.items())},
        "energy_pj": energy_pj(accumulates, macs),
    }


def _count(
    graph: Graph, outputs: list[tuple[int, Any]], steps: float, pools: dict[int, np.ndarray]
) -> list[Counts]:
    """`outputs` has the row and the values that the image, then each layer of neurons, gives."""
    layers: list[Counts] = [Counter() for _ in outputs]
    owners = _owners(graph)
    tallies = {
        i: _tally(graph.nodes[i].shape, *output)
        for i, output in zip((0, *graph.neurons), outputs, strict=True)
    }
    for i, node in enumerate(graph.nodes):
        if not graph.signals(node):
            continue
        x, totals = tallies[graph.signals(node)[0]], layers[owners[i]]
        if node.kind == "neurons":
            # Spikes that no weights have consumed came by a shortcut: one accumulate each.
            totals["synaptic_operations"] += x[SPIKES].sum()
            totals["neuron_updates"] += steps * math.prod(node.shape)
        elif not node.is_layer:
            tallies[i] = _route(graph, node, tallies)
        elif node.options["parameters"]:
            fan_out, changing = node.layer.fan_out(x.shape[1:]), graph.sources[i] - {0}
            changing = changing if outputs[0][0] == CONSTANT else graph.sources[i]
            totals["synaptic_operations"] += (x[SPIKES] * fan_out).sum()
            totals["macs"] += (_evaluations(x, steps) * fan_out).sum()
            if "bias" in node.options["parameters"]:
                totals["bias_additions"] += math.prod(node.shape) * (steps if changing else 1)
            tallies[i] = _tally(node.shape, CHANGING if changing else CONSTANT, 1)
        else:
            tallies[i] = np.array(node.layer.route(x), np.float64)
            for kind, each in node.layer.overhead().items():
                totals[kind] += each * _evaluations(tallies[i], steps).sum()
            if i in pools:
                totals["max_pool_comparisons"] += tallies[i][SPIKES].sum()
                tallies[i][SPIKES] = np.minimum(tallies[i][SPIKES], pools[i])
    return layers


def _owners(graph: Graph) -> list[int]:
    """For each node, the first layer of neurons that it feeds. The readout comes after the last."""
    owners = [len(graph.neurons)] * len(graph.nodes)
    for i, node in reversed(list(enumerate(graph.nodes))):
        owners[i] = graph.neurons.index(i) if node.kind == "neurons" else owners[i]
        for j in node.inputs:
            owners[j] = min(owners[j], owners[i])
    return owners


def _route(graph: Graph, node: Node, tallies: dict[int, np.ndarray]) -> np.ndarray:
    """A primitive moves spikes as it moves values. Its signs and factors fold into weights."""

    def operand(i: int) -> Any:
        if i in tallies:
            return tallies[i]
        if node.kind in INDEXING:
            return np.array(
                graph.nodes[i].options.get("value", np.zeros(graph.nodes[i].shape, int))
            )
        return np.full(graph.nodes[i].shape, float(node.kind in SCALING))

    unsigned = node._replace(kind="add") if node.kind == "sub" else node
    return np.abs(np.nan_to_num(apply(graph, unsigned, list(map(operand, node.inputs))))).astype(
        float
    )


def _evaluations(x: np.ndarray, steps: float) -> np.ndarray:
    """How often each element has a new analog value: at every step, once, or never."""
    return np.where(x[CHANGING] != 0, steps, x[CONSTANT] != 0)


def _tally(shape: tuple[int, ...], row: int, value: np.ndarray | float) -> np.ndarray:
    tally = np.zeros((3, *shape))
    tally[row] = value
    return tally
