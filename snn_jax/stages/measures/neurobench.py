"""Operations, sparsity and footprint as NeuroBench defines them.

It counts the products that have no zero, in each layer with weights and at every step. They are
accumulates if all of that layer's input is −1, 0 or 1, and otherwise multiply-accumulates (Yik et
al., "The NeuroBench framework for benchmarking neuromorphic computing algorithms and systems",
Nature Communications 2025).
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snn_jax.core.encoders import Inputs
from snn_jax.core.neurons import LIFState
from snn_jax.core.simulation import fold
from snn_jax.energy import energy_pj
from snn_jax.graph.network import Network
from snn_jax.graph.nodes import Graph, Node
from snn_jax.graph.running import Weights, apply, fixed_values
from snn_jax.graph.snn import NEURON_PARAMETERS, SNN
from snn_jax.simulation.options import Simulation
from snn_jax.simulation.simulate import init_state
from snn_jax.stages.measures import costs
from snn_jax.stages.measures.costs import CONSTANT, SPIKES, ByPlace, Traffic, Zeros

FLOAT_BYTES = 4


def products(graph: Graph, zeros: Zeros) -> list[tuple[int, float]]:
    """For each layer with weights, the place of its input, and its products that have no zero."""
    found = []
    for layer in graph.weighted_layers:
        source = graph.nodes[layer].inputs[0]
        found.append((source, float((zeros.nonzero[source] * zeros.fan_outs[layer]).sum())))
    return found


def operations(
    graph: Graph, zeros: Zeros, largest: Sequence[float], recurrent: float = 0.0
) -> dict[str, float]:
    """Its two counts, by the `largest` value of each node, and their energy in float32."""
    counted = products(graph, zeros)
    accumulates = recurrent + sum(count for source, count in counted if largest[source] == 1)
    macs = sum((count for source, count in counted if largest[source] != 1), 0.0)
    return {
        "neurobench_accumulates": accumulates,
        "neurobench_macs": macs,
        "neurobench_energy_pj": energy_pj(accumulates, macs),
    }


def snn_operations(traffic: Traffic, zeros: Zeros, measured: ByPlace) -> dict[str, float]:
    """`measured` has the counts of `nonzero_inputs` and `nonzero_merged`."""
    graph, tallies = traffic.graph, traffic.tallies
    nonzero = dict(measured)
    for source in _read(graph) - measured.keys():
        nonzero[source] = tallies[source][SPIKES]
        if tallies[source][CONSTANT].any():
            nonzero[source] = traffic.steps * zeros.nonzero[source]

    binary = [] if traffic.is_graded else list(graph.neurons)
    if not traffic.is_graded and not tallies[0][CONSTANT].any():
        # Frames are binary if each of their values that is not zero is a single event.
        events = tallies[0][SPIKES]
        if np.allclose(measured.get(0, events), events):
            binary.append(0)
    largest = costs.largest_values(graph, dict.fromkeys(binary, 1))
    return operations(
        graph, zeros._replace(nonzero=nonzero), largest, float(sum(traffic.recurrent))
    )


def nonzero_inputs(
    graph: Graph, weights: Weights, simulation: Simulation, inputs: Inputs, steps: int
) -> dict[int, Array]:
    """In how many steps the values that the input alone makes are not zero, [batch, ...]."""
    places = [place for place in _watched(graph, simulation) if graph.sources[place] == {0}]

    def nonzero_at(t: Array) -> dict[int, Array]:
        return _nonzero(graph, weights, {0: inputs(t[None])[0]}, places)

    def add_step(t: Array, counts: dict[int, Array]) -> dict[int, Array]:
        return jax.tree.map(jnp.add, counts, nonzero_at(t))

    if not places:
        return {}
    first = jax.tree.map(jnp.int32, nonzero_at(jnp.array(0)))
    return lax.fori_loop(1, steps, add_step, first)


def nonzero_merged(
    graph: Graph,
    weights: Weights,
    simulation: Simulation,
    spikes: Sequence[Array],
    pooled: Sequence[Array],
) -> dict[int, Array]:
    """The same for the values that merge a block's spikes, as an average pool does.

    The arguments are [steps, batch, ...], and each result is [1, batch, ...].
    """
    steps, batch = spikes[0].shape[:2]
    senders = *graph.neurons, *graph.pools_over_time(simulation.encoder.constant)
    known = {place: fold(x) for place, x in zip(senders, (*spikes, *pooled), strict=True)}
    known[0] = jnp.ones((steps * batch, *graph.nodes[0].shape))  # taken as never zero
    places = [place for place in _watched(graph, simulation) if graph.sources[place] != {0}]
    return {
        place: x.reshape(steps, batch, *x.shape[1:]).sum(0, jnp.int16, keepdims=True)
        for place, x in _nonzero(graph, weights, known, places).items()
    }


def nonzero_fan_outs(graph: Graph, weights: Weights) -> ByPlace:
    """For each layer with weights, how many non-zero ones each of its inputs reaches."""
    fan_outs = {layer: costs.fan_out(graph, layer) for layer in graph.weighted_layers}
    for layer, kernel in _kernels(graph, weights).items():
        if not kernel.all():
            fan_outs[layer] = _reach(graph, graph.nodes[layer], (kernel != 0).astype(np.float32))
    return fan_outs


def connection_sparsity(graph: Graph, weights: Weights) -> float:
    """The share of the synaptic weights that are zero."""
    kernels = _kernels(graph, weights).values()
    zeros = sum(kernel.size - np.count_nonzero(kernel) for kernel in kernels)
    return float(zeros / max(1, sum(kernel.size for kernel in kernels)))


def ann_footprint(network: Network) -> int:
    """The bytes of its parameters."""
    return FLOAT_BYTES * network.graph.size


def snn_footprint(
    network: Network, snn: SNN, simulation: Simulation, weight_bits: int | None = None
) -> int:
    """The bytes of its parameters, and of its neurons' state for one example."""
    state = jax.eval_shape(lambda: init_state(network, snn, simulation, batch_size=1))
    neurons = jax.tree.map(  # The paper's neuron keeps its last spike and Δt only to learn.
        lambda x: getattr(x, "potential", x),
        [layer.neuron for layer in state.layers],
        is_leaf=lambda x: isinstance(x, LIFState),
    )
    pool_totals = [pool.total for pool in state.extra.get("pools", {}).values()]
    buffers = neurons, state.readout, pool_totals, state.extra.get("sums")
    others = snn.thresholds, snn.leaks, snn.weights.get(NEURON_PARAMETERS)
    size = ann_footprint(network) + FLOAT_BYTES * sum(map(np.size, jax.tree.leaves(others)))
    size += sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(buffers))
    if weight_bits:
        synapses = sum(kernel.size for kernel in _kernels(network.graph, snn.weights).values())
        size += math.ceil(synapses * weight_bits / 8) - synapses * FLOAT_BYTES
    return int(size)


