"""How pixels become the first layer's input."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

ENCODINGS = ("poisson", "direct")


def poisson(
    key: PRNGKeyArray, pixels: Float[Array, "*shape"], steps: Int[Array, " T"]
) -> Float[Array, "T *shape"]:
    """x[t] = sign(p)·[uniform() < |p|], for pixels p in [−1, 1].

    Step t draws from `key` and t alone, so the train is the same however `steps` is cut up.
    """

    def draw(step: Array) -> Array:
        noise = jax.random.uniform(jax.random.fold_in(key, step), pixels.shape)
        return jnp.sign(pixels) * (noise < jnp.abs(pixels))

    return jax.vmap(draw)(steps)


def poisson_mean(key: PRNGKeyArray, pixels: Float[Array, "*shape"], steps: int) -> Array:
    """The mean of `steps` steps of `poisson`, as a Gaussian: p + N(0, |p|·(1 − |p|) / steps)."""
    variance = jnp.maximum(jnp.abs(pixels) - pixels**2, 0.0) / steps
    return pixels + jnp.sqrt(variance) * jax.random.normal(key, pixels.shape)
