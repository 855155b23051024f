"""The layers' arithmetic as XLA's CPU backend runs it fastest. GPUs and TPUs use none of it."""

import jax.numpy as jnp
from jax import Array, lax


def widen(*operands: Array) -> list[Array]:
    """Round to the first operand's precision, then hold in float32, which a CPU multiplies best."""
    # Without the barrier XLA transforms all layers' kernels at once, and keeps them all.
    operands = lax.optimization_barrier(operands)
    return [operand.astype(operands[0].dtype).astype(jnp.float32) for operand in operands]
