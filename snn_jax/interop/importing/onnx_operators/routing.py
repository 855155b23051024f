"""Operators that move values about, and compute nothing."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

MOST_SLICES = 1024  # a Gather of fixed places is written as slices, which binary spikes can pass


def integers(values: Any) -> tuple[int, ...]:
    """An attribute or a constant input, which may be left out."""
    return () if values is None else tuple(np.ravel(values).tolist())


def _reshape(x: Array, shape: Any, allowzero: int = 0) -> Array:
    return x.reshape([n if n or allowzero else x.shape[i] for i, n in enumerate(integers(shape))])


def _squeeze(x: Array, axes: Any = None) -> Array:
    """Without axes, the batch's is kept: ours is never fixed at 1."""
    return x.squeeze(integers(axes) or [axis for axis in range(1, x.ndim) if x.shape[axis] == 1])


def _slice(x: Array, starts: Any, ends: Any, axes: Any = None, steps: Any = None) -> Array:
    starts, ends, steps = integers(starts), integers(ends), integers(steps)
    for i, axis in enumerate(integers(axes) or range(len(starts))):
        kept = range(x.shape[axis])[starts[i] : ends[i] : steps[i] if steps else 1]
        rising = kept if kept.step > 0 else kept[::-1]
        first, end = (rising[0], rising[-1] + 1) if kept else (0, 0)
        x = lax.slice_in_dim(x, first, end, rising.step, axis % x.ndim)
        x = x if kept.step > 0 else jnp.flip(x, axis)
    return x


def _gather(x: Array, indices: Any, axis: int = 0) -> Array:
    axis %= x.ndim
    shape = *x.shape[:axis], *indices.shape, *x.shape[axis + 1 :]
    are_fixed = isinstance(indices, np.ndarray)
    if are_fixed and np.array_equal(indices.ravel(), np.arange(x.shape[axis])):
        return x.reshape(shape)  # PyTorch writes this after a global pool of a permuted map.
    if not (are_fixed and 0 < indices.size <= MOST_SLICES):
        return jnp.take(x, indices, axis, mode="wrap")
    parts = [lax.index_in_dim(x, index, axis) for index in integers(indices)]
    return jnp.concatenate(parts, axis).reshape(shape)


def _gather_elements(x: Array, indices: Any, axis: int = 0) -> Array:
    kept = [slice(None if i == axis % x.ndim else n) for i, n in enumerate(indices.shape)]
    return jnp.take_along_axis(x[*kept], indices, axis)


def _gather_nd(x: Array, indices: Any, batch_dims: int = 0) -> Array:
    batches = np.indices(indices.shape[:-1], sparse=True)[:batch_dims]
    return jnp.asarray(x)[*batches, *(indices[..., i] for i in range(indices.shape[-1]))]


def _scatter_nd(x: Array, indices: Any, updates: Any, reduction: str = "none") -> Array:
    """PyTorch writes an assignment to a slice as this."""
    if reduction != "none":
        raise NotImplementedError(f"the reduction {reduction}")
    return jnp.asarray(x).at[*(indices[..., i] for i in range(indices.shape[-1]))].set(updates)


def _pad(x: Array, pads: Any, value: Any = None, axes: Any = None, mode: str = "constant") -> Array:
    widths = np.zeros((x.ndim, 2), int)
    widths[list(integers(axes) or range(x.ndim))] = np.reshape(integers(pads), (2, -1)).T
    if mode != "constant":
        cropped = _pad(x, np.minimum(widths, 0).T) if widths.min() < 0 else x
        return jnp.pad(cropped, np.maximum(widths, 0), mode)
    fill = jnp.asarray(0 if value is None else value, x.dtype).reshape(())
    return lax.pad(x, fill, [(before, after, 0) for before, after in widths.tolist()])


def _split(x: Array, split: Any = None, *, axis: int = 0, num_outputs: int) -> list[Array]:
    step = -(-x.shape[axis] // num_outputs)
    edges = step * np.arange(1, num_outputs) if split is None else np.cumsum(integers(split))[:-1]
    return jnp.split(x, edges.tolist(), axis)


def _depth_to_space(x: Array, blocksize: int, mode: str = "DCR") -> Array:
    batch, _, height, width = x.shape
    if mode == "DCR":
        y = x.reshape(batch, blocksize, blocksize, -1, height, width).transpose(0, 3, 4, 1, 5, 2)
    else:
        y = x.reshape(batch, -1, blocksize, blocksize, height, width).transpose(0, 1, 4, 2, 5, 3)
    return y.reshape(batch, -1, height * blocksize, width * blocksize)


def _space_to_depth(x: Array, blocksize: int, mode: str = "DCR") -> Array:
    batch, channels, height, width = x.shape
    height, width = height // blocksize, width // blocksize
    blocks = x.reshape(batch, channels, height, blocksize, width, blocksize)
    order = (0, 3, 5, 1, 2, 4) if mode == "DCR" else (0, 1, 3, 5, 2, 4)
    return blocks.transpose(order).reshape(batch, -1, height, width)


def _triangle(x: Array, k: Any = 0, upper: int = 1) -> Array:
    return (jnp.triu if upper else jnp.tril)(x, integers(k)[0])


OPERATORS: dict[str, Callable[..., Any]] = {
    "Shape": lambda x, start=0, end=None: np.array(x.shape[start:end], np.int64),
    "Size": lambda x: np.array(x.size, np.int64),
    "Reshape": _reshape,
    "Flatten": lambda x, axis=1: x.reshape(math.prod(x.shape[:axis]), -1),
    "Squeeze": _squeeze,
    "Unsqueeze": lambda x, axes: jnp.expand_dims(x, integers(axes)),
    "Transpose": lambda x, perm=None: jnp.transpose(x, perm),
    "Expand": lambda x, shape: jnp.broadcast_to(x, np.broadcast_shapes(x.shape, integers(shape))),
    "Tile": lambda x, repeats: jnp.tile(x, integers(repeats)),
    "Concat": lambda *xs, axis=1: jnp.concatenate(xs, axis),
    "Split": _split,
    "Slice": _slice,
    "Pad": _pad,
    "Gather": _gather,
    "GatherElements": _gather_elements,
    "GatherND": _gather_nd,
    "ScatterND": _scatter_nd,
    "DepthToSpace": _depth_to_space,
    "SpaceToDepth": _space_to_depth,
    "Trilu": _triangle,
}
OLDER: dict[str, tuple[int, Callable[..., Any]]] = {
    "Pad": (2, lambda x, paddings, **given: _pad(x, paddings, **given)),
}
