"""Surrogate gradients: what stands in for ∂o/∂z of the spike o = [z > 0].

A surrogate is any function of z = u/v − 1 and of Δt, the steps since the neuron last fired.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

Surrogate = Callable[[Array, Array], Array]
ALPHA = 0.3


def stdb(alpha: float = ALPHA, beta: float = 0.01) -> Surrogate:
    """The paper's spike-timing dependent surrogate gradient (Eq. 11).

        ∂o/∂z = α·exp(−β·Δt)

    Args:
        alpha: α, the slope at a spike.
        beta: β, its decay per step.

    Returns:
        A function of (z, Δt).

    Examples:
        >>> round(float(snn_jax.surrogates.stdb(alpha=0.3, beta=0.01)(0.0, 100.0)), 4)
        0.1104
    """
    return lambda z, dt: alpha * jnp.exp(-beta * dt)


def linear(alpha: float = ALPHA) -> Surrogate:
    """The triangular surrogate gradient (Eq. 13).

        ∂o/∂z = α·max(0, 1 − |z|)

    Args:
        alpha: α, the slope at the threshold.

    Returns:
        A function of (z, Δt).

    Examples:
        >>> float(snn_jax.surrogates.linear(alpha=1.0)(-0.25, 0.0))
        0.75
    """
    return lambda z, dt: alpha * jnp.maximum(0.0, 1.0 - jnp.abs(z))


def exponential(alpha: float = ALPHA, beta: float = 1.0) -> Surrogate:
    """The exponential surrogate gradient (Eq. 14).

        ∂o/∂z = α·exp(−β·|z|)

    Args:
        alpha: α, the slope at the threshold.
        beta: β, its decay with the distance from there.

    Returns:
        A function of (z, Δt).

    Examples:
        >>> round(float(snn_jax.surrogates.exponential(alpha=1.0)(1.0, 0.0)), 4)
        0.3679
    """
    return lambda z, dt: alpha * jnp.exp(-beta * jnp.abs(z))


STDB = stdb()
