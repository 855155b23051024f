"""Every workaround for XLA's CPU backend, behind these names. GPUs and TPUs use none of them."""

from snn_jax.kernels.cpu import convolution, dense, pooling
from snn_jax.kernels.cpu.allocation import (
    keeping_nothing,
    make_room,
    release_freed_memory,
    reuse_freed_memory,
    reusing_freed_memory,
)

__all__ = [
    "convolution",
    "dense",
    "keeping_nothing",
    "make_room",
    "pooling",
    "release_freed_memory",
    "reuse_freed_memory",
    "reusing_freed_memory",
]
