"""A block of one neuron's spikes as one 32-bit word: bit t says whether it fired at step t."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, Shaped, UInt32

Word = UInt32[Array, "*neurons"]


def set_bit(word: Word, step: Int[Array, ""], value: Bool[Array, "*neurons"]) -> Word:
    return word | (value.astype(jnp.uint32) << step.astype(jnp.uint32))


def get_bit(word: Word, step: Int[Array, "..."]) -> Bool[Array, "..."]:
    return (word >> step.astype(jnp.uint32)) & 1 == 1


def unpack(word: Word, steps: int) -> Bool[Array, "{steps} *neurons"]:
    return get_bit(word[None], jnp.arange(steps).reshape(-1, *[1] * word.ndim))


def pack(spikes: Shaped[Array, "steps *neurons"]) -> Word:
    """Undo `unpack`, for spikes [steps, ...] of 0 and 1."""
    steps = jnp.arange(len(spikes), dtype=jnp.uint32).reshape(-1, *[1] * (spikes.ndim - 1))
    return (spikes.astype(jnp.uint32) << steps).sum(0)


def latest(word: Word, step: Int[Array, ""] | int, otherwise: Array) -> Int[Array, "*neurons"]:
    """The position of the last set bit up to `step`, or `otherwise` where there is none."""
    so_far = word << jnp.uint32(31 - step)
    return jnp.where(so_far == 0, otherwise, step - lax.clz(so_far).astype(jnp.int32))
