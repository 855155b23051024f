"""What each of JAX's primitives becomes. A rule returns None to leave it to `general_rules.py`.

A rule takes the result's name and shape for one image, the operands, and the primitive's options.
Those count the batch's axis, as JAX does.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from snn_jax.interop.importing.draft_graph import (
    Operation,
    Order,
    Signal,
    affine,
    arranged,
    before_reshape,
    compact,
    in_order,
    reshaped,
    weighted,
)
from snn_jax.interop.importing.general_rules import FIRST_AXIS, Equation, general
from snn_jax.models.layers import Shape

Result = Signal | None
NO_LIMIT = 1e30  # exporters write the largest float where a clip has one side


def _same_order(kind: str, name: str, shape: Shape, *xs: Signal, **options: Any) -> Signal:
    order = xs[0].order
    inputs = tuple(x.laid_out(order) for x in xs)
    return Signal(Operation(kind, name, arranged(shape, order, 1), inputs, options), shape, order)


def _affine(name: str, shape: Shape, x: Any, scale: Any = 1.0, shift: Any = 0.0) -> Result:
    if not isinstance(x, Signal) or x.shape != shape or Signal in map(type, (scale, shift)):
        return None
    scale, shift = compact(scale), compact(shift)
    if scale.size == shift.size == 1:
        return x._replace(operation=affine(x.operation, name, scale.item(), shift.item()))
    if any(array.ndim and len(array) > 1 for array in (scale, shift)):
        return None
    arrays = (
        array[0].transpose(x.order).reshape(arranged(array.shape[1:], x.order, 1))
        if array.ndim
        else array
        for array in (scale, shift)
    )
    return x._replace(operation=affine(x.laid_out(), name, *arrays))


def _signal_first(x: Any, y: Any) -> tuple[Signal, Any]:
    return (x, y) if isinstance(x, Signal) else (y, x)


def _add(name: str, shape: Shape, x: Any, y: Any, **_: Any) -> Result:
    x, y = _signal_first(x, y)
    if isinstance(y, Signal):
        return _same_order("add", name, shape, x, y)
    return _affine(name, shape, x, shift=y)


def _sub(name: str, shape: Shape, x: Any, y: Any, **_: Any) -> Result:
    return _add(name, shape, x, _affine(name, y.shape, y, -1.0) if isinstance(y, Signal) else -y)


def _mul(name: str, shape: Shape, x: Any, y: Any, **_: Any) -> Result:
    x, y = _signal_first(x, y)
    if isinstance(y, Signal):  # sign(z)·|z| = z, with which PyTorch ends a sum pool
        sign, size = x.operation, y.operation
        primitives = sign.options.get("primitive"), size.options.get("primitive")
        if primitives == ("sign", "abs") and sign.inputs == size.inputs and x[1:] == y[1:]:
            return x._replace(operation=sign.inputs[0])
    return _affine(name, shape, x, y)


def _div(name: str, shape: Shape, x: Any, y: Any, **_: Any) -> Result:
    if isinstance(y, Signal) or not np.all(y):
        return None
    return _affine(name, shape, x, 1 / np.asarray(y, float))


def _number(value: Any) -> float:
    """NaN, unless `value` is one constant number."""
    constant = np.nan if isinstance(value, Signal) else compact(value)
    return float(np.ravel(constant)[0]) if np.size(constant) == 1 else np.nan


def _max(name: str, shape: Shape, x: Any, y: Any, **_: Any) -> Result:
    """max(x, 0) is a layer of neurons, unless x cannot be negative."""
    x, y = _signal_first(x, y)
    if (floor := _number(y)) != 0:
        return x if floor < -NO_LIMIT else None
    current, options = x.laid_out(), {"dropout": 0.0}
    if 0 < (ceiling := _bound(x.operation, "min")) < NO_LIMIT:
        current = reshaped(x.operation.inputs[0], current.shape)
        options["ceiling"] = ceiling
    elif _is_rectified(current):
        return x
    return x._replace(operation=Operation("neurons", name, current.shape, (current,), options))


def _is_rectified(x: Operation) -> bool:
    if x.kind in ("MaxPool", "reshape"):
        return _is_rectified(x.inputs[0])
    return x.kind == "neurons" or x.options.get("primitive") == "abs"


def _min(name: str, shape: Shape, x: Any, y: Any, **_: Any) -> Result:
    """min(x, c) is the ceiling of the neurons before or after it."""
    x, y = _signal_first(x, y)
    if not 0 < (ceiling := _number(y)) < NO_LIMIT:
        return x if ceiling >= NO_LIMIT else None
    if (before := x.operation).kind == "neurons" and "levels" not in before.options:
        lowest = min(ceiling, before.options.get("ceiling", ceiling))
        return x._replace(operation=replace(before, options=before.options | {"ceiling": lowest}))
    operands = [x.reshaped((1, *shape)), np.array(ceiling, np.float32)]
    capped = general(Equation("min", operands, {}, (1, *shape), FIRST_AXIS), name, "clip")
    return x._replace(operation=capped.operation)


def _bound(x: Operation, *primitives: str) -> float:
    """c, if x is one of these primitives of a signal and a number c. Otherwise NaN."""
    if x.options.get("primitive") not in primitives or x.inputs[1].kind != "constant":
        return np.nan
    return _number(x.inputs[1].arrays["value"])


def _select(name: str, shape: Shape, condition: Any, if_false: Any, if_true: Any = None) -> Result:
    """where(x < c, c, x) and its kin are a maximum or a minimum, and two of them are a clip."""
    if not isinstance(condition, Signal) or if_true is None:
        return None
    comparison, bound = condition.operation, _bound(condition.operation, "lt", "le", "gt", "ge")
    x, number = _signal_first(if_false, if_true)
    if not isinstance(x, Signal) or _number(number) != bound:
        return None
    is_floor = (comparison.options["primitive"] in ("lt", "le")) == (number is if_true)
    compared, kept = comparison.inputs[0], before_reshape(x.operation)
    is_capped = is_floor and _bound(kept, "min") > bound
    is_floored = not is_floor and kept.kind == "neurons" and bound > 0
    if kept is compared or (
        (is_capped or is_floored) and before_reshape(kept.inputs[0]) is compared
    ):
        return (_max if is_floor else _min)(name, shape, x, bound)
    return None


def _floor(name: str, shape: Shape, x: Signal, half: float = 0.5, **_: Any) -> Result:
    """⌊clip(z, 0, θ) · L/θ + ½⌋ is L/θ times the staircase of L levels (QCFS)."""
    scaled = x.operation
    if scaled.kind != "affine" or _number(scaled.arrays["shift"]) != half:
        return None
    neurons, scale = scaled.inputs[0], _number(scaled.arrays["scale"])
    threshold = neurons.options.get("ceiling", np.nan)
    levels = scale * threshold
    if not (levels >= 1 and np.isclose(levels, np.rint(levels), rtol=1e-6)):
        return None
    options = {"dropout": 0.0, "levels": round(levels)}
    staircase = replace(neurons, options=options, arrays={"threshold": np.array(threshold)})
    return x._replace(operation=affine(staircase, name, scale))


def _clamp(name: str, shape: Shape, low: Any, x: Any, high: Any, **_: Any) -> Result:
    above = _max(name, shape, x, low) if isinstance(x, Signal) else None
    return above and _min(name, shape, above, high)


def _convolution(name: str, shape: Shape, x: Any, kernel: Any, **options: Any) -> Result:
    inputs, taps, outputs = options["dimension_numbers"]
    if isinstance(kernel, Signal) or len(shape) not in (2, 3) or inputs[0] or outputs[0]:
        return None
    if options["batch_group_count"] > 1:
        return None
    if max(options["lhs_dilation"]) > 1 or np.min(options["padding"]) < 0:
        x = _spread(name, x, inputs[2:], options["lhs_dilation"], options["padding"])
        options["padding"] = np.maximum(options["padding"], 0)

    def for_map(values: Any, row: Any) -> tuple:
        return (row, *values)[-2:]

    before, order = (tuple(a - 1 for a in (*axes[2:], axes[1])) for axes in (inputs, outputs))
    kernel = kernel.transpose(*taps[2:], taps[1], taps[0])
    kernel = kernel.reshape(*for_map(kernel.shape[:-2], 1), *kernel.shape[-2:])
    maps, padding = x.laid_out(before), np.array(for_map(options["padding"], (0, 0)))
    if maps.kind == "pad":
        extra = np.array(maps.options["padding_config"])
        if extra.min() >= 0 and extra.sum() == extra[1:3, :2].sum():
            maps, padding = maps.inputs[0], padding + extra[1:3, :2]
    fields = {
        "size": kernel.shape[:2],
        "stride": for_map(options["window_strides"], 1),
        "padding": padding.tolist(),
        "dilation": for_map(options["rhs_dilation"], 1),
        "groups": options["feature_group_count"],
    }
    layer = weighted("Conv", name, arranged(shape, order, 1), maps, kernel, **fields)
    return Signal(layer, shape, order)


def _spread(name: str, x: Signal, axes: Any, dilation: Any, padding: Any) -> Signal:
    """The input of a transposed convolution, with zeros between its values and its edges cut."""
    widths = np.zeros((1 + len(x.shape), 3), int)
    widths[list(axes)] = np.c_[np.minimum(padding, 0), np.subtract(dilation, 1)]
    lengths = np.array(x.shape)
    shape = lengths + widths[1:, :2].sum(1) + (lengths - 1) * widths[1:, 2]
    channel = next(axis for axis in range(1, len(widths)) if axis not in axes)
    order = tuple(axis - 1 for axis in (*axes, channel))
    x = Signal(x.laid_out(order), x.shape, order)
    return _pad(name, tuple(shape.tolist()), x, 0.0, widths.tolist()) or x


def _pool(maximum: bool, name: str, shape: Shape, x: Signal, **options: Any) -> Result:
    size, strides, padding = (
        options[k] for k in ("window_dimensions", "window_strides", "padding")
    )
    idle = [
        (n, s, tuple(p)) == (1, 1, (0, 0)) for n, s, p in zip(size, strides, padding, strict=True)
    ]
    channel = next((axis for axis in reversed(x.order) if idle[1 + axis]), None)
    dilations = *options.get("base_dilation", ()), *options.get("window_dilation", ())
    if channel is None or not idle[0] or len(shape) not in (2, 3) or set(dilations) - {1}:
        return None
    order: Order = (*(axis for axis in x.order if axis != channel), channel)
    size, strides = (arranged(values[1:], order, 1)[:2] for values in (size, strides))
    padding = arranged(padding[1:], order, (0, 0))[:2]
    pool = partial(
        Operation, name=name, shape=arranged(shape, order, 1), inputs=(x.laid_out(order),)
    )
    if maximum:
        result = pool("MaxPool", options={"size": size, "stride": strides, "padding": padding})
    elif size == strides and not np.any(padding):
        result = affine(pool("AvgPool", options={"window": size}), name, math.prod(size))
    else:
        window = {"window_dimensions": (1, *size, 1), "window_strides": (1, *strides, 1)}
        window |= dict.fromkeys(("base_dilation", "window_dilation"), (1,) * 4)
        result = pool("reduce_window_sum", options=window | {"padding": ((0, 0), *padding, (0, 0))})
    return Signal(result, shape, order)


def _reduce(maximum: bool, name: str, shape: Shape, x: Signal, axes: Any, **_: Any) -> Result:
    """As a pool whose window covers those axes."""
    size = [n if axis in axes else 1 for axis, n in enumerate((2, *x.shape))]
    kept = tuple(n // window for n, window in zip(x.shape, size[1:], strict=True))
    window = {"window_dimensions": size, "window_strides": size, "padding": [(0, 0)] * len(size)}
    pooled = x if max(size) == 1 else _pool(maximum, name, kept, x, **window)
    return pooled and pooled.reshaped(shape)


def _place(x: Signal, axis: int) -> int:
    """Where one of the source's axes is in ours."""
    return 1 + arranged(in_order(x.shape), x.order, None).index(axis - 1)


