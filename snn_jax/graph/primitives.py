"""JAX's operations that a graph can hold between its layers, each on a batch of one image.

A function's keyword-only arguments are the options that its node stores. Stored runs name them,
so they stay as they are when JAX changes its own.
"""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from snn_jax.kinds import plain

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
    "outputs": lambda *xs: jnp.concatenate([x.reshape(1, 1, -1) for x in xs], axis=2),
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


def _reduce_window(
    start: float,
    combine: Callable,
    x: Array,
    *,
    window_dimensions: Any,
    window_strides: Any,
    padding: Any,
    base_dilation: Any,
    window_dilation: Any,
) -> Array:
    window = window_dimensions, window_strides, padding, base_dilation, window_dilation
    return lax.reduce_window(x, start, combine, *window)


def _gather(
    x: Array, at: Array, *, dimension_numbers: Any, slice_sizes: Any, mode: str, fill_value: Any
) -> Array:
    numbers = lax.GatherDimensionNumbers(*dimension_numbers)
    return lax.gather(x, at, numbers, slice_sizes, mode=mode, fill_value=fill_value)


LINEAR["reduce_window_sum"] = partial(_reduce_window, 0.0, lax.add)
# Linear in the first operand while the others are fixed. A product is linear in either.
SCALING: dict[str, Callable[..., Any]] = {"mul": lambda x, y: x * y, "div": lambda x, y: x / y}
INDEXING: dict[str, Callable[..., Any]] = {
    "gather": _gather,
    "dynamic_slice": lambda x, *starts, slice_sizes: lax.dynamic_slice(x, starts, slice_sizes),
}


def _elementwise(name: str) -> Callable[..., Any]:
    return lambda *xs: getattr(lax, name)(*xs)


_NAMED_AS_IN_LAX = (
    *("abs", "sign", "max", "min", "clamp", "floor", "ceil", "rem", "square", "sqrt", "rsqrt"),
    *("cbrt", "pow", "exp", "exp2", "expm1", "log", "log1p", "logistic", "erf", "erfc", "erf_inv"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "lgamma", "digamma"),
    *("eq", "ne", "lt", "le", "gt", "ge", "is_finite", "select_n", "stop_gradient"),
)
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: _elementwise(name) for name in _NAMED_AS_IN_LAX},
    **{name: _elementwise(f"bitwise_{name}") for name in ("and", "or", "xor", "not")},
    **{name: (LINEAR | SCALING)[name] for name in ("add", "sub", "neg", "mul", "div")},
    "copy": lambda x: x,
    "integer_pow": lambda x, *, y: x**y,
    "round": lambda x, *, rounding_method: lax.round(x, lax.RoundingMethod(rounding_method)),
    "convert_element_type": lambda x, *, new_dtype: jnp.asarray(x, new_dtype),
}
REDUCTIONS: dict[str, Callable[..., Any]] = {
    "reduce_sum": LINEAR["reduce_sum"],
    "reduce_max": lambda x, *, axes: jnp.max(x, axes),
    "reduce_min": lambda x, *, axes: jnp.min(x, axes),
    "reduce_prod": lambda x, *, axes: jnp.prod(x, axes),
    "reduce_and": lambda x, *, axes: jnp.all(x, axes),
    "reduce_or": lambda x, *, axes: jnp.any(x, axes),
    "argmax": lambda x, *, axes: jnp.argmax(x, *axes),
    "argmin": lambda x, *, axes: jnp.argmin(x, *axes),
    "cumsum": lambda x, *, axis, reverse: lax.cumsum(x, axis, reverse),
}
WINDOWS: dict[str, Callable[..., Any]] = {
    "reduce_window_sum": LINEAR["reduce_window_sum"],
    "reduce_window_max": partial(_reduce_window, -np.inf, lax.max),
    "reduce_window_min": partial(_reduce_window, np.inf, lax.min),
}


def qcfs(z: Float[Array, "*shape"], threshold: ArrayLike, levels: ArrayLike) -> Array:
    """θ·clip(round(z·L/θ), 0, L)/L: θ times the rate of a neuron from θ/2 under current z.

    This is QCFS (quantisation, clip, floor, shift), after Bu et al., "Optimal ANN-SNN Conversion
    for High-accuracy and Ultra-low-latency Spiking Neural Networks", ICLR 2022.

    Halves round down, since a neuron fires only above θ. The gradient passes straight through the
    rounding, and with L = 0 there is none.

    >>> qcfs(jnp.array([-1, 0.25, 0.3, 1.1, 3]), threshold=2.0, levels=4).tolist()
    [0.0, 0.0, 0.5, 1.0, 2.0]
    """
    rate = jnp.clip(z / threshold, 0, 1)
    rounded = jnp.where(
        levels, jnp.abs(jnp.ceil(rate * levels - 0.5)) / jnp.maximum(levels, 1), rate
    )
    return (lax.stop_gradient(rounded) + (rate - lax.stop_gradient(rate))) * threshold


def _qcfs(x: Array, log_threshold: Array, *, levels: int) -> Array:
    return qcfs(x, lax.broadcast_to_rank(jnp.exp(log_threshold), x.ndim), levels)


def _function(
    *operands: Any, primitive: str, options: dict, shapes: Any, result: Any, function: str
) -> Array:
    """The general node: any of these primitives, as an imported network applies it to one example.

    The operands take the `shapes` that they have in the source, and the outcome takes `result`, the
    node's own. `function` is what the user knows it as, such as "gelu".
    """

    def as_in_source(x: Any, shape: tuple[int, ...]) -> Array:
        x = jnp.reshape(x, shape)
        return x.astype(jnp.float32) if jnp.issubdtype(x.dtype, jnp.floating) else x

    arrays = list(map(as_in_source, operands, shapes))
    if primitive in ELEMENTWISE:
        arrays = jnp.broadcast_arrays(*arrays)
    return PRIMITIVES[primitive](*arrays, **options).reshape(1, *result)


# Only graded neurons can carry a signal through those that are not linear. Any network may use them
# on its weights, as for a gain exp(g) or a normalised kernel.
PRIMITIVES = LINEAR | SCALING | INDEXING | ELEMENTWISE | REDUCTIONS | WINDOWS
PRIMITIVES |= {
    "dot_general": lambda x, y, *, dimension_numbers: lax.dot_general(x, y, dimension_numbers),
    "dynamic_update_slice": lambda x, part, *starts: lax.dynamic_update_slice(x, part, starts),
    "qcfs": _qcfs,
    "function": _function,
}


def stored_options(kind: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a JAX equation's parameters that its node keeps, as plain data."""

    def as_plain(value: Any) -> Any:
        if isinstance(value, lax.GatherScatterMode | np.dtype):
            return {"FILL_OR_DROP": "fill"}.get(value.name, value.name.lower())
        return None if value != value else plain(value)  # NaN is a gather's default fill

    kept = inspect.getfullargspec(PRIMITIVES.get(kind, lambda: None)).kwonlyargs
    return {key: as_plain(given[key]) for key in kept}
