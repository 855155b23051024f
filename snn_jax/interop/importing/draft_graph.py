"""A network while it is being read: operations that hold their own weights, channels last.

A `Signal` describes one of the source's arrays in terms of an operation, and a transpose only
changes that description. Data moves when an operation needs another order of axes, so a network
that is channels first throughout becomes a graph without any transpose.
"""

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from flax.traverse_util import unflatten_dict

from snn_jax.errors import InputError
from snn_jax.graph.editing import LOG_THRESHOLDS
from snn_jax.graph.nodes import Graph, Node
from snn_jax.graph.running import Weights
from snn_jax.kinds import plain
from snn_jax.models.layers import KINDS, Shape

LARGEST_READOUT = 4096
Order = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Operation:
    """A node of the graph to be, or an "affine" scale·x + shift."""

    kind: str
    name: str
    shape: Shape
    inputs: tuple["Operation", ...] = ()
    options: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    age: int = field(default_factory=itertools.count().__next__, init=False)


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


def walk(output: Operation) -> list[Operation]:
    """All that `output` depends on, each after its inputs."""
    seen, stack = {output}, [output]
    while stack:
        new = set(stack.pop().inputs) - seen
        seen |= new
        stack += new
    return sorted(seen, key=lambda operation: operation.age)


def before_reshape(x: Operation) -> Operation:
    return x.inputs[0] if x.kind == "reshape" else x


def reshaped(x: Operation, shape: Shape) -> Operation:
    x = before_reshape(x)
    options = {"new_sizes": (1, *shape), "dimensions": None}
    return x if x.shape == shape else Operation("reshape", x.name, shape, (x,), options)


def affine(x: Operation, name: str, scale: Any = 1.0, shift: Any = 0.0) -> Operation:
    """scale·x + shift, for numbers or arrays of x's rank."""
    if x.kind == "affine":
        scale, shift = scale * x.arrays["scale"], scale * x.arrays["shift"] + shift
        x, name = x.inputs[0], x.name
    if np.allclose(scale, 1, rtol=1e-7, atol=0) and not np.any(shift):
        return x
    arrays = {"scale": np.asarray(scale, float), "shift": np.asarray(shift, float)}
    return Operation("affine", name, x.shape, (x,), arrays=arrays)


def constant(name: str, value: Any) -> Operation:
    """An operand of a general node."""
    return Operation("constant", name, np.shape(value), arrays={"value": np.asarray(value)})


def weighted(kind: str, name: str, shape: Shape, x: Operation, kernel: Any, **fields: Any) -> Any:
    """A Conv or a Dense."""
    options = {"features": shape[-1], **fields}
    return Operation(kind, name, shape, (x,), options, {"kernel": np.asarray(kernel, np.float32)})


def dense(x: Operation, name: str, kernel: np.ndarray) -> Operation:
    """If x is a map that was flattened channels first, the kernel's rows move instead of it."""
    if x.kind == "reshape" and (moved := x.inputs[0]).kind == "transpose":
        back = np.argsort(moved.options["permutation"][1:])
        kernel = kernel.reshape(*moved.shape, -1).transpose(*back, -1).reshape(kernel.shape)
        x = reshaped(moved.inputs[0], x.shape)
    return weighted("Dense", name, kernel.shape[1:], x, kernel)


def to_graph(name: str, output: Operation) -> tuple[Graph, Weights]:
    """The graph that computes `output`, with batch norm folded wherever that is exact."""
    if before_reshape(output).kind == "neurons":
        output = _with_readout(output)
    writer = _Writer()
    places: dict[Operation, int] = {}
    for operation in walk(_rewritten(_rewritten(output, _fold), _pool_first)):
        places[operation] = writer.write(operation, tuple(places[x] for x in operation.inputs))
    return Graph(name, tuple(writer.nodes), places[operation]), unflatten_dict(writer.weights)


def _with_readout(neurons: Operation) -> Operation:
    """A node that sums their spikes. Only a short vector can afford a matrix for that."""
    if len(neurons.shape) == 1 and neurons.shape[0] <= LARGEST_READOUT:
        return dense(neurons, "readout", np.eye(neurons.shape[0]))
    options = {"permutation": tuple(range(1 + len(neurons.shape)))}
    return Operation("transpose", "readout", neurons.shape, (neurons,), options)


def _rewritten(output: Operation, rule: Callable[[Operation, Operation], Operation]) -> Operation:
    """Apply `rule` to each operation and its one input, where nothing else reads that input."""
    operations, new = walk(output), dict[Operation, Operation]()
    readers = Counter(x for operation in operations for x in operation.inputs)
    for old in operations:
        fresh = replace(old, inputs=tuple(new[x] for x in old.inputs))
        alone = len(old.inputs) == 1 and readers[old.inputs[0]] == 1
        new[old] = rule(fresh, fresh.inputs[0]) if alone else fresh
    return new[output]


