"""ONNX's operators on signals, in JAX.

Later opsets turn attributes into inputs of the same name, so one signature serves them all.
"""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

FLOATS = (1, 10, 11, 16)  # ONNX's codes of float32, float16, float64 and bfloat16
# These attributes change nothing in evaluation.
IGNORED = {"momentum", "spatial", "is_test", "consumed_inputs", "storage_order", "seed", "ratio"}


def _padding(x: Array, size: Any, strides: Any, pads: Any, auto_pad: bytes) -> np.ndarray:
    """[spatial axes, 2]."""
    if auto_pad in (b"SAME_UPPER", b"SAME_LOWER"):
        same = np.array(lax.padtype_to_pads(x.shape[2:], size, strides, "SAME"))
        return same if auto_pad == b"SAME_UPPER" else same[:, ::-1]
    return np.reshape(pads or [0] * 2 * len(size), (2, -1)).T


def _by_channel(values: Any, x: Array) -> np.ndarray:
    return np.reshape(values, (1, -1, *[1] * (x.ndim - 2)))


def _conv(x: Array, kernel: Any, bias: Any = None, **given: Any) -> Array:
    ones = [1] * (x.ndim - 2)
    strides, dilations = given.get("strides", ones), given.get("dilations", ones)
    size = (np.array(kernel.shape[2:]) - 1) * dilations + 1
    padding = _padding(x, size, strides, given.get("pads"), given.get("auto_pad", b"")).tolist()
    groups = given.get("group", 1)
    y = lax.conv_general_dilated(x, kernel, strides, padding, None, dilations, None, groups)
    return y if bias is None else y + _by_channel(bias, y)


def _pool(maximum: bool, x: Array, *, kernel_shape: Any, ceil_mode: int = 0, **given: Any) -> Array:
    ones, lengths = [1] * (x.ndim - 2), np.array(x.shape[2:])
    size, strides = np.array(kernel_shape), np.array(given.get("strides", ones))
    padding = _padding(x, size, strides, given.get("pads"), given.get("auto_pad", b""))
    # In ceil_mode a last window may hang over the edge, if it starts before the padding there.
    span = lengths + padding.sum(1) - size
    over = -span % strides * ceil_mode
    over *= span + over < lengths + padding[:, 0]
    padded = [(0, 0), (0, 0), *(padding + np.outer(over, (0, 1))).tolist()]
    window = partial(
        lax.reduce_window,
        window_dimensions=(1, 1, *size),
        window_strides=(1, 1, *strides),
        window_dilation=(1, 1, *given.get("dilations", ones)),
    )
    if maximum:
        return window(x, -np.inf, lax.max, padding=padded)
    counted = np.pad(
        np.ones(lengths, "f4"), padding, constant_values=given.get("count_include_pad", 0)
    )
    counted = np.pad(counted, np.outer(over, (0, 1)))[None, None]
    return window(x, 0.0, lax.add, padding=padded) / window(counted, 0.0, lax.add, padding="VALID")


def _batch_norm(
    x: Array, gain: Any, bias: Any, mean: Any, variance: Any, epsilon: float = 1e-5, **given: Any
) -> Array:
    if given.get("training_mode"):
        raise ValueError("it was exported in training mode")
    factor = gain / np.sqrt(variance + epsilon)
    return x * _by_channel(factor, x) + _by_channel(bias - mean * factor, x)


def _gemm(a: Any, b: Any, c: Any = None, *, alpha: float = 1, beta: float = 1, **flags: int) -> Any:
    y = (a.T if flags.get("transA") else a) @ (alpha * (b.T if flags.get("transB") else b))
    return y if c is None else _arithmetic(jnp.add, y, beta * c)


def _arithmetic(function: Callable, *operands: Any) -> Array:
    rank = max(map(np.ndim, operands))
    return reduce(function, [x.reshape((1,) * (rank - x.ndim) + x.shape) for x in operands])


def _clip(x: Array, min: Any = None, max: Any = None) -> Array:
    x = x if min is None else jnp.maximum(x, np.float32(np.ravel(min)[0]))
    return x if max is None else jnp.minimum(x, np.float32(np.ravel(max)[0]))


def _axes(axes: Any) -> tuple[int, ...] | None:
    return None if axes is None else tuple(np.ravel(axes).tolist())


def _reduce(function: Callable, x: Array, axes: Any = None, **given: int) -> Array:
    idle = () if given.get("noop_with_empty_axes") else None
    return function(x, _axes(axes) or idle, keepdims=bool(given.get("keepdims", 1)))


def _reshape(x: Array, shape: Any, allowzero: int = 0) -> Array:
    return x.reshape([n or x.shape[axis] for axis, n in enumerate(np.ravel(shape).tolist())])


def _squeeze(x: Array, axes: Any = None) -> Array:
    """Without axes, the batch's is kept: ours is never fixed at 1."""
    return x.squeeze(_axes(axes) or [axis for axis in range(1, x.ndim) if x.shape[axis] == 1])


