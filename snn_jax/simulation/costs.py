"""Count what one image costs a network, as an SNN and as an ANN.

Instead of a batch of values, the graph carries a tally of three rows:

    SPIKES     how many spikes pass through each element, over all T steps
    CONSTANT   positive where the element is an analog value, the same at every step
    CHANGING   positive where it is an analog value that changes from step to step
"""

import math
from collections import defaultdict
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


def costs(
    network: Network,
    simulation: Simulation,
    input_spikes: np.ndarray,
    spikes: Sequence[np.ndarray],
    pooled: Sequence[np.ndarray] = (),
) -> dict[str, Any]:
    """The SNN's operations and energy per image. Synaptic operations are Σ spikes · fan-out.

    `spikes[l]`, of shape `network.layers[l].shape`, holds each neuron's mean number of spikes over
    all T steps. `input_spikes` is the same for Poisson input, and ignored for direct input.
    `pooled` is the same for the max pools that work over time; without it they pass every spike on.
    """
    shapes, expected = list(map(np.shape, spikes)), [layer.shape for layer in network.layers]
    if shapes != expected:
        raise InputError(
            f"Spike counts have shapes {shapes}: give one array per layer, {expected}."
        )
    image = (CONSTANT, 1) if simulation.encoding == "direct" else (SPIKES, input_spikes)
    pools = dict(zip(network.graph.pools_over_time(simulation.encoding), pooled, strict=False))
    outputs = [image, *((SPIKES, n) for n in spikes)]
    result = _count(network.graph, outputs, simulation.timesteps, pools)
    return {**result, "energy_delay_pj_steps": result["energy_pj"] * simulation.timesteps}


def ann_costs(network: Network) -> dict[str, Any]:
    """The ANN's operations and energy per image. Zero activations are not skipped; padding is."""
    return _count(network.graph, [(CONSTANT, 1)] * (1 + len(network.layers)), steps=1, pools={})


def _count(
    graph: Graph, outputs: list[tuple[int, Any]], steps: int, pools: dict[int, np.ndarray]
) -> dict[str, Any]:
    """`outputs` has the row and the values that the image, then each layer of neurons, gives."""
    totals: dict[str, float] = defaultdict(float)
    tallies = {
        i: _tally(graph.nodes[i].shape, *output)
        for i, output in zip((0, *graph.neurons), outputs, strict=True)
    }
    for i, node in enumerate(graph.nodes):
        if not graph.signals(node):
            continue
        x = tallies[graph.signals(node)[0]]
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
    accumulates, macs = (float(totals.pop(kind, 0)) for kind in ("synaptic_operations", "macs"))
    return {
        "synaptic_operations": accumulates,
        "macs": macs,
        "other_operations": {kind: float(n) for kind, n in sorted(totals.items()) if n},
        "energy_pj": energy_pj(accumulates, macs),
    }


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


def _evaluations(x: np.ndarray, steps: int) -> np.ndarray:
    """How often each element has a new analog value: at every step, once, or never."""
    return np.where(x[CHANGING] != 0, steps, x[CONSTANT] != 0)


def _tally(shape: tuple[int, ...], row: int, value: np.ndarray | float) -> np.ndarray:
    tally = np.zeros((3, *shape))
    tally[row] = value
    return tally
