"""The paper's neuron over a whole block of steps, with its gradient written out by hand.

This is the core's `lif_step` made fast, and the tests hold it to that. A block's spikes are the
bits of one word per neuron. STDB's backward pass needs nothing else, so it repeats no convolution.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from snn_jax.core.neurons import LIF, Cell, LayerState, LIFState, scan_neurons
from snn_jax.core.surrogates import Surrogate
from snn_jax.fast import bits
from snn_jax.fast.stored_bits import STORED
from snn_jax.methods.surrogates import Gated


@dataclass(frozen=True)
class Fused(LIF):
    """`LIF`, with the same state, spikes and gradient, for blocks of up to 32 steps."""

    @partial(jax.jit, static_argnums=(0, 4))  # Layers of one shape are then traced only once.
    def integrate(
        self, cell: Cell, state: LayerState, currents: Array, surrogate: Surrogate
    ) -> tuple[LayerState, Array, Array]:
        before = state.neuron
        charge = cell.leak * before.potential - cell.threshold * before.spikes
        drive = Drive(charge, currents, cell.threshold, cell.leak)
        after, count, spikes = _fire(drive, before.dt, surrogate)
        potentials = _integrate(lax.stop_gradient(drive)).potentials
        return LayerState(after, state.spike_count + count), spikes, potentials


class Drive(NamedTuple):
    charge: Array  # after leak and reset: the first potential, less its current
    currents: Array  # [steps, ...]
    threshold: Array
    leak: Array


class Integrated(NamedTuple):
    last_potential: Array
    fired: bits.Word  # the steps at which u > θ
    saturated: bits.Word  # those at which u ≥ 2θ
    potentials: Array  # [steps, ...]


def _integrate(drive: Drive) -> Integrated:
    """Eq. 2 and 3 over the block, with no gradient."""
    last = len(drive.currents) - 1

    def step(carry: tuple, inputs: tuple) -> tuple[tuple, Array]:
        (charge, fired, saturated), (t, current) = carry, inputs
        potential = charge + current
        fires = potential > drive.threshold
        fired = bits.set_bit(fired, t, fires)
        saturated = bits.set_bit(saturated, t, potential >= 2 * drive.threshold)
        charge = drive.leak * potential - jnp.where(fires, drive.threshold, 0.0)
        return (jnp.where(t == last, potential, charge), fired, saturated), potential

    never = jnp.zeros_like(drive.charge, jnp.uint32)
    steps = jnp.arange(last + 1), drive.currents
    (potential, fired, saturated), each = scan_neurons(step, (drive.charge, never, never), steps)
    return Integrated(potential, fired, saturated, potentials=each)


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def _fire(drive: Drive, dt: Array, surrogate: Surrogate) -> tuple[LIFState, Array, Array]:
    """The state after the block, each neuron's number of spikes in it, and the spikes."""
    return _forward(drive, dt, surrogate)[0]


def _forward(drive: Drive, dt: Array, surrogate: Surrogate) -> tuple[tuple, tuple]:
    potential, fired, saturated, _ = _integrate(drive)
    # The output and the residuals both come from the tagged words, so that a backward pass that
    # has those words needs no currents.
    fired, saturated = checkpoint_name((fired, saturated), STORED)
    last = len(drive.currents) - 1
    last_spikes = bits.get_bit(fired, jnp.array(last)).astype(jnp.float32)
    after = LIFState(potential, last_spikes, dt=_since_spike(fired, last, dt))
    count = lax.population_count(fired).astype(jnp.float32)
    spikes = bits.unpack(fired, last + 1).astype(jnp.float32)
    return (after, count, spikes), (drive, dt, fired, saturated)


def _backward(surrogate: Surrogate, residuals: tuple, cotangents: tuple) -> tuple[Drive, None]:
    """∂L/∂u[t] = λ·∂L/∂u[t+1] + (∂L/∂o[t] − θ·∂L/∂u[t+1])·surrogate(z, Δt)/θ.

    The term in θ is the gradient through the reset. A name that begins with d_ is the gradient of
    the loss in that value.
    """
    drive, dt, fired, saturated = residuals
    charge, currents, threshold, leak = drive
    d_after, d_count, d_spikes = cotangents
    last = len(currents) - 1
    # Dead code, which the compiler removes, unless the surrogate reads z or θ or λ is learned.
    forward = _integrate(drive)

    def slope_at(t: Array, potential: Array) -> Array:
        z = (potential - threshold) / threshold
        if isinstance(surrogate, Gated):  # Its bits spare the gate a look at z.
            slope = surrogate.surrogate(z, _since_spike(fired, t, dt))
            return jnp.where(bits.get_bit(saturated, t), 0.0, slope)
        return surrogate(z, _since_spike(fired, t, dt))

    def step(carry: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], None]:
        # To save a block of memory, ∂L/∂I[t] takes the place of ∂L/∂o[t] in d_block.
        (d_next, d_block), (t, potential) = carry, inputs
        # The last step's leak and reset belong to the next block.
        d_kept = jnp.where(t == last, d_next, leak * d_next)
        d_reset = jnp.where(t == last, -d_after.spikes / threshold, d_next)
        d_spike = d_block[t] + d_count
        d_potential = d_kept + (d_spike / threshold - d_reset) * slope_at(t, potential)
        return (d_potential, lax.dynamic_update_index_in_dim(d_block, d_potential, t, 0)), None

    steps = jnp.arange(last + 1), forward.potentials
    (d_charge, d_currents), _ = scan_neurons(step, (d_after.potential, d_spikes), steps, True)

    # Scaling θ, the charge and the currents together changes no spike. That fixes ∂L/∂θ.
    d_scaling = forward.last_potential * d_after.potential - charge * d_charge
    d_threshold = (d_scaling - (currents * d_currents).sum(0)) / threshold
    d_leak = (forward.potentials[:-1] * d_currents[1:]).sum(0)
    return Drive(d_charge, d_currents, _sum_to(threshold, d_threshold), _sum_to(leak, d_leak)), None


_fire.defvjp(_forward, _backward)


def _since_spike(fired: bits.Word, t: Array | int, dt_before: Array) -> Array:
    """Δt at step t of a block."""
    return t - bits.latest(fired, t, otherwise=-1 - dt_before)


def _sum_to(shared: Array, by_neuron: Array) -> Array:
    """The gradient of a value that neurons share, from each neuron's part."""
    return jax.vjp(lambda x: jnp.broadcast_to(x, by_neuron.shape), shared)[1](by_neuron)[0]
