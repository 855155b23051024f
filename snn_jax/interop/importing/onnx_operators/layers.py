"""Convolutions, products, attention and pools. Maps are [batch, channels, *space]."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def by_channel(values: Any, x: Array) -> Any:
    return values.reshape(1, -1, *[1] * (x.ndim - 2))


def _window(x: Array, size: Any, given: dict[str, Any]) -> tuple[np.ndarray, ...]:
    """A window's strides, dilations and reach, and its padding [spatial axes, 2]."""
    ones = [1] * (x.ndim - 2)
    strides, dilations = (np.array(given.get(key, ones)) for key in ("strides", "dilations"))
    reach = (np.array(size) - 1) * dilations + 1
    padding = np.reshape(given.get("pads") or [0] * 2 * len(ones), (2, -1)).T
    if given.get("auto_pad") in ("SAME_UPPER", "SAME_LOWER"):
        padding = np.array(lax.padtype_to_pads(x.shape[2:], reach, strides.tolist(), "SAME"))
        padding = padding if given["auto_pad"] == "SAME_UPPER" else padding[:, ::-1]
    return strides, dilations, reach, padding


def _conv(x: Array, kernel: Any, bias: Any = None, *, group: int = 1, **given: Any) -> Array:
    strides, dilations, _, padding = (a.tolist() for a in _window(x, kernel.shape[2:], given))
    y = lax.conv_general_dilated(x, kernel, strides, padding, None, dilations, None, group)
    return y if bias is None else y + by_channel(bias, y)


def _conv_transpose(
    x: Array, kernel: Any, bias: Any = None, *, group: int = 1, **given: Any
) -> Array:
    """A convolution with the flipped kernel, over x with zeros put between its values."""
    size, lengths = kernel.shape[2:], np.array(x.shape[2:])
    strides, dilations, reach, cut = _window(x, size, given)
    extra = np.array(given.get("output_padding", 0))
    if "output_shape" in given or given.get("auto_pad", "").startswith("SAME"):
        wanted = np.array(given.get("output_shape", lengths * strides))[-len(size) :]
        total = strides * (lengths - 1) + extra + reach - wanted
        before = total // 2 if given.get("auto_pad") == "SAME_UPPER" else total - total // 2
        before = np.maximum(before, 0)
        cut = np.stack([before, total - before], 1)
    padding = np.stack([reach - 1 - cut[:, 0], reach - 1 - cut[:, 1] + extra], 1)
    # From [inputs, outputs of a group, ...] to [outputs, inputs of a group, ...].
    grouped = kernel.reshape(group, -1, *kernel.shape[1:]).swapaxes(1, 2)
    kernel = grouped.reshape(-1, *grouped.shape[2:])[..., *[slice(None, None, -1)] * len(size)]
    how = padding.tolist(), strides.tolist(), dilations.tolist()
    y = lax.conv_general_dilated(x, kernel, [1] * len(size), *how, None, group)
    return y if bias is None else y + by_channel(bias, y)


def _gemm(a: Any, b: Any, c: Any = None, *, alpha: float = 1, beta: float = 1, **flags: int) -> Any:
    a = a.mT if flags.get("transA") and a.ndim > 1 else a
    b = b.T if flags.get("transB") else b
    y = jnp.matmul(a, b if alpha == 1 else alpha * b)
    return y if c is None else y + beta * c


