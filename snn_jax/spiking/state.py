"""What a layer of neurons is given, and what it carries from step to step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from snn_jax.kinds import MAX_TIMESTEPS

NEVER = -1000  # the last-spike time of a neuron that has not fired yet (Algorithm 2)


class Cell(NamedTuple):
    """The parameters of one layer of neurons, as a `Neuron` sees them.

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
    """A layer between two steps. The simulator keeps all but the neuron's own state."""

    neuron: Any  # as `Neuron.init` and `Neuron.step` give it, with a batch axis in front
    last_spike: Int[Array, "*neurons"]  # counted from the next step, so negative
    spike_count: Float[Array, "*neurons"]  # so far, of either sign


def before_first_spike(neuron: Any, shape: tuple[int, ...]) -> LayerState:
    return LayerState(neuron, jnp.full(shape, NEVER, jnp.int16), jnp.zeros(shape))


def steps_later(last_spike: Array, steps: Any) -> Array:
    """The same spike times, counted from `steps` later. They stop before 16 bits overflow."""
    earlier = last_spike.astype(jnp.int32) - steps
    return jnp.maximum(earlier, NEVER - MAX_TIMESTEPS).astype(jnp.int16)
