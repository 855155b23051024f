"""When glibc keeps freed memory, and when it gives it back."""

import ctypes
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import jax

M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4  # from glibc's malloc.h
ALIGNING = 112  # bytes more that glibc looks for, to align a block of XLA's
NEVER, SOON = 2**31 - 1, 2**20  # free bytes at a heap's end from which glibc gives them back

_reusing = threading.Event()


@cache
def _glibc() -> ctypes.CDLL | None:
    if platform.libc_ver()[0] != "glibc":
        return None
    libc = ctypes.CDLL(None)
    libc.malloc.restype = libc.sbrk.restype = ctypes.c_void_p
    libc.malloc.argtypes, libc.sbrk.argtypes = [ctypes.c_size_t], [ctypes.c_ssize_t]
    libc.free.argtypes = [ctypes.c_void_p]
    return libc


def reuse_freed_memory() -> None:
    """Set up this whole process, so only for a command, and before JAX computes anything.

    XLA allocates its scratch memory anew at each step, and glibc maps a large block anew each time.
    On a virtual machine, touching those pages can take a quarter of a small network's step.
    """
    if libc := _glibc():
        # Only the main thread's heap can hold a large block, so steps must start from there.
        jax.config.update("jax_cpu_enable_async_dispatch", False)
        libc.mallopt(M_MMAP_MAX, 0)
        libc.mallopt(M_TRIM_THRESHOLD, NEVER)
        _reusing.set()


def reusing_freed_memory() -> bool:
    return _reusing.is_set()


@contextmanager
def keeping_nothing() -> Iterator[None]:
    """For work in other threads, whose heaps shrink only at the moment that they free memory."""
    libc = _glibc() if reusing_freed_memory() else None
    if libc:
        libc.mallopt(M_TRIM_THRESHOLD, SOON)
    try:
        yield
    finally:
        if libc:
            libc.mallopt(M_TRIM_THRESHOLD, NEVER)


def release_freed_memory() -> None:
    if libc := _glibc():
        libc.malloc_trim(0)


def make_room(size: int) -> None:
    """Give freed memory back if a block of `size` bytes would not fit into it.

    A few bytes taken from the last step's scratch memory leave a hole that is just too small for
    the next step's, and the process would then hold both.
    """
    if libc := _glibc():
        end = libc.sbrk(0)
        probe = libc.malloc(size + ALIGNING)
        grown = libc.sbrk(0) - end
        libc.free(probe)
        if grown > size // 2:
            release_freed_memory()
