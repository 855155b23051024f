"""How pixels become the first layer's input."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

ENCODINGS = ("poisson", "direct")


def input_rates(pixels: Float[Array, "*shape"], gain: float = 1.0) -> Float[Array, "*shape"]:
    """min(1, g·|p|): each pixel's chance of a spike in a step."""
    return jnp.minimum(gain * jnp.abs(pixels), 1.0)


def poisson(
    key: PRNGKeyArray, pixels: Float[Array, "*shape"], steps: Int[Array, " T"], gain: float = 1.0
) -> Float[Array, "T *shape"]:
    """x[t] = sign(p)·[uniform() < g·|p|] / g, for pixels p in [−1, 1]. The paper has g = 1.

    A gain g > 1 sends more and smaller spikes, so it lowers the noise, but clips p at ±1/g.
    Step t draws from `key` and t alone, so the train is the same however `steps` is cut up.
    """

    def draw(step: Array) -> Array:
        noise = jax.random.uniform(jax.random.fold_in(key, step), pixels.shape)
        return jnp.sign(pixels) / gain * (noise < input_rates(pixels, gain))

    return jax.vmap(draw)(steps)


def poisson_mean(key: PRNGKeyArray, pixels: Float[Array, "*shape"], steps: int) -> Array:
    """The mean of `steps` steps of `poisson`, as a Gaussian: p + N(0, |p|·(1 − |p|) / steps)."""
    variance = jnp.maximum(jnp.abs(pixels) - pixels**2, 0.0) / steps
    return pixels + jnp.sqrt(variance) * jax.random.normal(key, pixels.shape)
