"""Input spikes. An encoder is a function of (key, x, t) that gives step t of one example."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

Encode = Callable[[Array, Array, Array], Array]
Inputs = Callable[[Array], Array]  # from times [steps] to the input [steps, batch, ...]


def poisson(key: Array, x: Array, t: Array) -> Array:
    """Rate coding: sign(x)·[uniform() < |x|], whose mean is x for x in [−1, 1]."""
    fires = jax.random.uniform(key, x.shape) < jnp.abs(x)
    return jnp.where(fires, jnp.sign(x), 0.0)


def at_step(encode: Encode, key: Array, x: Array, t: Array) -> Array:
    """Step t draws from the example's key and t alone, so it does not matter how time is cut up."""
    return jnp.asarray(encode(jax.random.fold_in(key, t), x, t), jnp.float32)


def inputs_of(encode: Encode, x: Array, keys: Array) -> Inputs:
    """The input of a batch x at any times. Each example has a key of its own."""
    over_examples = jax.vmap(at_step, in_axes=(None, 0, 0, None))
    over_steps = jax.vmap(over_examples, in_axes=(None, None, None, 0))
    return lambda times: over_steps(encode, keys, x, times)
