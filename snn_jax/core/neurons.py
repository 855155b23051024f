"""The spike, and the paper's leaky integrate-and-fire (LIF) neuron."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from snn_jax.core.surrogates import Surrogate

Shape = tuple[int, ...]
NEVER = -1000  # the last-spike time of a neuron that has not fired yet (Algorithm 2)
UNROLLED = 5  # steps in one turn of an accelerator's loop; with 25, VGG16 compiles for minutes


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def spike(z: ArrayLike, dt: ArrayLike, surrogate: Surrogate) -> Array:
    """The spike o = [z > 0], with the slope ∂o/∂z = surrogate(z, Δt).

    z = u/v − 1 says how far the membrane potential is above the threshold, and `dt` is Δt, the
    steps since the last spike. A spike's own Δt is 0.
    """
    return jnp.greater(z, 0).astype(jnp.result_type(z))


def _spike_forward(z: Array, dt: Array, surrogate: Surrogate) -> tuple[Array, tuple[Array, Array]]:
    return spike(z, dt, surrogate), (z, dt)


def _spike_backward(surrogate: Surrogate, saved: tuple[Array, Array], d_spike: Array) -> tuple:
    z, dt = saved
    d_z = surrogate(z, dt) * d_spike
    return d_z.astype(d_spike.dtype), None


spike.defvjp(_spike_forward, _spike_backward)


class LIFState(NamedTuple):
    """LIF neurons after step t: u[t] before the reset, o[t], and the steps since they fired."""

    potential: Array
    spikes: Array
    dt: Array


def lif_at_rest(shape: Shape, potential: ArrayLike = 0.0) -> LIFState:
    """LIF neurons of this shape before their first step, with u[0] = `potential`."""
    zeros = jnp.zeros(shape)
    return LIFState(potential=zeros + potential, spikes=zeros, dt=zeros - 1 - NEVER)


def lif_step(
    state: LIFState, current: ArrayLike, threshold: ArrayLike, leak: ArrayLike, surrogate: Surrogate
) -> tuple[LIFState, Array]:
    """One step of the paper's neuron (Eq. 2 and 3). The gradient flows through the reset.

        u[t] = λ·u[t−1] − v·o[t−1] + I[t]
        o[t] = [u[t] > v]

    The threshold v and the leak λ are one value or one per channel. It returns the next state, and
    the spikes o[t] in the shape of the current I[t].
    """
    potential = leak * state.potential - threshold * state.spikes + current
    z = (potential - threshold) / threshold  # Unlike u/v − 1, this cannot round past 0.
    dt = jnp.where(z > 0, 0, state.dt + 1)
    spikes = spike(z, dt, surrogate)
    return LIFState(potential, spikes, dt), spikes


class Cell(NamedTuple):
    """The parameters of one layer of neurons.

    Attributes:
        threshold: θ, one value or one per channel.
        leak: λ, the share of the membrane potential that a step keeps.
        initial_potential: u[0], as a share of the threshold.
        parameters: What the neuron's own `parameters` gave, as it has been trained since.
    """

    threshold: Any
    leak: Any
    initial_potential: Any = 0.0
    parameters: Any = None


class LayerState(NamedTuple):
    """A layer between two steps. Each array is [batch, ...]."""

    neuron: Any  # the neuron's own state
    spike_count: Array  # so far


class NeuronModel:
    """What the simulator asks of a kind of neuron. `snn_jax.Neuron` makes one from a step."""

    variables = 1  # how many a step reads and writes, for the count of operations

    def at_rest(self, cell: Cell, shape: Shape) -> Any:
        """The state of a layer [batch, ...] before its first step, with a `LayerState`'s fields."""
        raise NotImplementedError

    def integrate(
        self, cell: Cell, state: Any, currents: Array, surrogate: Surrogate
    ) -> tuple[Any, Array, Array]:
        """The state after `currents` [steps, batch, ...], and each step's spikes and potentials."""
        raise NotImplementedError

    def parameters(self, key: Array, shape: Shape) -> Any:
        """Draw the neuron's own parameters for a layer of this shape. The paper's has none."""
        return {}

    def synapses_per_spike(self, shape: Shape) -> int:
        """How many synapses of the neuron's own a spike reaches. The paper's has none."""
        return 0


@dataclass(frozen=True)
class LIF(NeuronModel):
    """The paper's neuron: `lif_step` under a scan."""

    def at_rest(self, cell: Cell, shape: Shape) -> LayerState:
        neuron = lif_at_rest(shape, cell.initial_potential * cell.threshold)
        return LayerState(neuron, spike_count=jnp.zeros(shape))

    def integrate(
        self, cell: Cell, state: LayerState, currents: Array, surrogate: Surrogate
    ) -> tuple[LayerState, Array, Array]:
        def step(state: LayerState, current: Array) -> tuple[LayerState, tuple[Array, Array]]:
            neuron, spikes = lif_step(state.neuron, current, cell.threshold, cell.leak, surrogate)
            return LayerState(neuron, state.spike_count + spikes), (spikes, neuron.potential)

        state, (spikes, potentials) = scan_neurons(step, state, currents)
        return state, spikes, potentials


def scan_neurons(step: Callable, state: Any, inputs: Any, reverse: bool = False) -> tuple[Any, Any]:
    """`lax.scan`, unrolled on an accelerator, where each turn of a loop launches a kernel."""
    if jax.default_backend() == "cpu":
        return lax.scan(step, state, inputs, reverse=reverse)
    return lax.scan(step, state, inputs, reverse=reverse, unroll=UNROLLED)
