"""The differential code: a signal is sent once, and after that only its changes.

Under a rate code the network carries each step's sample of a signal. Here it carries the signal's
present value, which is the running sum of its changes. So the input and the biases count once, and
any function between two layers sees the sum so far and passes on its new result. Only the neurons
see changes:

    current[t] = a[t] − a[t−1]            sent[t] = sent[t−1] + δ · spike[t]

a[t−1] is not stored: it is what a neuron has sent, plus its potential. So the rounding of one step
is part of the next one's current, and none adds up over a long stream.
"""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from snn_jax.core.simulation import Block, State, Trial
from snn_jax.methods.variants import Activate, intercepted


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
            received = sums[layer] + state.layers[layer].neuron
            spikes = activate(changes(received, activations))
            sent = running_sums(sums[layer], spikes)
            sums[layer] = sent[-1]
            return sent

        trial = intercepted(trial, steps, at_layer, partial(changes, state.readout))
        after, block = inner.advance(trial, state, steps)
        return after._replace(extra=after.extra | {"sums": sums}), block

    pairs = zip(baselines, inner.rest.layers, strict=True)
    sums = [jnp.broadcast_to(baseline, layer.spike_count.shape) for baseline, layer in pairs]
    rest = inner.rest._replace(extra=inner.rest.extra | {"sums": sums})
    logit_scale = inner.logit_scale * inner.timesteps
    return inner._replace(advance=advance, rest=rest, logit_scale=logit_scale)
