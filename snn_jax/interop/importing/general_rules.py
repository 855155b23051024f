"""What becomes of a primitive that has no rule in `jax_rules.py`.

A product with a constant is a layer with weights, however its axes lie. Anything else is the one
general "function" node.

Either is made for one example, and shapes here have all its axes. Attention and the like move the
batch's axis, or merge it with another, and an exported file often has the batch's size written into
it. So each signal remembers where its examples are.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from snn_jax.graph.primitives import ELEMENTWISE, PRIMITIVES, stored_options
from snn_jax.interop.importing.draft_graph import (
    Batch,
    Operation,
    Order,
    Signal,
    before_reshape,
    compact,
    constant,
    dense,
    in_order,
    reshaped,
    weighted,
)
from snn_jax.models.layers import Shape

FIRST_AXIS = Batch(0)
_SIDE_BY_SIDE = {*ELEMENTWISE, "concatenate", "stack", "dynamic_update_slice"}


class Equation(NamedTuple):
    """One of the source's primitives. The shape of a signal has all the axes of one example."""

    primitive: str
    operands: list[Any]  # signals and constants
    options: dict[str, Any]
    shape: Shape  # of the result
    batch: Batch  # of the result


def for_one_example(equation: Any, operands: list[Any], part: int, size: int) -> Equation | None:
    """None if the primitive is unknown, or mixes the examples of a batch of `size`."""
    primitive, whole_shape = equation.primitive.name, equation.outvars[part].aval.shape
    if primitive not in PRIMITIVES:
        return None
    options = stored_options(primitive, {"part": part, **equation.params})
    if "float" in options.get("new_dtype", ""):
        options["new_dtype"] = "float32"
    place, signal = next((i, x) for i, x in enumerate(operands) if isinstance(x, Signal))
    operands = [_with_all_axes(x) if isinstance(x, Signal) else x for x in operands]
    if primitive == "gather" and (strided := _strided(operands, options, whole_shape, size)):
        return strided
    if size == 1:
        batch = FIRST_AXIS if whole_shape[:1] == (1,) else Batch(None)
        return Equation(primitive, operands, options, whole_shape, batch)

    axis, inner = signal.batch or FIRST_AXIS
    assert axis is not None
    if primitive == "reshape":
        stride = inner * math.prod(operands[place].shape[axis + 1 :])
        if not (found := _after_reshape(whole_shape, stride, size)):
            return None
        axis, inner = found
    options = _resized(primitive, options, place, axis, size)
    constant_axis = _constants_axis(primitive, options, place, axis)
    if constant_axis is not None:
        operands = [_first_example(x, constant_axis, inner, size) for x in operands]

    pairs = zip(operands, equation.invars, strict=True)
    like = [jax.ShapeDtypeStruct(x.shape, atom.aval.dtype) for x, atom in pairs]
    try:
        shape = jax.eval_shape(partial(PRIMITIVES[primitive], **options), *like).shape
    except (TypeError, ValueError):
        return None
    shrunk = [i for i, length in enumerate(shape) if length != whole_shape[i]]
    if len(shrunk) != 1 or size * math.prod(shape) != math.prod(whole_shape):
        return None
    return Equation(primitive, operands, options, shape, Batch(shrunk[0], inner))


def _with_all_axes(x: Signal) -> Signal:
    return x._replace(batch=None) if x.batch else x.reshaped((1, *x.shape))


def _strided(operands: list, options: dict, shape: Shape, size: int) -> Equation | None:
    """PyTorch exports `as_strided`, as after a pool, as indices into the whole flattened batch."""
    x, indices = operands
    is_flat = isinstance(x, Signal) and len(x.shape) == 1 and options["slice_sizes"] == (1,)
    if not is_flat or isinstance(indices, Signal) or shape[:1] != (size,) or len(indices) != size:
        return None
    (length,), first, shape = x.shape, indices[:1], (1, *shape[1:])
    is_alike = all(np.array_equal(indices[n], first[0] + n * length) for n in range(size))
    if not is_alike or first.max() >= length:
        return None
    if np.array_equal(first.ravel(), np.arange(length)):
        return Equation("reshape", [x], {"dimensions": None}, shape, FIRST_AXIS)
    return Equation("gather", [x, first], options, shape, FIRST_AXIS)


def _after_reshape(shape: Shape, stride: int, size: int) -> tuple[int, int] | None:
    """The axis and the `inner` of a batch whose examples lie `stride` elements apart."""
    for axis, length in enumerate(shape):
        inner, remainder = divmod(stride, math.prod(shape[axis + 1 :]))
        if not remainder and length % (inner * size) == 0:
            return axis, inner
    return None


