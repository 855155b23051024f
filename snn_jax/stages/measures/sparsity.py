"""The zeros among a network's weights, and its size in memory, as NeuroBench defines them.

Yik et al., "The NeuroBench framework for benchmarking neuromorphic computing algorithms and
systems", Nature Communications 2025.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from snn_jax.graph.network import Network
from snn_jax.graph.nodes import Graph, Node
from snn_jax.graph.running import Weights, fixed_values
from snn_jax.graph.snn import NEURON_PARAMETERS, SNN
from snn_jax.simulation.options import Simulation
from snn_jax.simulation.simulator import at_rest

FLOAT_BYTES = 4


def nonzero_fan_outs(graph: Graph, weights: Weights) -> dict[int, np.ndarray]:
    """For each layer that has weights of zero, how many of the others each input reaches."""
    fan_outs = {}
    for place, kernel in _kernels(graph, weights).items():
        if not kernel.all():
            fan_outs[place] = _reach(graph, graph.nodes[place], (kernel != 0).astype(np.float32))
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
    state = jax.eval_shape(lambda: at_rest(network, snn, simulation, batch_size=1))
    pool_totals = [pool.total for pool in state.pools.values()]
    buffers = [layer.neuron for layer in state.layers], state.readout, pool_totals, state.sums
    others = snn.thresholds, snn.leaks, snn.weights.get(NEURON_PARAMETERS)
    size = ann_footprint(network) + FLOAT_BYTES * sum(map(np.size, jax.tree.leaves(others)))
    size += sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(buffers))
    if weight_bits:
        synapses = sum(kernel.size for kernel in _kernels(network.graph, snn.weights).values())
        size += math.ceil(synapses * weight_bits / 8) - synapses * FLOAT_BYTES
    return int(size)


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
