"""Sequences that end at different steps, in one batch.

Past its end an example sends and counts no spikes, and its readout stays as it was. So the padding
changes no answer, no gradient and no count.
"""

import jax.numpy as jnp
from jax import Array

from snn_jax.core.simulation import Block, State, Trial
from snn_jax.methods.neurons.base import count_spikes
from snn_jax.methods.variants import Activate, intercepted


def with_ends(inner: Trial, ends: Array) -> Trial:
    """Each example takes only as many steps as `ends` [batch] says."""

    def advance(trial: Trial, state: State, steps: int) -> tuple[State, Block]:
        steps_left = jnp.clip(ends - state.time, 0, steps)
        goes_on = jnp.arange(steps)[:, None] < steps_left

        def until_end(x: Array, afterwards: Array | float = 0.0) -> Array:
            return jnp.where(jnp.expand_dims(goes_on, range(2, x.ndim)), x, afterwards)

        def at_layer(number: int, currents: Array, activate: Activate) -> Array:
            return until_end(activate(currents))

        after, block = inner.advance(intercepted(trial, steps, at_layer), state, steps)
        spikes = list(map(until_end, block.spikes))
        layers = tuple(
            layer._replace(spike_count=before.spike_count + count_spikes(fired).sum(0))
            for layer, before, fired in zip(after.layers, state.layers, spikes, strict=True)
        )
        so_far = jnp.concatenate([state.readout[None], block.readouts])
        last = so_far[steps_left, jnp.arange(len(ends))]
        readouts = until_end(block.readouts, afterwards=last)
        after = after._replace(layers=layers, readout=last)
        return after, block._replace(spikes=spikes, readouts=readouts)

    return inner._replace(advance=advance)
