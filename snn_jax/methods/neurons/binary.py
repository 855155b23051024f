"""The paper's neuron: leaky integrate-and-fire, with spikes of 0 and 1."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from snn_jax.core.surrogates import Surrogate
from snn_jax.fast import packed
from snn_jax.fast.packed import Membrane
from snn_jax.kinds import choice
from snn_jax.methods.neurons.base import Fire, Neuron, Shape
from snn_jax.spiking.state import Cell, LayerState

RESET = choice(("subtract", "zero"))


@dataclass(frozen=True)
class Binary(Neuron):
    """Eq. 2 and 3 of the paper:

        u[t] = λ·u[t−1] − θ·o[t−1] + I[t]        if the reset is `subtract`
        u[t] = λ·u[t−1]·(1 − o[t−1]) + I[t]      if it is `zero`
        o[t] = [u[t] > θ]

    `packed.py` computes the same more quickly, and the tests hold it to `step`. To change the
    neuron, subclass it and override `step`; the simulator then runs and differentiates yours.
    """

    reset: str = "subtract"

    def __post_init__(self) -> None:
        RESET.check("snn.reset", self.reset)

    def init(self, cell: Cell, shape: Shape) -> Membrane:
        charge = cell.leak * cell.initial_potential * cell.threshold
        return Membrane(jnp.broadcast_to(charge, shape))

    def step(
        self, cell: Cell, state: Membrane, current: Array, fire: Fire
    ) -> tuple[Membrane, Array]:
        potential = state.charge + current
        spikes = fire(potential / cell.threshold - 1)
        if self.reset == "subtract":
            return Membrane(cell.leak * potential - cell.threshold * spikes), spikes
        # For the gradient, the reset is a jump of θ. With u in its place, STDB's gradient would
        # grow at each step of a negative potential.
        fired = lax.stop_gradient(spikes)
        kept = potential * (1 - fired) - cell.threshold * (spikes - fired)
        return Membrane(cell.leak * kept), spikes

    @property
    def is_plain_lif(self) -> bool:
        return type(self).step is Binary.step

    def integrate(
        self,
        cell: Cell,
        state: LayerState,
        currents: Array,
        valid_steps: Array,
        surrogate: Surrogate,
        gate: bool,
    ) -> tuple[LayerState, Array]:
        if not self.is_plain_lif:
            return super().integrate(cell, state, currents, valid_steps, surrogate, gate)
        return packed.spike(
            state, currents, cell.threshold, cell.leak, valid_steps, surrogate, gate, self.reset
        )

    def potentials(
        self, cell: Cell, state: LayerState, currents: Array, valid_steps: Array
    ) -> Array:
        if not self.is_plain_lif:
            return super().potentials(cell, state, currents, valid_steps)
        block = packed.integrate(
            state.neuron, currents, cell.threshold, cell.leak, valid_steps, self.reset
        )
        return block.potentials

    def firing(
        self, cell: Cell, state: LayerState, mean_current: Array, steps: int
    ) -> tuple[Array, Array]:
        """A neuron responds if it has fired at all, and its potential ends below 2θ.

        A reset to zero leaves no trace of saturation. There the mean current must be below
        θ·(T + 1)/T, which is where subtraction would end below 2θ.
        """
        net_count = state.neuron.net_count
        count = state.spike_count if net_count is None else net_count
        threshold = lax.broadcast_to_rank(cell.threshold, count.ndim)
        if self.reset == "zero":
            unsaturated = steps * mean_current < (steps + 1) * threshold
        else:
            unsaturated = state.neuron.charge < threshold  # The last spike is already subtracted.
        return count, (count > 0) & unsaturated
