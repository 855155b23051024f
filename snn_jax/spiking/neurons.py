"""Leaky integrate-and-fire neurons, and backpropagation through their spikes."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from snn_jax.errors import InputError
from snn_jax.kinds import choice
from snn_jax.spiking import bits, surrogates
from snn_jax.spiking.surrogates import Surrogate

NEURONS = ("binary", "signed")
RESETS = ("subtract", "zero")
NEVER = -1000  # the last-spike time of a neuron that has not fired yet (Algorithm 2)
MAX_TIMESTEPS = 30_000  # last-spike times are 16-bit
MAX_BLOCK = 25  # fits a 32-bit word, and divides every T in the paper
STORED = "spike_bits"  # tags what the backward pass keeps
STDB = surrogates.stdb()


class State(NamedTuple):
    """What a layer carries from one block of steps to the next."""

    charge: Float[Array, "*neurons"]  # after leak and reset: the next potential, less its current
    last_spike: Int[Array, "*neurons"]  # counted from the start of the next block, so negative
    spike_count: Float[Array, "*neurons"]  # so far, of either sign
    net_count: Int[Array, "*neurons"] | None = None  # signed neurons only: the sum of their spikes


class Words(NamedTuple):
    """The steps of a block at which each neuron…"""

    fired: bits.Word  # had u > v
    saturated: bits.Word  # had u ≥ 2v
    negative: bits.Word | None  # fired −1


def resting_state(shape: tuple[int, ...], signed: bool = False) -> State:
    net_count = jnp.zeros(shape, jnp.int16) if signed else None
    return State(jnp.zeros(shape), jnp.full(shape, NEVER, jnp.int16), jnp.zeros(shape), net_count)


def lif_step(
    charge: Float[Array, "*neurons"],
    current: Float[Array, "*neurons"],
    threshold: Array,
    leak: Array,
    reset: str = "subtract",
) -> tuple[Float[Array, "*neurons"], Float[Array, "*neurons"], Bool[Array, "*neurons"]]:
    """One step of Eq. 2 and 3. Returns the next charge, u[t] and o[t].

    u[t] = λ·u[t−1] − v·o[t−1] + I[t]        if the reset is `subtract`
    u[t] = λ·u[t−1]·(1 − o[t−1]) + I[t]      if it is `zero`
    o[t] = u[t] > v
    """
    potential = charge + current
    fired = potential > threshold
    if reset == "zero":
        return jnp.where(fired, 0.0, leak * potential), potential, fired
    return leak * potential - jnp.where(fired, threshold, 0.0), potential, fired


def integrate(
    state: State, currents: Array, threshold: Array, leak: Array, live: ArrayLike, reset: str
) -> tuple[Array, Words, Array]:
    """Scan `lif_step` over a block, whose steps from `live` on are padding and change nothing.

    A signed neuron also fires o[t] = −1 if u[t] < 0 while the sum of its spikes is positive. That
    takes back a spike that was sent too early (Wang et al., IJCAI 2022).
    Returns the last charge, what happened at each step as bits, and every u[t].
    """

    def step(carry: tuple, inputs: tuple) -> tuple[tuple, Array]:
        (charge, (spikes, saturated, negative), net_count), (t, current) = carry, inputs
        after, potential, fired = lif_step(charge, current, threshold, leak, reset)
        if net_count is not None:
            retracts = (potential < 0) & (net_count > 0) & (t < live)
            after += jnp.where(retracts, threshold, 0.0)
            net_count, negative = net_count + fired - retracts, bits.set_bit(negative, t, retracts)
        spikes = bits.set_bit(spikes, t, fired & (t < live))
        words = Words(spikes, bits.set_bit(saturated, t, potential >= 2 * threshold), negative)
        return (jnp.where(t < live, after, charge), words, net_count), potential

    none = jnp.zeros_like(state.charge, jnp.uint32)
    words = Words(none, none, None if state.net_count is None else none)
    inputs = jnp.arange(len(currents)), currents
    (charge, words, _), potentials = lax.scan(step, (state.charge, words, state.net_count), inputs)
    return charge, words, potentials


@partial(jax.custom_vjp, nondiff_argnums=(5, 6, 7))
def spike(
    state: State,
    currents: Float[Array, "block *neurons"],
    threshold: Array,
    leak: Array,
    live: ArrayLike,
    surrogate: Surrogate,
    gate: bool,
    reset: str = "subtract",
) -> tuple[State, Float[Array, "block *neurons"]]:
    """Advance a layer by one block. Returns its new state and its spikes.

    The gradient is the surrogate's, from the last-spike times in `state`. With `gate` it is zero
    while a neuron is saturated, since more drive could not make that neuron fire more.
    Negative spikes have no gradient of their own.
    """
    return _spike_forward(state, currents, threshold, leak, live, surrogate, gate, reset)[0]


def _spike_forward(
    state: State,
    currents: Array,
    threshold: Array,
    leak: Array,
    live: ArrayLike,
    surrogate: Surrogate,
    gate: bool,
    reset: str,
) -> tuple[tuple[State, Array], tuple]:
    charge, words, _ = integrate(state, currents, threshold, leak, live, reset)
    # The output and the residuals both come from the tagged words. A backward pass that has
    # those words needs no currents, so it repeats no convolution.
    fired, saturated, negative = checkpoint_name(words, STORED)
    last_spike = bits.latest(fired, len(currents) - 1, state.last_spike) - live
    count = state.spike_count + lax.population_count(fired)
    spikes = bits.unpack(fired, len(currents)).astype(currents.dtype)
    net_count = state.net_count
    if net_count is not None:
        count += lax.population_count(negative)
        spikes -= bits.unpack(negative, len(currents))
        net_count += spikes.sum(0).astype(jnp.int16)
    residuals = state, currents, threshold, leak, live, fired, saturated
    return (State(charge, last_spike.astype(jnp.int16), count, net_count), spikes), residuals


def _spike_backward(
    surrogate: Surrogate, gate: bool, reset: str, residuals: tuple, cotangents: tuple[State, Array]
) -> tuple[State, Array, Array, Array, None]:
    """∂L/∂u[t] = λ·∂L/∂u[t+1] + (∂L/∂o[t] − v·∂L/∂u[t+1])·surrogate(z, Δt)/v.

    The term in v is the gradient through the reset; without it gradients explode with depth.
    A reset to zero keeps nothing of u after a spike, and jumps by λ·v at the threshold:

    ∂L/∂u[t] = λ·(1 − o[t])·∂L/∂u[t+1] + (∂L/∂o[t] − λ·v·∂L/∂u[t+1])·surrogate(z, Δt)/v

    With u in place of that v, STDB's gradient would grow at each step of a negative potential.
    """
    state, currents, threshold, leak, live, fired, saturated = residuals
    d_state, d_spikes = cotangents
    # Dead code, which the compiler removes, unless the surrogate reads z or v or λ is learned.
    charge, *_, potentials = integrate(state, currents, threshold, leak, live, reset)

    def step(carry: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], None]:
        # To save a block of memory, ∂L/∂I[t] takes the place of ∂L/∂o[t].
        (d_next, d_block), (t, potential) = carry, inputs
        dt = t - bits.latest(fired, t, state.last_spike)
        slope = surrogate(potential / threshold - 1, dt.astype(jnp.float32))
        if gate:
            slope = jnp.where(bits.get_bit(saturated, t), 0.0, slope)
        d_spike = d_block[t] + d_state.spike_count
        d_kept, d_jump = leak * d_next, d_next
        if reset == "zero":
            d_kept, d_jump = jnp.where(bits.get_bit(fired, t), 0.0, d_kept), d_kept
        d_potential = d_kept + (d_spike / threshold - d_jump) * slope
        d_potential = jnp.where(t < live, d_potential, d_next)
        d_current = jnp.where(t < live, d_potential, 0.0)
        return (d_potential, lax.dynamic_update_index_in_dim(d_block, d_current, t, 0)), None

    inputs = jnp.arange(len(currents)), potentials
    (d_charge, d_currents), _ = lax.scan(step, (d_state.charge, d_spikes), inputs, reverse=True)
    # Scaling v, the charge and the currents together changes no spike. That fixes ∂L/∂v.
    d_scaling = charge * d_state.charge - state.charge * d_charge - (currents * d_currents).sum(0)
    t = jnp.arange(len(currents)).reshape(-1, *[1] * charge.ndim)
    d_next = jnp.where(t + 1 == live, d_state.charge[None], jnp.roll(d_currents, -1, 0))
    if reset == "zero":
        potentials = jnp.where(bits.unpack(fired, len(currents)), 0.0, potentials)
    d_leak = jnp.where(t < live, potentials * d_next, 0.0).sum(0)
    return (
        d_state._replace(charge=d_charge),
        d_currents,
        _sum_to(threshold, d_scaling / threshold),
        _sum_to(leak, d_leak),
        None,
    )


def _sum_to(shared: Array, by_neuron: Array) -> Array:
    """The gradient of a value that neurons share, from each neuron's part."""
    return jax.vjp(lambda x: jnp.broadcast_to(x, by_neuron.shape), shared)[1](by_neuron)[0]


