"""Run a whole network over time (Algorithm 3), a block of steps at once.

Inside a block the network runs layer by layer with time folded into the batch, so convolutions
are large, and only the cheap neuron update goes step by step.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from snn_jax.models.layers import Forward
from snn_jax.spiking import neurons
from snn_jax.spiking.surrogates import Surrogate

Inputs = Callable[[Int[Array, " block"]], Float[Array, "block batch ..."]]


class Cell(NamedTuple):
    """What sets one layer of neurons apart. Each array broadcasts against [batch, ...]."""

    threshold: Array
    leak: Array
    spike_weight: Array  # what a spike is worth to the next layer


class Carry(NamedTuple):
    layers: tuple[neurons.State, ...]
    readout: Float[Array, "batch classes"]  # U of Eq. 4


def at_rest(batch: int, shapes: Sequence[tuple[int, ...]], classes: int) -> Carry:
    """Algorithm 2."""
    layers = tuple(neurons.resting_state((batch, *shape)) for shape in shapes)
    return Carry(layers, jnp.zeros((batch, classes)))


def fold(x: Float[Array, "block batch ..."]) -> Float[Array, "block*batch ..."]:
    return x.reshape(-1, *x.shape[2:])


def unfold(x: Float[Array, "rows ..."], block: int, batch: int) -> Float[Array, "block batch ..."]:
    """Undo `fold`. What was computed once for a constant input is repeated for every step."""
    x = x.reshape(-1, batch, *x.shape[1:])
    return jnp.broadcast_to(x, (block, *x.shape[1:]))


def first_step(layer: int, layers: int, settling: int) -> int:
    """When a layer begins to take in its current. The readout counts as the layer after the last.

    A layer's first spikes are a poor estimate of its rates, and the next would keep their error.

    >>> [first_step(layer, layers=4, settling=6) for layer in range(5)]
    [0, 1, 3, 4, 6]
    """
    return settling * layer // layers


def _only_at(steps: Array, x: Float[Array, "block ..."]) -> Float[Array, "block ..."]:
    return jnp.where(steps.reshape(-1, *[1] * (x.ndim - 1)), x, 0.0)


def unroll(
    forward: Forward,
    inputs: Inputs,
    cells: Sequence[Cell],
    carry: Carry,
    steps: int,
    start: Array | int = 0,
    stop: Array | int = neurons.MAX_TIMESTEPS,
    surrogate: Surrogate = neurons.STDB,
    gate: bool = False,
    longest_block: int = neurons.MAX_BLOCK,
    settling: int = 0,
) -> tuple[Carry, Int[Array, "steps batch"]]:
    """Simulate `steps` steps from `start`, or up to `stop` if that comes first.

    `inputs` gives the input at the steps that it is asked for, or a single step if the input is
    constant. Returns the new carry and the class that leads the readout after each step.
    """
    blocks, block = neurons.split_steps(steps, longest_block)
    stop = jnp.minimum(stop, start + steps)
    batch = len(carry.readout)
    # Under jit, layers of one shape are traced and differentiated once.
    spike = jax.jit(partial(neurons.spike, surrogate=surrogate, gate=gate))

    def advance(carry: Carry, first: Array) -> tuple[Carry, Array]:
        live = jnp.clip(stop - first, 0, block)
        now = first + jnp.arange(block)
        x = fold(inputs(now))
        states: list[neurons.State] = []

        def heard(currents: Array) -> Array:
            currents = unfold(currents, block, batch)
            if wait := first_step(len(states), len(cells), settling):
                return _only_at(now >= wait, currents)
            return currents

        def activate(currents: Array, dropout: float = 0.0) -> Array:
            state, cell = carry.layers[len(states)], cells[len(states)]
            state, spikes = spike(state, heard(currents), cell.threshold, cell.leak, live)
            states.append(state)
            # Broadcast in full, it would be kept outside the scan, as large as a block of spikes.
            weight = lax.broadcast_to_rank(cell.spike_weight, spikes.ndim)
            return fold(spikes * weight).astype(x.dtype)

        currents = _only_at(now < stop, heard(forward(x, activate)))
        leaders = jnp.argmax(carry.readout[None] + jnp.cumsum(currents, 0), -1)
        return Carry(tuple(states), carry.readout + currents.sum(0)), leaders

    keep_bits = jax.checkpoint_policies.save_only_these_names(neurons.STORED)
    advance = jax.checkpoint(advance, policy=keep_bits, prevent_cse=False)
    carry, leaders = lax.scan(advance, carry, start + block * jnp.arange(blocks))
    return carry, fold(leaders)[:steps]