def _attention(
    query: Array,
    key: Array,
    value: Array,
    mask: Any = None,
    *cache: Any,
    scale: float | None = None,
    softcap: float = 0.0,
    is_causal: int = 0,
    q_num_heads: int = 0,
    kv_num_heads: int = 0,
    softmax_precision: int = 1,
    qk_matmul_output_mode: int = 0,
    **others: Any,
) -> Array:
    """softmax(scale · Q Kᵀ + mask) V, on [batch, heads, tokens, size] or [batch, tokens, all]."""
    if any(part is not None for part in cache):
        raise NotImplementedError("a cache of keys and values")
    if others:
        raise NotImplementedError(", ".join(others))
    if joined := query.ndim == 3:
        query = _heads(query, q_num_heads)
        key, value = _heads(key, kv_num_heads), _heads(value, kv_num_heads)
    if (sharing := query.shape[1] // key.shape[1]) > 1:
        key, value = jnp.repeat(key, sharing, 1), jnp.repeat(value, sharing, 1)
    scale = query.shape[-1] ** -0.5 if scale is None else scale
    scores = scale * jnp.einsum("bhqd,bhkd->bhqk", query, key)
    if softcap:
        scores = softcap * jnp.tanh(scores / softcap)
    if mask is not None:
        scores += jnp.where(mask, 0.0, -np.inf) if mask.dtype == bool else mask
    if is_causal:
        scores = jnp.where(np.tril(np.ones(scores.shape[2:], bool)), scores, -np.inf)
    shares = jax.nn.softmax(scores)
    if mask is not None:  # a query that may see no key gives zeros
        shares = jnp.where(scores == -np.inf, 0, shares)
    y = jnp.einsum("bhqk,bhkd->bhqd", shares, value)
    return y.swapaxes(1, 2).reshape(len(y), y.shape[2], -1) if joined else y


def _heads(x: Array, count: int) -> Array:
    return x.reshape(*x.shape[:2], count, -1).swapaxes(1, 2)


def _pooling(x: Array, given: dict[str, Any]) -> tuple[Callable, np.ndarray, np.ndarray]:
    """A pool's `reduce_window`, its padding, and what `ceil_mode` adds to that padding."""
    size, lengths = given["kernel_shape"], np.array(x.shape[2:])
    strides, dilations, reach, padding = _window(x, size, given)
    # In ceil_mode a last window may hang over the edge, if it starts before the padding there.
    span = lengths + padding.sum(1) - reach
    over = -span % strides * given.get("ceil_mode", 0)
    over *= span + over < lengths + padding[:, 0]
    overhang = np.outer(over, (0, 1))
    window = partial(
        lax.reduce_window,
        window_dimensions=(1, 1, *size),
        window_strides=(1, 1, *strides.tolist()),
        window_dilation=(1, 1, *dilations.tolist()),
        padding=[(0, 0), (0, 0), *(padding + overhang).tolist()],
    )
    return window, padding, overhang


def _max_pool(x: Array, **given: Any) -> Array:
    window, _, _ = _pooling(x, given)
    return window(x.astype(np.float32), -np.inf, lax.max)


def _average_pool(x: Array, count_include_pad: int = 0, **given: Any) -> Array:
    window, padding, overhang = _pooling(x, given)
    counted = jnp.pad(jnp.ones(x.shape[2:]), padding, constant_values=count_include_pad)
    counted = jnp.pad(counted, overhang)[None, None]
    return window(x, 0.0, lax.add) / window(counted, 0.0, lax.add, padding="VALID")


def _lp_pool(x: Array, p: float = 2, **given: Any) -> Array:
    window, _, _ = _pooling(x, given)
    if p == 1:
        return window(jnp.abs(x), 0.0, lax.add)
    return window(jnp.abs(x) ** p, 0.0, lax.add) ** (1 / p)


OPERATORS: dict[str, Callable[..., Any]] = {
    "Conv": _conv,
    "ConvTranspose": _conv_transpose,
    "Gemm": _gemm,
    "MatMul": jnp.matmul,
    "Einsum": lambda *xs, equation: jnp.einsum(equation.replace(" ", ""), *xs),
    "Attention": _attention,
    "MaxPool": _max_pool,
    "AveragePool": _average_pool,
    "LpPool": _lp_pool,
    "GlobalMaxPool": lambda x: x.max(range(2, x.ndim), keepdims=True),
    "GlobalAveragePool": lambda x: x.mean(range(2, x.ndim), keepdims=True),
    "GlobalLpPool": lambda x, p=2: _lp_pool(x, p, kernel_shape=x.shape[2:]),
}