def _fold(norm: Operation, layer: Operation) -> Operation:
    """a·(Wx + b) + c = (a·W)x + (a·b + c), if a and c depend on the channel alone."""
    by_channel = all(math.prod(array.shape[:-1]) == 1 for array in norm.arrays.values())
    if norm.kind != "affine" or "kernel" not in layer.arrays or not by_channel:
        return norm
    scale, shift = (np.resize(norm.arrays[key], layer.shape[-1]) for key in ("scale", "shift"))
    kernel, bias = scale * layer.arrays["kernel"], scale * layer.arrays.get("bias", 0) + shift
    return replace(layer, arrays={"kernel": kernel.astype(np.float32), "bias": bias})


def _pool_first(pool: Operation, neurons: Operation) -> Operation:
    """max(relu(x)) = relu(max(x)). In a stem that saves most neurons, and pools only once."""
    if (pool.kind, neurons.kind) != ("MaxPool", "neurons"):
        return pool
    if any(x.kind == "neurons" for x in walk(neurons.inputs[0])):
        return pool
    return replace(neurons, shape=pool.shape, inputs=(replace(pool, inputs=neurons.inputs),))


@dataclass
class _Writer:
    nodes: list[Node] = field(default_factory=list)
    weights: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)
    names: set[str] = field(default_factory=set)
    rearranged: dict[tuple, int] = field(default_factory=dict)
    latest: str = "input"  # the last layer with weights, after which neurons are named

    def add(self, kind: str, name: str, shape: Shape, inputs: tuple, **options: Any) -> int:
        self.nodes.append(Node(kind, name, plain(shape), inputs, plain(options)))
        return len(self.nodes) - 1

    def new_name(self, wanted: str) -> str:
        """One that is safe as a key of a checkpoint, and not yet taken."""
        stem = re.sub(r"[^A-Za-z0-9]+", "_", wanted)[-60:].strip("_") or "layer"
        numbered = (f"{stem}_{number}" for number in itertools.count(1))
        name = next(name for name in itertools.chain([stem], numbered) if name not in self.names)
        self.names.add(name)
        return name

    def weight(self, layer: str, key: str, array: np.ndarray) -> int:
        if not np.isfinite(array).all():
            raise InputError(f"{layer} holds NaN or infinite weights; use another checkpoint.")
        self.weights[layer, key] = np.asarray(array, np.float32, order="C")
        return self.add("weight", f"{layer}/{key}", array.shape, (), path=(layer, key))

    def write(self, operation: Operation, inputs: tuple[int, ...]) -> int:
        kind, shape, options = operation.kind, operation.shape, operation.options
        if kind == "affine":
            return self.write_affine(operation, inputs[0])
        if kind == "constant":
            return self.write_constant(operation.name, operation.arrays["value"])
        if kind in ("reshape", "transpose"):  # Once for all readers, which then share its neurons.
            key = kind, inputs, shape, options.get("permutation")
            if key not in self.rearranged:
                self.rearranged[key] = self.add(kind, operation.name, shape, inputs, **options)
            return self.rearranged[key]
        if kind == "neurons" and "levels" in options:
            layer = str(sum(node.kind == "neurons" for node in self.nodes))
            inputs += (self.weight(LOG_THRESHOLDS, layer, np.log(operation.arrays["threshold"])),)
        if kind == "pad":
            inputs += (self.add("constant", "zero", (), (), value=0.0, dtype="float32"),)
        if kind not in KINDS:
            name = {"neurons": self.latest, "input": "input"}.get(kind, operation.name)
            return self.add(kind, name, shape, inputs, **options)
        name, arrays = self.new_name(operation.name), operation.arrays
        if arrays:
            self.latest, options = name, options | {"use_bias": "bias" in arrays}
        inputs += tuple(self.weight(name, key, array) for key, array in arrays.items())
        return self.add(kind, name, shape, inputs, fields=options, parameters=list(arrays))

    def write_constant(self, name: str, array: np.ndarray) -> int:
        """Arrays of floats go among the weights. Numbers, indices and masks stay in the graph."""
        is_float = "float" in array.dtype.name
        array = array.astype(np.float32) if is_float else array
        if is_float and array.size > 1 and np.isfinite(array).all():
            return self.weight(self.new_name(name), "value", array.ravel())
        value = array.ravel()  # With an axis, a constant keeps its type.
        return self.add("constant", name, value.shape, (), value=value, dtype=array.dtype.name)

    def write_affine(self, operation: Operation, place: int) -> int:
        name = self.new_name(operation.name)
        for kind, key, neutral in ("mul", "scale", 1), ("add", "shift", 0):
            array = operation.arrays[key]
            if np.all(array == neutral):
                continue
            if array.size == 1:
                other = self.add("constant", name, (), (), value=array.item(), dtype="float32")
            else:  # stored flat, or optimisers would take it for a kernel
                flat, shape = self.weight(name, key, array.ravel()), (1, *array.shape)
                other = self.add("reshape", name, shape, (flat,), new_sizes=shape, dimensions=None)
            place = self.add(kind, name, operation.shape, (place, other))
        return place
