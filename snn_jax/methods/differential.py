"""The differential code: a signal is sent once, and after that only its changes.

Under a rate code the network carries each step's sample of a signal. Here it carries the signal's
present value, which is the running sum of its changes. So the input and the biases count once, and
any function between two layers sees the sum so far and passes on its new result. Only the neurons
see changes:

    current[t] = a[t] − a[t−1]            sent[t] = sent[t−1] + δ · spike[t]
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from snn_jax.core.simulation import Block, State, Trial
from snn_jax.methods.variants import Activate, intercepted


class Sums(NamedTuple):
    """What a layer of neurons has taken in and sent so far, [batch, ...]."""

    received: Array
    sent: Array


def changes(last: Array, values: Array) -> Array:
    """Each step's value, [steps, batch, ...], less the one before it."""
    return jnp.diff(values, axis=0, prepend=last[None])


def running_sums(start: Array, x: Array) -> Array:
    """A scan adds in order, so a step without a spike leaves a sum exactly as it was."""
    return lax.scan(lambda total, x: (total + x,) * 2, start, x)[1]


def with_differential_code(inner: Trial, baselines: Sequence[Array]) -> Trial:
    """Each layer's first current is a change from its baseline. The logits are s·U, not s·U/T."""

    def advance(trial: Trial, state: State, steps: int) -> tuple[State, Block]:
        sums = list(state.extra["sums"])

        def at_layer(layer: int, activations: Array, activate: Activate) -> Array:
            spikes = activate(changes(sums[layer].received, activations))
            sent = running_sums(sums[layer].sent, spikes)
            sums[layer] = Sums(activations[-1], sent[-1])
            return sent

        trial = intercepted(trial, steps, at_layer, partial(changes, state.readout))
        state, block = inner.advance(trial, state, steps)
        return state._replace(extra=state.extra | {"sums": sums}), block

    sums = []
    for baseline, layer in zip(baselines, inner.rest.layers, strict=True):
        start = jnp.broadcast_to(baseline, layer.spike_count.shape)
        sums.append(Sums(start, start))
    rest = inner.rest._replace(extra=inner.rest.extra | {"sums": sums})
    logit_scale = inner.logit_scale * inner.timesteps
    return inner._replace(advance=advance, rest=rest, logit_scale=logit_scale)