def _slice(x: Array, starts: Any, ends: Any, axes: Any = None, steps: Any = None) -> Array:
    for i, axis in enumerate(_axes(axes) or range(len(starts))):
        kept = range(x.shape[axis])[starts[i] : ends[i] : 1 if steps is None else steps[i]]
        rising = kept if kept.step > 0 else kept[::-1]
        x = lax.slice_in_dim(x, rising[0], rising[-1] + 1, rising.step, axis)
        x = x if kept.step > 0 else jnp.flip(x, axis)
    return x


def _gather(x: Array, indices: Any, axis: int = 0) -> Array:
    axis %= x.ndim
    parts = [lax.index_in_dim(x, int(index), axis) for index in np.ravel(indices)]
    shape = *x.shape[:axis], *np.shape(indices), *x.shape[axis + 1 :]
    return jnp.concatenate(parts, axis).reshape(shape)


def _windows(x: Array, at: np.ndarray) -> Array:
    """x[:, :, rows, columns], where `at` [h, i, w, j, 2] has the taps of an adaptive pool."""
    rows, columns = at[:, :, :1, :1, 0], at[:1, :1, :, :, 1]
    if np.any(at[..., 0] != rows) or np.any(at[..., 1] != columns):
        raise ValueError("its indices are not those of a pool")
    y = _gather(_gather(x, rows.ravel(), 2), columns.ravel(), 3)
    return y.reshape(*x.shape[:2], *at.shape[:-1])


def _where(mask: np.ndarray, x: Any, y: Any) -> Array:
    kept = np.asarray(mask, np.float32)
    parts = _arithmetic(operator.mul, x, kept), _arithmetic(operator.mul, y, 1 - kept)
    return _arithmetic(jnp.add, *parts)


def _pad(x: Array, pads: Any, value: Any = None, axes: Any = None, mode: Any = b"constant") -> Any:
    widths = np.zeros((x.ndim, 2), int)
    widths[list(_axes(axes) or range(x.ndim))] = np.reshape(pads, (2, -1)).T
    if mode != b"constant":
        return jnp.pad(x, widths, mode.decode())
    fill = np.float32(0 if value is None else np.ravel(value)[0])
    return lax.pad(x, fill, [(before, after, 0) for before, after in widths.tolist()])


def _split(x: Array, split: Any = None, *, axis: int = 0, num_outputs: int) -> list[Array]:
    step = -(-x.shape[axis] // num_outputs)
    edges = step * np.arange(1, num_outputs) if split is None else np.cumsum(split)[:-1]
    return jnp.split(x, edges.tolist(), axis)


def _softmax(function: Callable, x: Array, axis: int = -1) -> Array:
    """Only a softmax over the classes can be dropped, and for that one all opsets agree."""
    return function(x.reshape(len(x), -1)).reshape(x.shape)


OPERATORS: dict[str, Callable[..., Any]] = {
    "Conv": _conv,
    "Gemm": _gemm,
    "MatMul": jnp.matmul,
    "BatchNormalization": _batch_norm,
    "Relu": lambda x: jnp.maximum(x, 0),
    "Clip": _clip,
    "MaxPool": partial(_pool, True),
    "AveragePool": partial(_pool, False),
    "GlobalMaxPool": lambda x: x.max(range(2, x.ndim), keepdims=True),
    "GlobalAveragePool": lambda x: x.mean(range(2, x.ndim), keepdims=True),
    "ReduceMax": partial(_reduce, jnp.max),
    "ReduceMean": partial(_reduce, jnp.mean),
    "ReduceSum": partial(_reduce, jnp.sum),
    "Add": partial(_arithmetic, jnp.add),
    "Sum": partial(_arithmetic, jnp.add),
    "Sub": partial(_arithmetic, jnp.subtract),
    "Mul": partial(_arithmetic, jnp.multiply),
    "Div": partial(_arithmetic, jnp.divide),
    "Max": partial(_arithmetic, jnp.maximum),
    "Min": partial(_arithmetic, jnp.minimum),
    "Neg": jnp.negative,
    "Reshape": _reshape,
    "Flatten": lambda x, axis=1: x.reshape(math.prod(x.shape[:axis]), -1),
    "Squeeze": _squeeze,
    "Unsqueeze": lambda x, axes: jnp.expand_dims(x, np.ravel(axes).tolist()),
    "Transpose": lambda x, perm=None: jnp.transpose(x, perm),
    "Concat": lambda *xs, axis: jnp.concatenate(xs, axis),
    "Slice": _slice,
    "Gather": _gather,
    "AdaptiveWindows": _windows,
    "Where": _where,
    "Split": _split,
    "Pad": _pad,
    "Identity": lambda x: x,
    "Dropout": lambda x, *_: x,
    "Cast": lambda x, to, saturate=1: x if to in FLOATS else x.astype(int),
    "Shape": lambda x, start=0, end=None: np.array(x.shape[start:end], np.int64),
    "Softmax": partial(_softmax, jax.nn.softmax),
    "LogSoftmax": partial(_softmax, jax.nn.log_softmax),
}
