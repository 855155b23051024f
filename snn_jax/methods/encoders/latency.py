"""Latency coding, or time to first spike."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from snn_jax.kinds import COUNT
from snn_jax.methods.encoders.base import Encoder


@dataclass(frozen=True)
class Latency(Encoder):
    """Each input fires at most once, and the sooner the larger it is:

        sign(x)·[t = round((1 − |x|)·steps)]

    Its mean is not x, so the converted network is only a start for fine-tuning. The gradient in x
    passes straight through to the step of the spike.
    """

    steps: int
    spikes = True
    largest_input = 1.0

    def __post_init__(self) -> None:
        COUNT.check("steps", self.steps)

    def __call__(self, key: Array, x: Array, t: Array) -> Array:
        spike_time = jnp.round((1 - jnp.minimum(jnp.abs(x), 1)) * self.steps)
        fires = (t == spike_time) & (t < self.steps)
        return fires * (jnp.sign(x) + (x - lax.stop_gradient(x)))

    def integer_scale(self, largest: float | None) -> float:
        return 1.0
