"""When glibc keeps freed memory, and when it gives it back."""

import ctypes
import platform

import jax

M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4  # from glibc's malloc.h


def reuse_freed_memory() -> None:
    """Set up this whole process, so only for a command, and before JAX computes anything.

    XLA allocates its scratch memory anew at each step, and glibc maps a large block anew each time.
    On a virtual machine, touching those pages can take a quarter of a small network's step.
    """
    if platform.libc_ver()[0] == "glibc":
        # Only the main thread's heap can hold a large block, so steps must start from there.
        jax.config.update("jax_cpu_enable_async_dispatch", False)
        libc = ctypes.CDLL(None)
        libc.mallopt(M_MMAP_MAX, 0)
        libc.mallopt(M_TRIM_THRESHOLD, 2**31 - 1)


def release_freed_memory() -> None:
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
