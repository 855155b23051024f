"""What the simulator asks of a neuron."""

from collections.abc import Callable
from typing import Any

from jax import Array

from snn_jax.core.surrogates import Surrogate
from snn_jax.spiking import stepwise
from snn_jax.spiking.state import Cell, LayerState

Fire = Callable[[Array], Array]
Shape = tuple[int, ...]


class Neuron:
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

    is_differential = False  # whether its current and its spikes are changes, and not rates

    def baseline(self, cell: Cell) -> Any:
        """Under the differential code, the value that its first current is a change from."""
        return 0.0

    def integrate(
        self,
        cell: Cell,
        state: LayerState,
        currents: Array,
        valid_steps: Array,
        surrogate: Surrogate,
        gate: bool,
    ) -> tuple[LayerState, Array]:
        """`step` over a block of currents [block, batch, ...]: the new state, and the spikes.

        The steps from `valid_steps` on are padding, and change nothing. With `gate`, a saturated
        neuron has no gradient, since more drive could not make it fire more.
        """
        return stepwise.integrate(self.step, surrogate, gate, cell, state, currents, valid_steps)

    def potentials(
        self, cell: Cell, state: LayerState, currents: Array, valid_steps: Array
    ) -> Array:
        """The membrane potential before the reset, at each step of that block."""
        return stepwise.potentials(self.step, cell, state, currents, valid_steps)

    def without_negative_spikes(self) -> "Neuron":
        """The neuron whose spike counts are its firing rates, which balancing goes by."""
        return self

    @property
    def is_plain_lif(self) -> bool:
        """Whether it has `firing`, and keeps whole potentials whole, as integer weights need."""
        return False

    def firing(
        self, cell: Cell, state: LayerState, mean_current: Array, steps: int
    ) -> tuple[Array, Array]:
        """For the rate gradient: the sum of its spikes, and whether more drive would raise it."""
        raise NotImplementedError
