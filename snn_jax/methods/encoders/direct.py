"""Direct input: the values themselves, at every step."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from snn_jax.methods.encoders.base import Encoder


@dataclass(frozen=True)
class Direct(Encoder):
    """The first layer multiplies real numbers, once, and its neurons do the encoding."""

    constant = True

    def __call__(self, key: Array, x: Array, t: Array) -> Array:
        return x

    def spike_rate(self, key: Array, x: Array, t: Array) -> Array:
        """It sends no spikes, so `Evaluation` reports what Poisson input would send."""
        return jnp.minimum(jnp.abs(x), 1.0)

    def integer_scale(self, largest: float | None) -> float | None:
        """The input then has 8 bits."""
        return largest and 127 / largest
