"""A neuron with learned weights from its own layer's last spikes."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from snn_jax.core.neurons import Cell, Shape
from snn_jax.methods.neurons.base import Fire, Neuron


@dataclass(frozen=True)
class Recurrent(Neuron):
    """Recurrent leaky integrate-and-fire neurons.

        u[t] = λ·u[t−1] − θ·o[t−1] + I[t] + (θ·o[t−1])·R
        o[t] = [u[t] > θ]

    R is [channels, channels], and in a map joins the channels at each place. It starts at zero, so
    conversion gives the paper's network, and fine-tuning learns it.
    """

    def parameters(self, key: Array, shape: Shape) -> dict[str, Array]:
        return {"kernel": jnp.zeros((shape[-1], shape[-1]))}

    def init(self, cell: Cell, shape: Shape) -> tuple[Array, Array]:
        charge = cell.leak * cell.initial_potential * cell.threshold
        return jnp.broadcast_to(charge, shape), jnp.zeros(shape)

    def step(self, cell: Cell, state: tuple, current: Array, fire: Fire) -> tuple[tuple, Array]:
        charge, last_spikes = state
        feedback = (cell.threshold * last_spikes) @ cell.parameters["kernel"]
        potential = charge + current + feedback
        spikes = fire(potential / cell.threshold - 1)
        charge = cell.leak * potential - cell.threshold * spikes
        return (charge, spikes), spikes

    def synapses_per_spike(self, shape: Shape) -> int:
        return shape[-1]
