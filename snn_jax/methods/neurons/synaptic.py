"""A neuron whose input is spread over time by a synaptic current."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from snn_jax.core.neurons import Cell, Shape
from snn_jax.kinds import BELOW_ONE
from snn_jax.methods.neurons.base import Fire, Neuron


@dataclass(frozen=True)
class Synaptic(Neuron):
    """Current-based leaky integrate-and-fire neurons (CuBa-LIF).

        s[t] = decay·s[t−1] + (1 − decay)·I[t]
        u[t] = λ·u[t−1] − θ·o[t−1] + s[t]
        o[t] = [u[t] > θ]

    The factor 1 − decay keeps the mean current, on which conversion rests.

    Attributes:
        decay: The share of the synaptic current that a step keeps.
    """

    decay: float = 0.5
    variables = 2

    def __post_init__(self) -> None:
        BELOW_ONE.check("decay", self.decay)

    def init(self, cell: Cell, shape: Shape) -> tuple[Array, Array]:
        charge = cell.leak * cell.initial_potential * cell.threshold
        return jnp.broadcast_to(charge, shape), jnp.zeros(shape)

    def step(self, cell: Cell, state: tuple, current: Array, fire: Fire) -> tuple[tuple, Array]:
        charge, synaptic = state
        synaptic = self.decay * synaptic + (1 - self.decay) * current
        potential = charge + synaptic
        spikes = fire(potential / cell.threshold - 1)
        charge = cell.leak * potential - cell.threshold * spikes
        return (charge, synaptic), spikes
