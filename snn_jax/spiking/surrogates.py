"""Surrogate gradients: what stands in for ∂o/∂z of the spike o = [z > 0].

A surrogate is any function of z = u/v − 1 and of Δt, the steps since the neuron last fired.
One that ignores z, as STDB does, trains from stored bits alone. One that reads z makes the
backward pass recompute each block's potentials.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

__all__ = ["exponential", "linear", "stdb"]

Surrogate = Callable[[Array, Array], Array]
ALPHA = 0.3


def stdb(alpha: float = ALPHA, beta: float = 0.01) -> Surrogate:
    """α·exp(−β·Δt), the paper's spike-timing dependent surrogate (Eq. 11).

    >>> round(float(stdb(alpha=0.3, beta=0.01)(z=0.0, dt=100.0)), 4)
    0.1104
    """
    return lambda z, dt: alpha * jnp.exp(-beta * dt)


def linear(alpha: float = ALPHA) -> Surrogate:
    """α·max(0, 1 − |z|) (Eq. 13)."""
    return lambda z, dt: alpha * jnp.maximum(0.0, 1.0 - jnp.abs(z))


def exponential(alpha: float = ALPHA, beta: float = 1.0) -> Surrogate:
    """α·exp(−β·|z|) (Eq. 14)."""
    return lambda z, dt: alpha * jnp.exp(-beta * jnp.abs(z))


SURROGATES: dict[str, Callable[..., Surrogate]] = {
    "stdb": stdb,
    "linear": linear,
    "exponential": exponential,
}