def _concatenate(name: str, shape: Shape, *xs: Any, dimension: int) -> Result:
    like = next(x for x in xs if isinstance(x, Signal))
    if not dimension or any(not isinstance(x, Signal) and np.any(x) for x in xs):
        return None

    def zeros(length: int) -> Result:
        widths = np.zeros((1 + len(shape), 3), int)
        widths[dimension] = length, -like.shape[dimension - 1], 0
        part = tuple(length if axis == dimension else n for axis, n in enumerate(shape, 1))
        return _pad(name, part, like, 0.0, padding_config=widths.tolist())

    parts: Any = [x if isinstance(x, Signal) else zeros(x.shape[dimension]) for x in xs]
    return _same_order("concatenate", name, shape, *parts, dimension=_place(parts[0], dimension))


def _slice(name: str, shape: Shape, x: Signal, start_indices: Any, **options: Any) -> Result:
    steps = options["strides"] or [1] * len(start_indices)
    bounds = {
        "start_indices": (0, *arranged(start_indices[1:], x.order, 0)),
        "limit_indices": (1, *arranged(options["limit_indices"][1:], x.order, 1)),
        "strides": (1, *arranged(steps[1:], x.order, 1)),
    }
    return x if shape == x.shape else _same_order("slice", name, shape, x, **bounds)


