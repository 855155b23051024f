"""Any neuron over a block of steps, with the gradient from autodiff of its `step`.

The forward pass keeps only what each call of `fire` decided, as bits. The backward pass replays the
block on those decisions and differentiates the replay, so it stores no state of the steps between.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from snn_jax.core.surrogates import Surrogate
from snn_jax.fast import bits
from snn_jax.spiking.state import Cell, LayerState, steps_later

Step = Callable[..., tuple[Any, Array]]  # a `Neuron.step`


class Decision(NamedTuple):
    """What one call of `fire(z)` found: at one step, or for a whole block as words of bits."""

    fired: Array  # z > 0
    saturated: Array  # z ≥ 1, which for z = u/θ − 1 is u ≥ 2θ


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def spike(surrogate: Surrogate, gate: bool, z: Array, decision: Decision, dt: Array) -> Array:
    """The spike o = [z > 0], as it was decided, with ∂o/∂z = surrogate(z, Δt)."""
    return decision.fired.astype(z.dtype)


def _spike_forward(
    surrogate: Surrogate, gate: bool, z: Array, decision: Decision, dt: Array
) -> tuple[Array, Array]:
    slope = surrogate(z, dt)
    if gate:
        slope = jnp.where(decision.saturated, 0.0, slope)
    return decision.fired.astype(z.dtype), slope


spike.defvjp(_spike_forward, lambda surrogate, gate, slope, d_spike: (slope * d_spike, None, None))


@partial(jax.custom_vjp, nondiff_argnums=(0, 1, 2))
def integrate(
    step: Step,
    surrogate: Surrogate,
    gate: bool,
    cell: Cell,
    state: LayerState,
    currents: Array,
    valid_steps: Array,
) -> tuple[LayerState, Array]:
    """Advance a layer by one block of currents [block, batch, ...]: its state, and its spikes."""
    state, spikes, _ = _run(step, cell, state, currents, valid_steps, watch=_decide)
    return state, spikes


def _integrate_forward(
    step: Step,
    surrogate: Surrogate,
    gate: bool,
    cell: Cell,
    state: LayerState,
    currents: Array,
    valid_steps: Array,
) -> tuple[tuple[LayerState, Array], tuple]:
    next_state, _, decisions = _run(step, cell, state, currents, valid_steps, watch=_decide)
    decisions = checkpoint_name(jax.tree.map(bits.pack, decisions), bits.STORED)
    # Spikes that follow from the stored bits need no currents, so the backward pass repeats no
    # convolution to get them. The compiler drops the rest of this replay.
    _, spikes = _replay(step, surrogate, gate, decisions, valid_steps, cell, state, currents)
    return (next_state, spikes), (decisions, valid_steps, cell, state, currents)


def _integrate_backward(
    step: Step, surrogate: Surrogate, gate: bool, residuals: tuple, cotangents: tuple
) -> tuple:
    decisions, valid_steps, cell, state, currents = residuals
    replay = partial(_replay, step, surrogate, gate, decisions, valid_steps)
    _, backward = jax.vjp(replay, cell, state, currents)
    return *backward(cotangents), None


integrate.defvjp(_integrate_forward, _integrate_backward)


def potentials(
    step: Step, cell: Cell, state: LayerState, currents: Array, valid_steps: Array
) -> Array:
    """θ·(z + 1) for the first `fire(z)` of each step, [block, batch, ...]."""
    _, _, margins = _run(step, cell, state, currents, valid_steps, watch=lambda z: z)
    return (margins[0] + 1) * lax.broadcast_to_rank(cell.threshold, currents.ndim)


def _decide(z: Array) -> Decision:
    return Decision(fired=z > 0, saturated=z >= 1)


def _run(
    step: Step, cell: Cell, state: LayerState, currents: Array, valid_steps: Array, watch: Callable
) -> tuple[LayerState, Array, list]:
    """The block's last state and spikes, and `watch(z)` of each call of `fire` at each step."""

    def step_example(t: Array, state: LayerState, current: Array, _: None) -> tuple:
        seen = []

        def fire(z: Array) -> Array:
            seen.append(watch(z))
            return (z > 0).astype(z.dtype)

        return *step(cell, state.neuron, current, fire), seen

    return _scan(step_example, state, currents, valid_steps)


def _replay(
    step: Step,
    surrogate: Surrogate,
    gate: bool,
    decisions: list[Decision],
    valid_steps: Array,
    cell: Cell,
    state: LayerState,
    currents: Array,
) -> tuple[LayerState, Array]:
    """`_run` again, where `fire` repeats the stored `decisions` and has the surrogate's slope."""

    def step_example(t: Array, state: LayerState, current: Array, words: list[Decision]) -> tuple:
        remaining = iter(words)

        def fire(z: Array) -> Array:
            decision = Decision(*(bits.get_bit(word, t) for word in next(remaining)))
            dt = jnp.where(decision.fired, 0, t - state.last_spike)
            return spike(surrogate, gate, z, decision, dt.astype(jnp.float32))

        return *step(cell, state.neuron, current, fire), []

    state, spikes, _ = _scan(step_example, state, currents, valid_steps, decisions)
    return state, spikes


def _scan(
    step_example: Callable,
    state: LayerState,
    currents: Array,
    valid_steps: Array,
    given: Any = None,
) -> tuple[LayerState, Array, list]:
    """Scan a step over the block and map it over the batch, keeping spike times and counts."""
    step_batch = jax.vmap(step_example, in_axes=(None, 0, 0, 0))

    def step(state: LayerState, inputs: tuple[Array, Array]) -> tuple[LayerState, tuple]:
        t, current = inputs
        neuron, spikes, seen = step_batch(t, state, current, given)
        is_valid = t < valid_steps
        spikes = jnp.where(is_valid, spikes, 0).astype(current.dtype)
        next_state = LayerState(
            neuron=jax.tree.map(partial(jnp.where, is_valid), neuron, state.neuron),
            last_spike=jnp.where(spikes > 0, t.astype(jnp.int16), state.last_spike),
            spike_count=state.spike_count + _count(spikes),
        )
        return next_state, (spikes, seen)

    state, (spikes, seen) = lax.scan(step, state, (jnp.arange(len(currents)), currents))
    return state._replace(last_spike=steps_later(state.last_spike, valid_steps)), spikes, seen


def _count(spikes: Array) -> Array:
    """1 for a spike of any size or sign. It has the spike's gradient, for a penalty on spikes."""
    return (spikes != 0) + (spikes - lax.stop_gradient(spikes))
