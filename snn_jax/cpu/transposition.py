"""Transposing the left operand of a matrix product, as in a dense kernel's gradient."""

from jax import Array, lax


def transpose(x: Array) -> Array:
    """xᵀ as a copy. Folded into the product, the transposition would halve its speed."""
    return lax.optimization_barrier(x.T)
