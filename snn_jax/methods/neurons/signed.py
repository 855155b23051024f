"""A neuron that can take a spike back."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from snn_jax.core.neurons import Cell, Shape
from snn_jax.methods.neurons.base import Fire, Neuron


class Membrane(NamedTuple):
    charge: Array  # after leak and reset: the next potential, less its current
    net_count: Array  # the sum of the spikes so far


@dataclass(frozen=True)
class Signed(Neuron):
    """The paper's neuron, which also fires −1 to undo a spike that was sent too early.

        o[t] = [u[t] > θ] − [u[t] < 0 and Σ o > 0]

    After Wang et al., IJCAI 2022. A negative spike has no gradient of its own.
    """

    def init(self, cell: Cell, shape: Shape) -> Membrane:
        charge = cell.leak * cell.initial_potential * cell.threshold
        return Membrane(jnp.broadcast_to(charge, shape), net_count=jnp.zeros(shape, jnp.int16))

    def step(
        self, cell: Cell, state: Membrane, current: Array, fire: Fire
    ) -> tuple[Membrane, Array]:
        potential = state.charge + current
        retracts = (potential < 0) & (state.net_count > 0)
        spikes = fire((potential - cell.threshold) / cell.threshold) - jnp.where(retracts, 1, 0)
        charge = cell.leak * potential - cell.threshold * spikes
        return Membrane(charge, state.net_count + spikes.astype(jnp.int16)), spikes

    def potential(self, cell: Cell, state: Membrane, current: Array, z: Array) -> Array:
        return state.charge + current
