"""Leaving the host's memory to a CPU's steps.

Idle weights go to a file, and glibc is told when to keep freed memory and when to give it back.
"""

import ctypes
import mmap
import platform
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import jax
import numpy as np

Tree = TypeVar("Tree")
SMALL_BYTES = 64_000_000
ALIGNMENT = 64  # XLA copies an array that starts anywhere else
M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4  # from glibc's malloc.h
ALIGNING = 112  # bytes more that glibc looks for, to align a block of XLA's
NEVER, SOON = 2**31 - 1, 2**20  # free bytes at a heap's end from which glibc gives them back

_mappings: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
_reusing = threading.Event()


def is_large(tree: Any) -> bool:
    """Whether a copy on the host would take much of the very memory that the steps need."""
    size = sum(getattr(x, "nbytes", 0) for x in jax.tree.leaves(tree))
    return jax.default_backend() == "cpu" and size > SMALL_BYTES


def one_step_at_a_time(tree: Any) -> bool:
    """Whether a CPU should queue no steps: each would start in another thread, on new memory."""
    return is_large(tree) or (jax.default_backend() == "cpu" and reusing_freed_memory())


def set_aside(tree: Tree) -> Tree:
    """A copy on the host. A large one is read-only, and mapped from an unnamed temporary file.

    It then takes memory only from when it is read until the next `make_space`.
    """
    if is_large(tree) and hasattr(mmap, "MADV_DONTNEED"):
        try:
            return _mapped(tree)
        except OSError:  # a full temporary folder is no reason to stop
            pass
    return jax.tree.map(np.array, tree)


def make_space(tree: Any) -> None:
    """Between two kinds of work on a large `tree`, give back what the first has left behind."""
    if is_large(tree):
        drop_mapped_pages()
        release_freed_memory()


def drop_mapped_pages() -> None:
    for mapping in list(_mappings):
        mapping.madvise(mmap.MADV_DONTNEED)


def _mapped(tree: Tree) -> Tree:
    with tempfile.TemporaryFile() as file:

        def append(x: np.ndarray) -> int:
            file.write(bytes(-file.tell() % ALIGNMENT))
            offset = file.tell()
            file.write(x.ravel().view(np.uint8).data)
            return offset

        arrays = jax.tree.map(np.asarray, tree)
        offsets = jax.tree.map(append, arrays)
        file.flush()
        mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    _mappings.add(mapping)
    return jax.tree.map(lambda x, at: np.ndarray(x.shape, x.dtype, mapping, at), arrays, offsets)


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