def _dynamic_slice(name: str, shape: Shape, x: Any, *starts: Any, slice_sizes: Any) -> Result:
    if Signal in map(type, starts):
        return None
    first = np.clip(starts[1:], 0, np.subtract(x.shape, shape))
    return _slice(name, shape, x, (0, *first), limit_indices=(1, *(first + shape)), strides=None)


def _split(name: str, shape: Shape, x: Signal, sizes: Any, axis: int, part: int) -> Result:
    first = np.where(np.arange(1, 1 + len(shape)) == axis, sum(sizes[:part]), 0)
    return _dynamic_slice(name, shape, x, 0, *first, slice_sizes=None)


def _pad(name: str, shape: Shape, x: Any, fill: Any, padding_config: Any) -> Result:
    if _number(fill) != 0:
        return None
    widths = (0, 0, 0), *arranged(padding_config[1:], x.order, (0, 0, 0))
    return _same_order("pad", name, shape, x, padding_config=widths) if np.any(widths) else x


def _reverse(name: str, shape: Shape, x: Signal, dimensions: Any) -> Result:
    if 0 in dimensions:
        return None
    return _same_order("rev", name, shape, x, dimensions=[_place(x, axis) for axis in dimensions])


def _cast(name: str, shape: Shape, x: Signal, new_dtype: np.dtype, **_: Any) -> Result:
    return x if "float" in new_dtype.name else None


RULES: dict[str, Callable[..., Result]] = {
    **dict.fromkeys(("copy", "stop_gradient", "name"), lambda name, shape, x, **_: x),
    "integer_pow": lambda name, shape, x, y: x if y == 1 else None,
    "abs": lambda name, shape, x: x if _is_rectified(x.operation) else None,
    "neg": lambda name, shape, x: _affine(name, shape, x, -1.0),
    **{"add": _add, "sub": _sub, "mul": _mul, "div": _div},
    **{"max": _max, "min": _min, "clamp": _clamp, "select_n": _select},
    **{"floor": _floor, "round": partial(_floor, half=0.0)},
    "conv_general_dilated": _convolution,
    **{"reduce_window_max": partial(_pool, True), "reduce_window_sum": partial(_pool, False)},
    **{"reduce_max": partial(_reduce, True), "reduce_sum": partial(_reduce, False)},
    **{"concatenate": _concatenate, "split": _split, "pad": _pad, "rev": _reverse},
    **{"slice": _slice, "dynamic_slice": _dynamic_slice, "convert_element_type": _cast},
}