spike.defvjp(_spike_forward, _spike_backward)


def split_steps(steps: int, longest: int = MAX_BLOCK) -> tuple[int, int]:
    """The fewest equal blocks that cover `steps`, as (how many, how long).

    >>> split_steps(100), split_steps(53)
    ((4, 25), (3, 18))
    """
    blocks = -(-steps // longest)
    return blocks, -(-steps // blocks)


def lif(
    currents: Float[ArrayLike, "T *neurons"],
    threshold: ArrayLike = 1.0,
    leak: ArrayLike = 1.0,
    surrogate: Surrogate = STDB,
    reset: str = "subtract",
) -> Float[Array, "T *neurons"]:
    """Leaky integrate-and-fire neurons that start at rest (the paper's Eq. 2 and 3).

        u[t] = λ·u[t−1] + I[t] − v·o[t−1]
        o[t] = [u[t] > v]

    The spikes are differentiable in the currents, the threshold and the leak.

    Args:
        currents: I, [T, ...].
        threshold: v, one value or one per neuron.
        leak: λ, likewise; 1 is no leak.
        surrogate: What stands in for ∂o/∂z, with z = u/v − 1.
        reset: `subtract` as above, or `zero`: u[t] = λ·u[t−1]·(1 − o[t−1]) + I[t].

    Returns:
        The spikes o, [T, ...].

    Examples:
        >>> snn_jax.lif(jnp.full(6, 0.375), threshold=1.0).tolist()
        [0.0, 0.0, 1.0, 0.0, 0.0, 1.0]
    """
    drive = jnp.asarray(currents, jnp.float32)
    steps, *shape = drive.shape or (0,)
    if not 1 <= steps <= MAX_TIMESTEPS:
        raise InputError(f"currents must have 1 to {MAX_TIMESTEPS} steps on axis 0, not {steps}.")
    if not callable(surrogate):
        raise InputError("`surrogate` must be a function, such as snn_jax.surrogates.stdb().")
    choice(RESETS).check("reset", reset)
    blocks, block = split_steps(steps)
    drive = jnp.pad(drive, [(0, blocks * block - steps)] + [(0, 0)] * len(shape))
    v, decay = (jnp.broadcast_to(jnp.asarray(x, jnp.float32), shape) for x in (threshold, leak))

    def advance(state: State, currents: Array) -> tuple[State, Array]:
        return spike(state, currents, v, decay, jnp.array(block), surrogate, False, reset)

    _, spikes = lax.scan(advance, resting_state(tuple(shape)), drive.reshape(blocks, block, *shape))
    return spikes.reshape(blocks * block, *shape)[:steps]
