"""The paper's neuron over a whole block of steps, with its gradient written out by hand.

This is `Binary.step` and `Signed.step` made fast. A block's spikes are kept as the bits of one word
per neuron, and STDB's backward pass needs nothing else.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from snn_jax.core.surrogates import Surrogate
from snn_jax.fast import bits
from snn_jax.spiking.state import LayerState, steps_later


class Membrane(NamedTuple):
    """The state of leaky integrate-and-fire neurons."""

    charge: Array  # after leak and reset: the next potential, less its current
    net_count: Any = None  # signed neurons only: the sum of their spikes, as int16


class Events(NamedTuple):
    """For each neuron, the steps of a block at which it…"""

    fired: bits.Word  # had u > θ
    saturated: bits.Word  # had u ≥ 2θ
    retracted: bits.Word | None  # fired −1


class Integrated(NamedTuple):
    charge: Array  # after the block
    events: Events
    potentials: Array  # u[t] before the reset, [block, ...]


def lif_step(
    charge: Float[Array, "*neurons"],
    current: Float[Array, "*neurons"],
    threshold: Array,
    leak: Array,
    reset: str = "subtract",
) -> tuple[Float[Array, "*neurons"], Float[Array, "*neurons"], Bool[Array, "*neurons"]]:
    """One step of Eq. 2 and 3, with no gradient. Returns the next charge, u[t] and o[t]."""
    potential = charge + current
    fired = potential > threshold
    if reset == "zero":
        return jnp.where(fired, 0.0, leak * potential), potential, fired
    return leak * potential - jnp.where(fired, threshold, 0.0), potential, fired


def integrate(
    membrane: Membrane,
    currents: Array,
    threshold: Array,
    leak: Array,
    valid_steps: ArrayLike,
    reset: str,
) -> Integrated:
    """Scan `lif_step` over a block, whose steps from `valid_steps` on change nothing."""

    def step(carry: tuple[Membrane, Events], inputs: tuple) -> tuple[tuple, Array]:
        (charge, net_count), events = carry
        t, current = inputs
        is_valid = t < valid_steps
        next_charge, potential, fired = lif_step(charge, current, threshold, leak, reset)
        retracted = events.retracted
        if retracted is not None:
            retracts = (potential < 0) & (net_count > 0) & is_valid
            next_charge += jnp.where(retracts, threshold, 0.0)
            net_count = net_count + fired - retracts
            retracted = bits.set_bit(retracted, t, retracts)
        events = Events(
            fired=bits.set_bit(events.fired, t, fired & is_valid),
            saturated=bits.set_bit(events.saturated, t, potential >= 2 * threshold),
            retracted=retracted,
        )
        charge = jnp.where(is_valid, next_charge, charge)
        return (Membrane(charge, net_count), events), potential

    never = jnp.zeros_like(membrane.charge, jnp.uint32)
    no_events = Events(never, never, None if membrane.net_count is None else never)
    steps = jnp.arange(len(currents))
    (membrane, events), potentials = lax.scan(step, (membrane, no_events), (steps, currents))
    return Integrated(membrane.charge, events, potentials)


@partial(jax.custom_vjp, nondiff_argnums=(5, 6, 7))
def spike(
    state: LayerState,
    currents: Float[Array, "block *neurons"],
    threshold: Array,
    leak: Array,
    valid_steps: ArrayLike,
    surrogate: Surrogate,
    gate: bool,
    reset: str = "subtract",
) -> tuple[LayerState, Float[Array, "block *neurons"]]:
    """Advance a layer by one block. Returns its new state and its spikes.

    The gradient is the surrogate's, from the last-spike times in `state`. With `gate` it is zero
    while a neuron is saturated.
    """
    return _spike_forward(state, currents, threshold, leak, valid_steps, surrogate, gate, reset)[0]


def _spike_forward(
    state: LayerState,
    currents: Array,
    threshold: Array,
    leak: Array,
    valid_steps: ArrayLike,
    surrogate: Surrogate,
    gate: bool,
    reset: str,
) -> tuple[tuple[LayerState, Array], tuple]:
    block_length = len(currents)
    charge, events, _ = integrate(state.neuron, currents, threshold, leak, valid_steps, reset)
    # The output and the residuals both come from the tagged words. A backward pass that has
    # those words needs no currents, so it repeats no convolution.
    fired, saturated, retracted = checkpoint_name(events, bits.STORED)
    spikes = bits.unpack(fired, block_length).astype(currents.dtype)
    spike_count = state.spike_count + lax.population_count(fired)
    net_count = state.neuron.net_count
    if retracted is not None:
        spikes -= bits.unpack(retracted, block_length)
        spike_count += lax.population_count(retracted)
        net_count += spikes.sum(0).astype(jnp.int16)
    last_spike = bits.latest(fired, block_length - 1, state.last_spike)
    last_spike = steps_later(last_spike, valid_steps)
    next_state = LayerState(Membrane(charge, net_count), last_spike, spike_count)
    return (next_state, spikes), (state, currents, threshold, leak, valid_steps, fired, saturated)


def _spike_backward(
    surrogate: Surrogate,
    gate: bool,
    reset: str,
    residuals: tuple,
    cotangents: tuple[LayerState, Array],
) -> tuple[LayerState, Array, Array, Array, None]:
    """∂L/∂u[t] = λ·∂L/∂u[t+1] + (∂L/∂o[t] − θ·∂L/∂u[t+1])·surrogate(z, Δt)/θ.

    The term in θ is the gradient through the reset; without it gradients explode with depth.
    A reset to zero keeps nothing of u after a spike, and jumps by λ·θ at the threshold:

    ∂L/∂u[t] = λ·(1 − o[t])·∂L/∂u[t+1] + (∂L/∂o[t] − λ·θ·∂L/∂u[t+1])·surrogate(z, Δt)/θ

    A name that begins with d_ is the gradient of the loss in that value.
    """
    state, currents, threshold, leak, valid_steps, fired, saturated = residuals
    d_state, d_spikes = cotangents
    d_last_charge = d_state.neuron.charge
    # Dead code, which the compiler removes, unless the surrogate reads z or θ or λ is learned.
    forward = integrate(state.neuron, currents, threshold, leak, valid_steps, reset)

    def step(carry: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], None]:
        # To save a block of memory, ∂L/∂I[t] takes the place of ∂L/∂o[t] in d_block.
        d_next, d_block = carry
        t, potential = inputs
        dt = t - bits.latest(fired, t, state.last_spike)
        slope = surrogate(potential / threshold - 1, dt.astype(jnp.float32))
        if gate:
            slope = jnp.where(bits.get_bit(saturated, t), 0.0, slope)
        d_spike = d_block[t] + d_state.spike_count
        if reset == "zero":
            d_kept = jnp.where(bits.get_bit(fired, t), 0.0, leak * d_next)
            d_jump = leak * d_next
        else:
            d_kept = leak * d_next
            d_jump = d_next
        d_potential = d_kept + (d_spike / threshold - d_jump) * slope
        d_potential = jnp.where(t < valid_steps, d_potential, d_next)
        d_current = jnp.where(t < valid_steps, d_potential, 0.0)
        return (d_potential, lax.dynamic_update_index_in_dim(d_block, d_current, t, 0)), None

    steps = jnp.arange(len(currents))
    (d_charge, d_currents), _ = lax.scan(
        step, (d_last_charge, d_spikes), (steps, forward.potentials), reverse=True
    )

    # Scaling θ, the charge and the currents together changes no spike. That fixes ∂L/∂θ.
    d_scaling = forward.charge * d_last_charge - state.neuron.charge * d_charge
    d_threshold = (d_scaling - (currents * d_currents).sum(0)) / threshold

    t = steps.reshape(-1, *[1] * d_charge.ndim)
    d_next = jnp.where(t + 1 == valid_steps, d_last_charge[None], jnp.roll(d_currents, -1, 0))
    leaking = forward.potentials
    if reset == "zero":
        leaking = jnp.where(bits.unpack(fired, len(currents)), 0.0, leaking)
    d_leak = jnp.where(t < valid_steps, leaking * d_next, 0.0).sum(0)

    d_state = d_state._replace(neuron=d_state.neuron._replace(charge=d_charge))
    return d_state, d_currents, _sum_to(threshold, d_threshold), _sum_to(leak, d_leak), None


def _sum_to(shared: Array, by_neuron: Array) -> Array:
    """The gradient of a value that neurons share, from each neuron's part."""
    return jax.vjp(lambda x: jnp.broadcast_to(x, by_neuron.shape), shared)[1](by_neuron)[0]


spike.defvjp(_spike_forward, _spike_backward)
