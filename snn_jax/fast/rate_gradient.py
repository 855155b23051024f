"""The rate gradient: simulate the spikes, then take one backward pass through their rates.

After Yu et al., "Advancing Training Efficiency of Deep Spiking Neural Networks through Rate-based
Backpropagation", NeurIPS 2024. It approximates STDB's gradient, at a cost that T does not change.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from snn_jax.core.simulation import Layer, Output, State, Trial, output_of
from snn_jax.methods.neurons.signed import Signed
from snn_jax.methods.neurons.zero_reset import ZeroReset
from snn_jax.methods.settling import first_step


def through_rates(
    trial: Trial,
    thresholds: Sequence[Array],
    settling: int,
    mean_input: Array,
    final: State,
    readouts: Array,
) -> Output:
    """The output of a trial that has run, to `final` and `readouts` [T, ...], with a gradient.

    A neuron's output is θ times its measured rate. Its slope in its mean current is 1 if more drive
    would make it fire more, and otherwise 0.
    """
    final, readouts = lax.stop_gradient((final, readouts))
    states, numbers = list(final.layers), itertools.count()

    def activate(mean_current: Array) -> Array:
        number = next(numbers)
        layer, state = trial.layers[number], states[number]
        steps = trial.timesteps - first_step(number, len(states), settling)
        wanted_rate = mean_current / thresholds[number]
        count, unsaturated = _firing(layer, state, wanted_rate, steps)
        change = steps * jnp.where((count > 0) & unsaturated, _tangent(wanted_rate), 0)
        states[number] = state._replace(spike_count=state.spike_count + change)
        return layer.spike_weight * (count + change) / steps

    current = _tangent(trial.apply(trial.weights, mean_input, activate))
    steps_read = jnp.maximum(jnp.arange(1, trial.timesteps + 1) - settling, 0)
    readouts += steps_read[:, None, None] * current
    readout = final.readout + steps_read[-1] * current
    return output_of(trial, final._replace(layers=tuple(states), readout=readout), readouts)


def _firing(layer: Layer, state: Any, wanted_rate: Array, steps: int) -> tuple[Array, Array]:
    """The sum of each neuron's spikes, and whether its potential ends below 2θ."""
    threshold, leak = layer.cell.threshold, layer.cell.leak
    if isinstance(layer.neuron, ZeroReset):
        # This reset leaves no trace of saturation, so go by where subtraction would have ended.
        return state.spike_count, steps * wanted_rate < steps + 1
    if isinstance(layer.neuron, Signed):
        return state.neuron.net_count, state.neuron.charge < threshold
    charge = leak * state.neuron.potential - threshold * state.neuron.spikes
    return state.spike_count, charge < threshold


def _tangent(x: Array) -> Array:
    """Zero, with the gradient of x."""
    return x - lax.stop_gradient(x)
