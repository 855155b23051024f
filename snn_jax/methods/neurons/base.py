"""A neuron of one's own: a state and one step, from which all else follows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from snn_jax.core.neurons import NEVER, Cell, NeuronModel, Shape, scan_neurons, spike
from snn_jax.core.surrogates import Surrogate

Fire = Callable[[Array], Array]


class TimedState(NamedTuple):
    """A layer between two steps. Each array is [batch, ...]."""

    neuron: Any  # as `Neuron.init` and `Neuron.step` give it
    spike_count: Array  # so far, of either sign
    dt: Array  # the steps since the last spike


class Neuron(NeuronModel):
    """A neuron model: its state, and one time step. Subclass it as a frozen dataclass.

    The methods see one example, so their arrays have the layer's shape and no batch axis. The
    gradient comes from differentiating `step`, and the simulator keeps the last-spike times that
    STDB needs.

    Examples:
        >>> import dataclasses
        >>> @dataclasses.dataclass(frozen=True)
        ... class Leaky(snn_jax.Neuron):
        ...     def init(self, cell, shape):
        ...         return jnp.zeros(shape)
        ...
        ...     def step(self, cell, state, current, fire):
        ...         potential = state + current
        ...         spikes = fire(potential / cell.threshold - 1)
        ...         return cell.leak * potential - cell.threshold * spikes, spikes
        >>> own = snn_jax.Simulation(8, neuron=Leaky())
        >>> snn_jax.simulate(network, snn, own, images).logits.shape
        (4, 10)
    """

    def parameters(self, key: Array, shape: Shape) -> Any:
        """Draw the neuron's own parameters for one layer. By default it has none.

        Args:
            key: A random key.
            shape: The layer's shape for one example, with channels last.

        Returns:
            A tree of float arrays. Fine-tuning trains it, and `step` sees it as `cell.parameters`.
        """
        return {}

    def init(self, cell: Cell, shape: Shape) -> Any:
        """The state before the first step.

        Args:
            cell: The layer's threshold, leak, initial potential and own parameters.
            shape: The layer's shape for one example.

        Returns:
            Any tree of arrays.
        """
        raise NotImplementedError("it has no init(self, cell, shape)")

    def step(self, cell: Cell, state: Any, current: Array, fire: Fire) -> tuple[Any, Array]:
        """Take one time step.

        Args:
            cell: The layer's threshold, leak, initial potential and own parameters.
            state: What `init` or the last step gave.
            current: The weighted input of this step, in the layer's shape.
            fire: The spike function [z > 0], whose slope is the surrogate gradient. Give it
                z = potential / threshold − 1.

        Returns:
            The next state, and the spikes. A spike reaches the next layer times `cell.threshold`.
        """
        raise NotImplementedError("it has no step(self, cell, state, current, fire)")

    def synapses_per_spike(self, shape: Shape) -> int:
        """How many of the neuron's own synapses a spike reaches. By default it has none.

        Args:
            shape: The layer's shape for one example.

        Returns:
            What each spike adds to the count of synaptic operations.
        """
        return 0

    # What follows is not public. The defaults serve any neuron.

    def potential(self, cell: Cell, state: Any, current: Array, z: Array) -> Array:
        """What a recording shows of a step from `state`, whose first `fire` was given z."""
        return cell.threshold * (z + 1)

    def at_rest(self, cell: Cell, shape: Shape) -> TimedState:
        def for_each_example(x: Any) -> Array:
            return jnp.broadcast_to(x, (shape[0], *jnp.shape(x)))

        neuron = jax.tree.map(for_each_example, self.init(cell, shape[1:]))
        return TimedState(neuron, spike_count=jnp.zeros(shape), dt=jnp.zeros(shape) - 1 - NEVER)

    def integrate(
        self, cell: Cell, state: TimedState, currents: Array, surrogate: Surrogate
    ) -> tuple[TimedState, Array, Array]:
        def step_example(state: TimedState, current: Array) -> tuple[TimedState, tuple]:
            margins = []

            def fire(z: Array) -> Array:
                margins.append(z)
                return spike(z, jnp.where(z > 0, 0, state.dt + 1), surrogate)

            neuron, spikes = self.step(cell, state.neuron, current, fire)
            spikes = jnp.asarray(spikes, current.dtype)
            potential = self.potential(cell, state.neuron, current, margins[0])
            dt = jnp.where(spikes > 0, 0, state.dt + 1)
            spike_count = state.spike_count + count_spikes(spikes)
            return TimedState(neuron, spike_count, dt), (spikes, potential)

        state, (spikes, potentials) = scan_neurons(jax.vmap(step_example), state, currents)
        return state, spikes, potentials


def count_spikes(spikes: Array) -> Array:
    """1 for a spike of any size or sign. It has the spike's gradient, for a penalty on spikes."""
    return jnp.where(spikes == 0, 0.0, 1.0) + (spikes - lax.stop_gradient(spikes))
