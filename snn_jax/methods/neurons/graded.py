"""Neurons whose spikes have a size, and tell of changes."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from snn_jax.core.neurons import Cell, Shape
from snn_jax.methods.neurons.base import Fire, Neuron

_EXPONENT_BITS = 0x7F800000  # of a float32


@dataclass(frozen=True)
class Graded(Neuron):
    """A sigma-delta neuron whose spikes are powers of two (after Huang et al., 2025).

    Its current is the change in an activation a, so its membrane potential is u = a − Σ spikes·δ:
    what it has still to send. The threshold is the step δ. With e = u/δ,

        spike = sign(e) · 2^max(0, ⌊log₂(4|e|/3)⌋)      if |e| > 0.6, and otherwise none

    A synapse then shifts and adds, and never multiplies. The gradient passes straight through.
    """

    dead_band: ClassVar[float] = 0.6  # above a half, so that a spike is not taken back at once

    def size(self, error: Array) -> Array:
        return jnp.sign(error) * nearest_power_of_two(jnp.abs(error))

    def parameters(self, key: Array, shape: Shape) -> dict[str, Array]:
        """Each channel's usual activation, which is part of the next layer's bias."""
        return {"baseline": jnp.zeros(shape[-1:])}

    def init(self, cell: Cell, shape: Shape) -> Array:
        return jnp.zeros(shape)

    def step(self, cell: Cell, state: Array, current: Array, fire: Fire) -> tuple[Array, Array]:
        potential = state + current
        error = potential / cell.threshold
        fires = fire(jnp.abs(error) / self.dead_band - 1)
        spikes = fires * self.size(error)
        spikes = lax.stop_gradient(spikes) + (error - lax.stop_gradient(error))
        return potential - cell.threshold * spikes, spikes

    def potential(self, cell: Cell, state: Array, current: Array, z: Array) -> Array:
        return state + current


@dataclass(frozen=True)
class SigmaDelta(Graded):
    """The neuron for video. It takes one step for each frame.

        spike = a − sent      if |a − sent| > δ, and otherwise none

    It sends the whole change, so a synapse multiplies. Memory costs far more than that does.
    """

    dead_band: ClassVar[float] = 1.0

    def size(self, error: Array) -> Array:
        return error


def nearest_power_of_two(x: Array) -> Array:
    """2^max(0, ⌊log₂(4x/3)⌋), exactly: a float without its mantissa.

    >>> nearest_power_of_two(jnp.array([0.7, 1.4, 1.6, 5.9, 6.1])).tolist()
    [1.0, 1.0, 2.0, 4.0, 8.0]
    """
    as_bits = lax.bitcast_convert_type(jnp.maximum(x * (4 / 3), 1.0), jnp.int32)
    return lax.bitcast_convert_type(as_bits & _EXPONENT_BITS, jnp.float32)
