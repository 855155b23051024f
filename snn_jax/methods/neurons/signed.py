"""A neuron that can take a spike back."""

from dataclasses import dataclass, field

import jax.numpy as jnp
from jax import Array

from snn_jax.fast.packed import Membrane
from snn_jax.methods.neurons.base import Fire, Shape
from snn_jax.methods.neurons.binary import Binary
from snn_jax.spiking.state import Cell


@dataclass(frozen=True)
class Signed(Binary):
    """The paper's neuron, which also fires −1 to undo a spike that was sent too early.

        o[t] = [u[t] > θ] − [u[t] < 0 and Σ o > 0]

    After Wang et al., IJCAI 2022. A negative spike has no gradient of its own.
    """

    reset: str = field(default="subtract", init=False)

    def init(self, cell: Cell, shape: Shape) -> Membrane:
        return Membrane(super().init(cell, shape).charge, net_count=jnp.zeros(shape, jnp.int16))

    def step(
        self, cell: Cell, state: Membrane, current: Array, fire: Fire
    ) -> tuple[Membrane, Array]:
        potential = state.charge + current
        retracts = (potential < 0) & (state.net_count > 0)
        spikes = fire(potential / cell.threshold - 1) - retracts
        charge = cell.leak * potential - cell.threshold * spikes
        return Membrane(charge, state.net_count + spikes.astype(jnp.int16)), spikes

    @property
    def is_plain_lif(self) -> bool:
        return type(self).step is Signed.step

    def without_negative_spikes(self) -> Binary:
        return Binary()