def _resized(primitive: str, options: dict, place: int, axis: int, size: int) -> dict[str, Any]:
    """The options that hold the length of the batch's axis, with that of one example."""
    if primitive == "broadcast_in_dim":
        axis = options["broadcast_dimensions"][axis]
    resized = dict(options)
    for key in {"new_sizes", "shape", "limit_indices", "slice_sizes"} & set(options):
        if place == 0:  # A gather's indices may be the only signal.
            lengths = list(options[key])
            lengths[axis] = max(1, lengths[axis] // size)
            resized[key] = tuple(lengths)
    return resized


def _constants_axis(primitive: str, options: dict, place: int, axis: int) -> int | None:
    """The axis on which a constant operand may be repeated for each example."""
    if primitive == "dot_general":
        paired = options["dimension_numbers"][1]
    elif primitive == "gather":
        paired = options["dimension_numbers"][3:]
    else:
        return axis if primitive in _SIDE_BY_SIDE else None
    return dict(zip(paired[place], paired[1 - place], strict=True)).get(axis)


def _first_example(x: Any, axis: int, inner: int, size: int) -> Any:
    if isinstance(x, Signal) or not x.ndim or x.shape[axis] == 1:
        return x
    is_first = np.arange(x.shape[axis]) // inner % size == 0
    return x.compress(is_first, axis)


def general(equation: Equation, name: str, function: str) -> Signal:
    """The result, as the next equation expects it. The user knows the equation as `function`."""
    result = _with_node(equation, name, function)
    if equation.batch == FIRST_AXIS and result.shape[0] == 1:
        return result.reshaped(result.shape[1:])
    return result._replace(batch=equation.batch)


def _with_node(equation: Equation, name: str, function: str) -> Signal:
    primitive, operands, options, shape, _ = equation
    signals = [x for x in operands if isinstance(x, Signal)]
    if primitive == "transpose":
        return signals[0].transposed(options["permutation"])
    keeps_size = math.prod(shape) == math.prod(signals[0].shape)
    if primitive == "squeeze" or (primitive == "reshape" and options["dimensions"] is None):
        return signals[0].reshaped(shape)
    if primitive == "broadcast_in_dim" and keeps_size:
        return signals[0].reshaped(shape)
    if primitive == "dot_general" and len(signals) == 1 and not options["dimension_numbers"][1][0]:
        return _layer(equation, name)
    order = in_order(shape)
    if primitive in ELEMENTWISE:  # It works in any order of the axes, so no data need move.
        largest = max(signals, key=lambda x: (len(x.shape), math.prod(x.shape)))
        order = largest.order if len(largest.shape) == len(shape) else order
        if largest.shape == shape:
            operands = [x if isinstance(x, Signal) else compact(x, x.dtype) for x in operands]
        operands = [_in_order(x, order) for x in operands]
    inputs = tuple(_operation(x, name) for x in operands)
    result = tuple(shape[axis] for axis in order)
    result = result[1:] if result[:1] == (1,) else result
    stored = {
        "primitive": primitive,
        "options": options,
        "shapes": [x.shape for x in operands],
        "result": result,
        "function": function,
    }
    return Signal(Operation("function", name, result, inputs, stored), shape, order)


def _in_order(x: Any, order: Order) -> Any:
    if not x.shape:
        return x
    return x.transposed(order) if isinstance(x, Signal) else x.transpose(order)


def _operation(x: Any, name: str) -> Operation:
    if not isinstance(x, Signal):
        return constant(name, x)
    # The general node gives its operands their shapes itself.
    return before_reshape(x.laid_out(in_order(x.shape)))


def _layer(equation: Equation, name: str) -> Signal:
    """A Dense, or on more than one row a 1×1 Conv."""
    mine = 0 if isinstance(equation.operands[0], Signal) else 1
    x, kernel = equation.operands[mine], equation.operands[1 - mine]
    summed = equation.options["dimension_numbers"][0]
    rows = [axis for axis in in_order(x.shape) if axis not in summed[mine]]
    columns = [axis for axis in range(kernel.ndim) if axis not in summed[1 - mine]]
    shape = (*(x.shape[axis] for axis in rows), *(kernel.shape[axis] for axis in columns))

    row_count = math.prod(shape[: len(rows)])
    features = math.prod(shape[len(rows) :])
    matrix = np.transpose(kernel, (*summed[1 - mine], *columns)).reshape(-1, features)
    inputs = x.laid_out((*rows, *summed[mine]))
    if row_count == 1:
        layer = dense(reshaped(inputs, matrix.shape[:1]), name, matrix)
    else:
        is_map = len(rows) == 3 and shape[0] == 1
        sides = shape[1:3] if is_map else (1, row_count)
        maps = reshaped(inputs, (*sides, len(matrix)))
        layer = weighted("Conv", name, (*sides, features), maps, matrix[None, None], size=1)
    result = Signal(layer, shape, in_order(shape))
    if mine == 0:
        return result
    return result.transposed((*range(len(rows), len(shape)), *range(len(rows))))
