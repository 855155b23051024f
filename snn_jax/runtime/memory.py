"""Keeping a large network's idle weights out of the memory that a CPU's steps need."""

import mmap
import tempfile
import weakref
from typing import Any, TypeVar

import jax
import numpy as np

from snn_jax.kernels.cpu import release_freed_memory, reusing_freed_memory

Tree = TypeVar("Tree")
SMALL_BYTES = 64_000_000
ALIGNMENT = 64  # XLA copies an array that starts anywhere else

_mappings: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()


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
