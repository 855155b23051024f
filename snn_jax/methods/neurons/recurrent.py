"""Learned weights from a layer's last spikes back into it, around any neuron."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from snn_jax.core.neurons import LIF, Cell, NeuronModel, Shape, scan_neurons
from snn_jax.core.surrogates import Surrogate


@dataclass(frozen=True)
class WithRecurrence(NeuronModel):
    """A layer whose neurons also get their own last spikes. `snn.recurrent` sets this up.

        I[t] + (θ·o[t−1])·R

    R is [channels, channels], and in a map joins the channels at each place. It starts at zero, so
    conversion gives the network without it, and fine-tuning learns it.
    """

    neuron: NeuronModel

    @property
    def variables(self) -> int:  # type: ignore[override]
        return self.neuron.variables

    def parameters(self, key: Array, shape: Shape) -> dict[str, Any]:
        recurrent = {"kernel": jnp.zeros((shape[-1], shape[-1]))}
        own = self.neuron.parameters(key, shape)
        return {**recurrent, "neuron": own} if jax.tree.leaves(own) else recurrent

    def at_rest(self, cell: Cell, shape: Shape) -> Any:
        state = self.neuron.at_rest(_neurons_cell(cell), shape)
        return state._replace(neuron=(state.neuron, jnp.zeros(shape)))

    def integrate(
        self, cell: Cell, state: Any, currents: Array, surrogate: Surrogate
    ) -> tuple[Any, Array, Array]:
        kernel = jnp.reshape(cell.threshold, (-1, 1)) * cell.parameters["kernel"]

        def step(state: Any, current: Array) -> tuple[Any, tuple[Array, Array]]:
            neuron, last_spikes = state.neuron
            current += last_spikes @ kernel
            state, (spikes,), (potential,) = self.neuron.integrate(
                _neurons_cell(cell), state._replace(neuron=neuron), current[None], surrogate
            )
            return state._replace(neuron=(state.neuron, spikes)), (spikes, potential)

        state, (spikes, potentials) = scan_neurons(step, state, currents)
        return state, spikes, potentials

    def synapses_per_spike(self, shape: Shape) -> int:
        return shape[-1] + self.neuron.synapses_per_spike(shape)


@dataclass(frozen=True)
class Recurrent(WithRecurrence):
    """The paper's neurons in a recurrent layer, as `snn.recurrent` makes of them.

        u[t] = λ·u[t−1] − θ·o[t−1] + I[t] + (θ·o[t−1])·R
        o[t] = [u[t] > θ]

    R is [channels, channels], and starts at zero.
    """

    neuron: NeuronModel = field(default=LIF(), init=False, repr=False)


def _neurons_cell(cell: Cell) -> Cell:
    return cell._replace(parameters=cell.parameters.get("neuron", {}))
