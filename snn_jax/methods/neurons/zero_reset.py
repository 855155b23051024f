"""The paper's neuron with a hard reset, as many chips have it."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from snn_jax.core.neurons import Cell, Shape
from snn_jax.methods.neurons.base import Fire, Neuron


@dataclass(frozen=True)
class ZeroReset(Neuron):
    """LIF neurons whose spike sets the membrane potential to zero.

    u[t] = λ·u[t−1]·(1 − o[t−1]) + I[t]
    o[t] = [u[t] > θ]
    """

    def init(self, cell: Cell, shape: Shape) -> Array:
        return jnp.broadcast_to(cell.leak * cell.initial_potential * cell.threshold, shape)

    def step(self, cell: Cell, state: Array, current: Array, fire: Fire) -> tuple[Array, Array]:
        potential = state + current
        spikes = fire((potential - cell.threshold) / cell.threshold)
        # For the gradient, the reset is a jump of θ. With u in its place, STDB's gradient would
        # grow at each step of a negative potential.
        fired = lax.stop_gradient(spikes)
        kept = potential * (1 - fired) - cell.threshold * (spikes - fired)
        return cell.leak * kept, spikes

    def potential(self, cell: Cell, state: Array, current: Array, z: Array) -> Array:
        return state + current
