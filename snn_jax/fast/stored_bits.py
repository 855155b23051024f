"""Spikes kept as bits, in place of all that made them: for the backward pass, and for balancing."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from snn_jax.core.neurons import Cell
from snn_jax.core.simulation import Block, State, Step, Trial, scan
from snn_jax.core.surrogates import Surrogate
from snn_jax.fast import bits
from snn_jax.graph.capacity import block_length

STORED = "spike_bits"  # tags the words that the backward pass keeps


def scan_on_bits(step: Step, state: Any, timesteps: int) -> tuple[Any, Any]:
    """An unroll whose backward pass keeps little of each block, and works the rest out again.

    It keeps the block's first state, and any spikes that a neuron has tagged as STORED.
    """
    keep_bits = jax.checkpoint_policies.save_only_these_names(STORED)
    block = block_length(timesteps)
    if block < timesteps:
        step = jax.checkpoint(step, policy=keep_bits, prevent_cse=False, static_argnums=(1,))
    return scan(step, state, timesteps, block)


class _Replay(NamedTuple):
    """A layer that fires the spikes of its words, whatever its current."""

    words: bits.Word

    def integrate(self, cell: Cell, state: Any, currents: Array, surrogate: Surrogate) -> tuple:
        spikes = bits.unpack(self.words, len(currents)).astype(jnp.float32)
        return state, spikes, jnp.zeros_like(spikes)


def with_replay(inner: Trial, recorded: Mapping[int, Array]) -> Trial:
    """The `recorded` layers fire their words [blocks, batch, ...], and need no currents.

    The compiler then drops the layers before them.
    """

    def advance(trial: Trial, state: State, steps: int) -> tuple[State, Block]:
        block = state.time // block_length(trial.timesteps)
        layers = list(trial.layers)
        for number, words in recorded.items():
            replay: Any = _Replay(words[block])
            layers[number] = layers[number]._replace(neuron=replay)
        return inner.advance(trial._replace(layers=tuple(layers)), state, steps)

    return inner._replace(advance=advance)
