"""ONNX's operators, in JAX.

An operator takes its node's inputs by position and its attributes by name. Later opsets turn
attributes into inputs of the same name, so one signature mostly serves them all. Inputs that do not
depend on the example are NumPy arrays. An option that is not read raises NotImplementedError.
"""

from collections.abc import Callable
from typing import Any

from snn_jax.interop.importing.onnx_operators import (
    elementwise,
    layers,
    reductions,
    resizing,
    routing,
)

OPERATORS = elementwise.OPERATORS | layers.OPERATORS | reductions.OPERATORS
OPERATORS |= resizing.OPERATORS | routing.OPERATORS
# For an operator whose meaning changed: the opset that changed it, and what it meant before.
_OLDER = elementwise.OLDER | reductions.OLDER | resizing.OLDER | routing.OLDER


def has_changed_since(kind: str, opset: int) -> bool:
    return kind in _OLDER and opset < _OLDER[kind][0]


def operator_of(kind: str, opset: int) -> Callable[..., Any]:
    return _OLDER[kind][1] if has_changed_since(kind, opset) else OPERATORS[kind]
