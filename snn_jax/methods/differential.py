"""The differential code: a signal is sent once, and after that only its changes.

Under a rate code the graph carries each step's sample of a signal. Here it carries the signal's
present value, which is the running sum of its changes. So the input and the biases count once, and
any function between two layers sees the sum so far and passes on its new result. Only the neurons
see changes:

    current[t] = a[t] − a[t−1]            sent[t] = sent[t−1] + δ · spike[t]
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


class Sums(NamedTuple):
    """What a layer of neurons has taken in and sent so far."""

    received: Float[Array, "batch ..."]
    sent: Float[Array, "batch ..."]


def changes(
    last: Float[Array, "batch ..."], values: Float[Array, "block batch ..."]
) -> Float[Array, "block batch ..."]:
    """Each step's value, less the one before it."""
    return jnp.diff(values, axis=0, prepend=last[None])


def running_sums(
    start: Float[Array, "batch ..."], x: Float[Array, "block batch ..."]
) -> Float[Array, "block batch ..."]:
    """A scan adds in order, so a step without a spike leaves a sum exactly as it was."""
    return lax.scan(lambda total, x: (total + x,) * 2, start, x)[1]
