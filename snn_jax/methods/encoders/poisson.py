"""Rate coding by Poisson spikes, which the paper uses."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from snn_jax.core.encoders import poisson
from snn_jax.kinds import AT_LEAST_ONE
from snn_jax.methods.encoders.base import Encoder


@dataclass(frozen=True)
class Poisson(Encoder):
    """sign(x)·[uniform() < g·|x|] / g, for x in [−1, 1]. The paper has the gain g = 1.

    A gain above 1 sends more and smaller spikes, so it lowers the noise, but clips x at ±1/g.
    The gradient in x passes straight through the draw.
    """

    gain: float = 1.0
    spikes = True
    largest_input = 1.0

    def __post_init__(self) -> None:
        AT_LEAST_ONE.check("snn.input_gain", self.gain)

    def __call__(self, key: Array, x: Array, t: Array) -> Array:
        spikes = lax.stop_gradient(poisson(key, self.gain * x, t)) / self.gain
        return spikes + (x - lax.stop_gradient(x))

    def spike_rate(self, key: Array, x: Array, t: Array) -> Array:
        return jnp.minimum(self.gain * jnp.abs(x), 1.0)

    def mean(self, key: Array, x: Array, steps: int) -> Array:
        clipped = jnp.clip(x, -1 / self.gain, 1 / self.gain)
        return lax.stop_gradient(clipped) + (x - lax.stop_gradient(x))

    def integer_scale(self, largest: float | None) -> float:
        return float(self.gain)


def poisson_mean(key: PRNGKeyArray, x: Float[Array, "*shape"], steps: int) -> Array:
    """The mean of `steps` steps of spikes, as a Gaussian: x + N(0, |x|·(1 − |x|) / steps)."""
    variance = jnp.maximum(jnp.abs(x) - x**2, 0.0) / steps
    return x + jnp.sqrt(variance) * jax.random.normal(key, x.shape)
