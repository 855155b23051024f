"""The rate gradient: simulate the spikes, then take one backward pass through their rates.

After Yu et al., "Advancing Training Efficiency of Deep Spiking Neural Networks through Rate-based
Backpropagation", NeurIPS 2024. It approximates STDB's gradient, at a cost that T does not change.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from snn_jax.graph.network import Network
from snn_jax.graph.running import run
from snn_jax.graph.snn import SNN
from snn_jax.simulation.cells import cells_of, hold_fixed
from snn_jax.simulation.options import Rule, Simulation
from snn_jax.simulation.simulator import State, first_step


def through_rates(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    rule: Rule,
    mean_input: Array,
    dropout_masks: Sequence[Array],
    final: State,
    readouts: Array,
) -> tuple[State, Array]:
    """Give a simulation's `final` state, and its `readouts` [T, batch, classes], a gradient.

    A neuron's output is θ times its measured rate. Its slope in its mean current is 1 if the neuron
    says that more drive would make it fire more, and otherwise 0.
    """
    final, readouts = lax.stop_gradient((final, readouts))
    snn = hold_fixed(snn, rule)
    cells = cells_of(network, snn, simulation)
    layers = list(final.layers)

    def activate(layer: int, mean_current: Array) -> Array:
        state, cell = layers[layer], cells[layer]
        steps = simulation.timesteps - first_step(layer, len(layers), simulation.settling)
        threshold = lax.broadcast_to_rank(snn.thresholds[layer], mean_current.ndim)
        wanted_rate = mean_current / threshold
        in_cells_units = wanted_rate * lax.broadcast_to_rank(cell.threshold, mean_current.ndim)
        count, responds = simulation.neuron_model.firing(cell, state, in_cells_units, steps)
        change = steps * jnp.where(responds, _tangent(wanted_rate), 0)
        layers[layer] = state._replace(spike_count=state.spike_count + change)
        output = threshold * (count + change) / steps
        if dropout_masks:
            output *= dropout_masks[layer]
        return output.astype(simulation.precision)

    current = run(network.graph, snn.weights, mean_input.astype(simulation.precision), activate)
    steps_read = jnp.maximum(jnp.arange(1, simulation.timesteps + 1) - simulation.settling, 0)
    readouts += steps_read[:, None, None] * _tangent(current)[None]
    readout = final.readout + steps_read[-1] * _tangent(current)
    return final._replace(layers=tuple(layers), readout=readout), readouts


def _tangent(x: Array) -> Array:
    """Zero, with the gradient of x."""
    return x - lax.stop_gradient(x)
