"""JAX's operations that a graph can hold between its layers, each on a batch of one image.

A function's keyword-only arguments are the options that its node stores. Stored runs name them,
so they stay as they are when JAX changes its own.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

LINEAR: dict[str, Callable[..., Any]] = {
    "add": lambda x, y: x + y,
    "sub": lambda x, y: x - y,
    "neg": lambda x: -x,
    "reshape": lambda x, *, new_sizes, dimensions: lax.reshape(x, new_sizes, dimensions),
    "squeeze": lambda x, *, dimensions: lax.squeeze(x, dimensions),
    "transpose": lambda x, *, permutation: lax.transpose(x, permutation),
    "rev": lambda x, *, dimensions: lax.rev(x, dimensions),
    "tile": lambda x, *, reps: jnp.tile(x, reps),
    "stack": lambda *xs, axis: jnp.stack(xs, axis),
    "concatenate": lambda *xs, dimension: jnp.concatenate(xs, dimension),
    "split": lambda x, *, sizes, axis, part: lax.split(x, sizes, axis)[part],
    "pad": lambda x, fill, *, padding_config: lax.pad(x, jnp.array(fill, x.dtype), padding_config),
    "reduce_sum": lambda x, *, axes: jnp.sum(x, axes),
    "broadcast_in_dim": lambda x, *, shape, broadcast_dimensions: lax.broadcast_in_dim(
        x, shape, broadcast_dimensions
    ),
    "slice": lambda x, *, start_indices, limit_indices, strides: lax.slice(
        x, start_indices, limit_indices, strides
    ),
}


def _window_sum(
    x: Array,
    *,
    window_dimensions: Any,
    window_strides: Any,
    padding: Any,
    base_dilation: Any,
    window_dilation: Any,
) -> Array:
    window = window_dimensions, window_strides, padding, base_dilation, window_dilation
    return lax.reduce_window(x, 0.0, lax.add, *window)


def _gather(
    x: Array, at: Array, *, dimension_numbers: Any, slice_sizes: Any, mode: str, fill_value: Any
) -> Array:
    numbers = lax.GatherDimensionNumbers(*dimension_numbers)
    return lax.gather(x, at, numbers, slice_sizes, mode=mode, fill_value=fill_value)


LINEAR["reduce_window_sum"] = _window_sum
# Linear in the first operand while the others are fixed. A product is linear in either.
SCALING: dict[str, Callable[..., Any]] = {"mul": lambda x, y: x * y, "div": lambda x, y: x / y}
INDEXING: dict[str, Callable[..., Any]] = {
    "gather": _gather,
    "dynamic_slice": lambda x, *starts, slice_sizes: lax.dynamic_slice(x, starts, slice_sizes),
}


def _elementwise(name: str) -> Callable[..., Any]:
    return lambda *xs: getattr(lax, name)(*xs)


_ELEMENTWISE = (
    *("abs", "sign", "max", "min", "clamp", "floor", "ceil", "square", "sqrt", "rsqrt", "pow"),
    *("exp", "exp2", "expm1", "log", "log1p", "logistic", "tanh", "sin", "cos", "erf", "erfc"),
    *("eq", "ne", "lt", "le", "gt", "ge", "select_n", "stop_gradient"),
)
# For what a module computes from its weights alone, such as a gain exp(g) or a normalised kernel.
ON_WEIGHTS: dict[str, Callable[..., Any]] = {
    **{name: _elementwise(name) for name in _ELEMENTWISE},
    "integer_pow": lambda x, *, y: x**y,
    "round": lambda x, *, rounding_method: lax.round(x, lax.RoundingMethod(rounding_method)),
    "reduce_max": lambda x, *, axes: jnp.max(x, axes),
    "reduce_min": lambda x, *, axes: jnp.min(x, axes),
    "dot_general": lambda x, y, *, dimension_numbers: lax.dot_general(x, y, dimension_numbers),
    "convert_element_type": lambda x, *, new_dtype: jnp.asarray(x, new_dtype),
}
PRIMITIVES = LINEAR | SCALING | INDEXING | ON_WEIGHTS
