"""What becomes of a primitive that has no rule in `jax_rules.py`.

A product with a constant is a layer with weights, however its axes lie. Anything else is the one
general "function" node. Shapes here have all the axes of one example.
"""

import math
from typing import Any

import numpy as np

from snn_jax.graph.primitives import ELEMENTWISE
from snn_jax.interop.importing.draft_graph import (
    Operation,
    before_reshape,
    constant,
    dense,
    reshaped,
    weighted,
)
from snn_jax.interop.importing.one_example import Equation
from snn_jax.interop.importing.signals import Order, Signal, compact, in_order


def general(equation: Equation, name: str, function: str) -> Signal:
    """`function` is what the user knows the equation as."""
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
        maps = reshaped(inputs, (1, row_count, len(matrix)))
        layer = weighted("Conv", name, (1, row_count, features), maps, matrix[None, None], size=1)
    result = Signal(layer, shape, in_order(shape))
    if mine == 0:
        return result
    return result.transposed((*range(len(rows), len(shape)), *range(len(rows))))