def _read(graph: Graph) -> set[int]:
    """The places that the layers with weights read."""
    return {graph.nodes[layer].inputs[0] for layer in graph.weighted_layers}


def _watched(graph: Graph, simulation: Simulation) -> list[int]:
    """The places whose zeros follow neither from counts of spikes nor from the ANN."""
    if graph.is_graded:
        return []
    encoder = simulation.encoder
    binary = (0, *graph.neurons) if encoder.spikes else graph.neurons
    largest = costs.largest_values(graph, dict.fromkeys(binary, 1))
    places = sorted(place for place in {0, *_read(graph)} if largest[place] != 1)
    if encoder.constant:
        return [place for place in places if graph.sources[place] != {0}]
    return places


def _nonzero(
    graph: Graph, weights: Weights, known: ByPlace, places: Sequence[int]
) -> dict[int, Array]:
    """Where the nodes at `places` are not zero, given the values of some before them."""
    values = {**fixed_values(graph, weights), **known}

    def value(place: int) -> Array:
        if place not in values:
            node = graph.nodes[place]
            values[place] = apply(graph, node, [value(i) for i in node.inputs])
        return values[place]

    return {place: value(place) != 0 for place in places}


def _kernels(graph: Graph, weights: Weights) -> dict[int, np.ndarray]:
    """By the place of their layers."""
    values = fixed_values(graph, weights)
    kernels = {}
    for place in graph.weighted_layers:
        node = graph.nodes[place]
        parameters = dict(zip(node.options["parameters"], node.inputs[1:], strict=True))
        if "kernel" in parameters:
            kernels[place] = np.asarray(values[parameters["kernel"]])
    return kernels


def _reach(graph: Graph, node: Node, connected: np.ndarray) -> np.ndarray:
    """With a kernel of 0 and 1, the slope of the summed output counts each input's synapses."""

    def summed_output(x: jax.Array, kernel: jax.Array) -> jax.Array:
        shapes = (graph.nodes[i].shape for i in node.inputs[1:])
        ones: dict[str, Any] = dict(
            zip(node.options["parameters"], map(jnp.ones, shapes), strict=True)
        )
        output: Any = node.layer.apply({"params": ones | {"kernel": kernel}}, x)
        return output.sum()

    x = np.zeros((1, *graph.nodes[node.inputs[0]].shape), np.float32)
    return np.rint(jax.jit(jax.grad(summed_output))(x, connected)[0])
