"""The rate gradient: simulate the spikes, then take one backward pass through their rates.

After Yu et al., "Advancing Training Efficiency of Deep Spiking Neural Networks through Rate-based
Backpropagation", NeurIPS 2024. It approximates STDB's gradient, at a cost that T does not change.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from snn_jax.graph.network import Images, Network
from snn_jax.graph.running import run
from snn_jax.simulation.snn import SNN, Rule, Simulation
from snn_jax.simulation.unroll import Carry, first_step
from snn_jax.spiking import encodings


def through_rates(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    rule: Rule,
    images: Images,
    masks: Sequence[Array],
    final: Carry,
) -> Carry:
    """The `final` state of a simulation, whose spike counts and readout now have a gradient.

    A neuron's output is θ times its measured rate. Its slope in its mean current z is 1 if it fired
    at all and ends below 2θ, and otherwise 0. A reset to zero leaves no trace of saturation, so
    there z must be below θ·(T + 1)/T, which is where subtraction would end below 2θ.
    """
    final, steps = lax.stop_gradient(final), simulation.timesteps
    thresholds = snn.thresholds if rule.learn_thresholds else lax.stop_gradient(snn.thresholds)
    states, integers = list(final.layers), snn.integer_thresholds

    def activate(layer: int, z: Array) -> Array:
        state, theta = states[layer], lax.broadcast_to_rank(thresholds[layer], z.ndim)
        heard = steps - first_step(layer, len(states), simulation.settling)
        count = state.spike_count if state.net_count is None else state.net_count
        if simulation.reset == "zero":
            unsaturated = heard * z < (heard + 1) * theta
        else:  # the charge is u − θ·o
            unsaturated = state.charge < (theta if integers is None else integers[layer])
        responsive = (count > 0) & unsaturated
        change = heard * jnp.where(responsive, _tangent(z / theta), 0)
        states[layer] = state._replace(spike_count=state.spike_count + change)
        output = theta * (count + change) / heard
        return (output * (masks[layer] if masks else 1)).astype(simulation.precision)

    x = network.scale(images)
    if simulation.encoding == "poisson":
        x = jnp.sign(x) * encodings.input_rates(x, simulation.input_gain) / simulation.input_gain
    current = run(network.graph, snn.weights, x.astype(simulation.precision), activate)
    readout = final.readout + (steps - simulation.settling) * _tangent(current)
    return final._replace(layers=tuple(states), readout=readout)


def _tangent(x: Array) -> Array:
    """Zero, with the gradient of x."""
    return x - lax.stop_gradient(x)
