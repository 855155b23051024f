"""All surrogate gradients: the paper's three, two smooth ones, and the gate."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from snn_jax.core.surrogates import ALPHA, Surrogate, exponential, linear, stdb

__all__ = ["arctan", "exponential", "fast_sigmoid", "linear", "stdb"]


def arctan(alpha: float = ALPHA, beta: float = math.pi) -> Surrogate:
    """The slope of an arctangent (Fang et al., ICCV 2021).

        ∂o/∂z = α / (1 + (β·z)²)

    Args:
        alpha: α, the slope at the threshold.
        beta: β, which narrows the peak.

    Returns:
        A function of (z, Δt).

    Examples:
        >>> float(snn_jax.surrogates.arctan(alpha=1.0, beta=2.0)(0.5, 0.0))
        0.5
    """
    return lambda z, dt: alpha / (1 + (beta * z) ** 2)


def fast_sigmoid(alpha: float = ALPHA, beta: float = 2.0) -> Surrogate:
    """The slope of a fast sigmoid, as in SuperSpike (Zenke and Ganguli, 2018).

        ∂o/∂z = α / (1 + β·|z|)²

    Args:
        alpha: α, the slope at the threshold.
        beta: β, which narrows the peak.

    Returns:
        A function of (z, Δt).

    Examples:
        >>> float(snn_jax.surrogates.fast_sigmoid(alpha=1.0, beta=2.0)(-0.5, 0.0))
        0.25
    """
    return lambda z, dt: alpha / (1 + beta * jnp.abs(z)) ** 2


@dataclass(frozen=True)
class Gated:
    """`surrogate`, but 0 while the neuron is saturated: z ≥ 1, which is u ≥ 2v.

    STDB cannot see that more drive would not make such a neuron fire more.
    """

    surrogate: Surrogate

    def __call__(self, z: Array, dt: Array) -> Array:
        return jnp.where(z >= 1, 0.0, self.surrogate(z, dt))


SURROGATES: dict[str, Callable[..., Surrogate]] = {
    "stdb": stdb,
    "linear": linear,
    "exponential": exponential,
    "arctan": arctan,
    "fast_sigmoid": fast_sigmoid,
}
