"""A neuron whose threshold rises with each spike."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from snn_jax.core.neurons import Cell, Shape
from snn_jax.kinds import NOT_NEGATIVE, SHARE
from snn_jax.methods.neurons.base import Fire, Neuron


@dataclass(frozen=True)
class Adaptive(Neuron):
    """Adaptive leaky integrate-and-fire neurons (ALIF; Bellec et al., NeurIPS 2018).

        u[t] = λ·u[t−1] − θ·o[t−1] + I[t]
        a[t] = decay·a[t−1] + jump·o[t−1]
        o[t] = [u[t] > θ·(1 + a[t])]

    Attributes:
        jump: How far a spike raises the threshold, as a share of θ.
        decay: The share of that rise that a step keeps.
    """

    jump: float = 0.2
    decay: float = 0.9
    variables = 2

    def __post_init__(self) -> None:
        NOT_NEGATIVE.check("jump", self.jump)
        SHARE.check("decay", self.decay)

    def init(self, cell: Cell, shape: Shape) -> tuple[Array, Array]:
        charge = cell.leak * cell.initial_potential * cell.threshold
        return jnp.broadcast_to(charge, shape), jnp.zeros(shape)

    def step(self, cell: Cell, state: tuple, current: Array, fire: Fire) -> tuple[tuple, Array]:
        charge, adaptation = state
        potential = charge + current
        spikes = fire(potential / (cell.threshold * (1 + adaptation)) - 1)
        charge = cell.leak * potential - cell.threshold * spikes
        adaptation = self.decay * adaptation + self.jump * spikes
        return (charge, adaptation), spikes
