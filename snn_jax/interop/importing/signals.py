"""A source's arrays in terms of ours, which are channels last.

A transpose only changes how a signal is described. Data moves when an operation needs another order
of axes, so a network that is channels first throughout becomes a graph without any transpose.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from snn_jax.interop.importing.draft_graph import Operation, reshaped
from snn_jax.models.layers import Shape

Order = tuple[int, ...]


class Batch(NamedTuple):
    """Where a source's array keeps its examples apart, if not on a first axis of their own.

    The index along `axis` is (outer · examples + example) · inner + rest. In a batch of one example
    no axis need tell them apart, and `axis` is None.
    """

    axis: int | None
    inner: int = 1


class Signal(NamedTuple):
    """An array of the source that depends on the image.

    Axes are counted without the batch's. With a `batch`, they are all the axes of one example.
    """

    operation: Operation
    shape: Shape  # as the source sees it
    order: Order  # its axes, as they follow each other in `operation`
    batch: Batch | None = None

    def laid_out(self, order: Order | None = None) -> Operation:
        """The operation that has this signal's axes in `order`, or in the order they have."""
        order, x = self.order if order is None else order, self.operation
        if self._long(order) != self._long(self.order):
            x = reshaped(x, tuple(self.shape[axis] for axis in self.order))
            options = {"permutation": (0, *(1 + self.order.index(axis) for axis in order))}
            shape = tuple(self.shape[axis] for axis in order)
            x = Operation("transpose", x.name, shape, (x,), options)
        return reshaped(x, arranged(self.shape, order, 1))

    def transposed(self, permutation: Sequence[int]) -> "Signal":
        shape = tuple(self.shape[axis] for axis in permutation)
        return Signal(self.operation, shape, tuple(map(list(permutation).index, self.order)))

    def reshaped(self, shape: Shape) -> "Signal":
        new = Signal(self.operation, shape, in_order(shape))
        before, after = self._long(in_order(self.shape)), new._long(new.order)
        if [self.shape[axis] for axis in before] != [shape[axis] for axis in after]:
            return new._replace(operation=self.laid_out(in_order(self.shape)))
        long = [after[before.index(axis)] for axis in self._long(self.order)]
        return new._replace(order=(*(axis for axis in new.order if axis not in long), *long))

    def _long(self, order: Order) -> list[int]:
        """An axis of length 1 can be anywhere."""
        return [axis for axis in order if self.shape[axis] != 1]


def in_order(shape: Shape) -> Order:
    return tuple(range(len(shape)))


def arranged(by_axis: Sequence[Any], order: Order, row: Any) -> tuple:
    """One value per axis, in `order`. A 1-D signal is a map of one row, whose value is `row`.

    >>> arranged((3, 100), order=(1, 0), row=1)
    (1, 100, 3)
    """
    return (*[row] * (len(order) == 2), *(by_axis[axis] for axis in order))


def compact(constant: Any, dtype: Any = float) -> np.ndarray:
    """`constant` with length 1 on each axis along which it does not change."""
    array = np.asarray(constant, dtype)
    for axis in range(array.ndim):
        first = array.take([0], axis)
        array = first if np.all(array == first) else array
    return array
