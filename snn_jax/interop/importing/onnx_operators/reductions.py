"""Reductions, and the norms and softmaxes that are built on them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from snn_jax.interop.importing.onnx_operators.layers import by_channel
from snn_jax.interop.importing.onnx_operators.routing import integers


def _reduce(
    function: Callable, x: Array, axes: Any = None, keepdims: int = 1, noop_with_empty_axes: int = 0
) -> Array:
    idle = () if noop_with_empty_axes else None
    return function(x, integers(axes) or idle, keepdims=bool(keepdims))


def _of_sum(before: Callable, after: Callable = lambda total: total) -> Callable:
    return lambda x, axes, keepdims: after(jnp.sum(before(x), axes, keepdims=keepdims))


def _place_of(
    function: Callable, x: Array, axis: int = 0, keepdims: int = 1, select_last_index: int = 0
) -> Array:
    if select_last_index:
        return x.shape[axis] - 1 - _place_of(function, jnp.flip(x, axis), axis, keepdims)
    return function(x, axis, keepdims=bool(keepdims))


def _cumulative_sum(x: Array, axis: Any, exclusive: int = 0, reverse: int = 0) -> Array:
    total = lax.cumsum(x, integers(axis)[0] % x.ndim, bool(reverse))
    return total - x if exclusive else total


def _standardised(x: Array, axes: Any, epsilon: float) -> Array:
    """(x − mean) / √(variance + ε)."""
    centred = x - x.mean(axes, keepdims=True)
    return centred * lax.rsqrt(jnp.square(centred).mean(axes, keepdims=True) + epsilon)


def _batch_norm(
    x: Array, gain: Any, bias: Any, mean: Any, variance: Any, epsilon: float = 1e-5, **given: Any
) -> Array:
    if given.get("training_mode"):
        raise NotImplementedError("training mode")
    factor = gain / (variance + epsilon) ** 0.5
    shift = bias - mean * factor
    if factor.ndim > 1:  # before opset 9, each place could have its own statistics
        return x * factor + shift
    return x * by_channel(factor, x) + by_channel(shift, x)


def _instance_norm(x: Array, gain: Any, bias: Any, epsilon: float = 1e-5) -> Array:
    return _standardised(x, range(2, x.ndim), epsilon) * by_channel(gain, x) + by_channel(bias, x)


def _group_norm(
    x: Array, gain: Any, bias: Any, *, num_groups: int, epsilon: float = 1e-5, stash_type: int = 1
) -> Array:
    """Before opset 21 the gain and the bias are by group, and since then by channel."""
    y = _standardised(x.reshape(len(x), num_groups, -1), 2, epsilon).reshape(x.shape)
    gain, bias = (by_channel(a.repeat(x.shape[1] // len(a)), x) for a in (gain, bias))
    return y * gain + bias


def _layer_norm(
    x: Array, gain: Any, bias: Any = None, axis: int = -1, epsilon: float = 1e-5, **_: Any
) -> Array:
    y = _standardised(x, range(axis % x.ndim, x.ndim), epsilon) * gain
    return y if bias is None else y + bias


def _rms_norm(x: Array, gain: Any, axis: int = -1, epsilon: float = 1e-5, **_: Any) -> Array:
    mean_square = jnp.square(x).mean(range(axis % x.ndim, x.ndim), keepdims=True)
    return x * lax.rsqrt(mean_square + epsilon) * gain


def _mean_variance_norm(x: Array, axes: Any = (0, 2, 3), epsilon: float = 1e-9) -> Array:
    return (x - x.mean(axes, keepdims=True)) / (x.std(axes, keepdims=True) + epsilon)


def _lp_norm(x: Array, axis: int = -1, p: int = 2) -> Array:
    length = jnp.linalg.norm(x, p, axis, keepdims=True)
    return x / jnp.where(length == 0, 1, length)


def _local_response_norm(
    x: Array, *, size: int, alpha: float = 1e-4, beta: float = 0.75, bias: float = 1.0
) -> Array:
    """x / (bias + α · the mean of x² over `size` neighbouring channels)^β."""
    window, padding = [1] * x.ndim, [(0, 0)] * x.ndim
    window[1], padding[1] = size, ((size - 1) // 2, size // 2)
    total = lax.reduce_window(jnp.square(x), 0.0, lax.add, window, [1] * x.ndim, padding)
    return x / (bias + alpha / size * total) ** beta


def _hardmax(x: Array, axis: int = -1) -> Array:
    return jax.nn.one_hot(x.argmax(axis), x.shape[axis], axis=axis)


def _over_later_axes(function: Callable, x: Array, axis: int = 1) -> Array:
    """Before opset 13, a softmax ran over all the axes from `axis` on."""
    rows = x.reshape(*x.shape[:axis], math.prod(x.shape[axis:]))
    return function(rows, axis=-1).reshape(x.shape)


_REDUCTIONS: dict[str, Callable] = {
    "Sum": jnp.sum,
    "Mean": jnp.mean,
    "Max": jnp.max,
    "Min": jnp.min,
    "Prod": jnp.prod,
    "L1": _of_sum(jnp.abs),
    "L2": _of_sum(jnp.square, jnp.sqrt),
    "SumSquare": _of_sum(jnp.square),
    "LogSum": _of_sum(jnp.asarray, jnp.log),
    "LogSumExp": jax.nn.logsumexp,
}
_SOFTMAXES: dict[str, Callable] = {
    "Softmax": jax.nn.softmax,
    "LogSoftmax": jax.nn.log_softmax,
    "Hardmax": _hardmax,
}
OPERATORS: dict[str, Callable[..., Any]] = {
    **{f"Reduce{kind}": partial(_reduce, function) for kind, function in _REDUCTIONS.items()},
    **_SOFTMAXES,
    "ArgMax": partial(_place_of, jnp.argmax),
    "ArgMin": partial(_place_of, jnp.argmin),
    "CumSum": _cumulative_sum,
    "BatchNormalization": _batch_norm,
    "InstanceNormalization": _instance_norm,
    "GroupNormalization": _group_norm,
    "LayerNormalization": _layer_norm,
    "RMSNormalization": _rms_norm,
    "MeanVarianceNormalization": _mean_variance_norm,
    "LpNormalization": _lp_norm,
    "LRN": _local_response_norm,
}
OLDER: dict[str, tuple[int, Callable[..., Any]]] = {
    kind: (13, partial(_over_later_axes, function)) for kind, function in _SOFTMAXES.items()
}
