"""From a JAX function to a graph: find how it takes an image, read it, and check the result."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from snn_jax.errors import InputError
from snn_jax.graph.ann import run_ann
from snn_jax.graph.network import Network
from snn_jax.graph.nodes import Graph
from snn_jax.graph.running import Weights
from snn_jax.interop.importing.draft_graph import (
    Operation,
    Signal,
    in_order,
    reshaped,
    to_graph,
)
from snn_jax.interop.importing.jaxprs import Reader
from snn_jax.interop.refusals import printable
from snn_jax.models.layers import Shape

logger = logging.getLogger(__name__)

TOLERANCE, HALF_PRECISION_TOLERANCE = 1e-3, 5e-2  # of an output's largest value
SMALLEST_OUTPUT = 1e-3  # a sigmoid's tail below this is mostly the runtime's rounding
BATCH = 2  # with one image, a mix of images would not show
Declared = Sequence[int | None]  # an input's shape for one image, with None where it is free
_SWAPPED = (1, 0, 2)


class Misfit(InputError):
    """The network does not take images of this shape."""


class Imported(NamedTuple):
    graph: Graph
    weights: Weights
    assumed: tuple[str, ...] = ()  # what the source left open about these pixels


class Source(NamedTuple):
    """A trained network that has been opened, and what it says about its input and its outputs."""

    name: str
    read: Callable[[np.ndarray], Imported]  # checked on some scaled pixels [n, H, W, C]
    image_shape: Shape | None = None
    class_names: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    assumed: tuple[str, ...] = ()  # smaller guesses, which are logged and stored
    files: tuple[Path, ...] = ()  # that are read besides the network's own
    view: Mapping[str, Any] = MappingProxyType({})  # its crop and resizing, as in `load_dataset`
    knows_scaling: bool = False
    takes_rgb: bool = False  # for certain


class Layout(NamedTuple):
    """How a source takes an image: its axes H, W, C in this order, then reshaped."""

    axes: tuple[int, ...]
    shape: Shape
    batch: int = BATCH

    def of(self, pixels: np.ndarray) -> np.ndarray:
        moved = pixels.transpose(0, *np.add(self.axes, 1))
        return np.resize(moved, (self.batch, *self.shape))

    def assumed(self, image: Shape) -> tuple[str, ...]:
        """What has been guessed, if a source that takes this layout could have meant another."""
        if self.axes == _SWAPPED:
            return (f"The network takes {self.shape}, so each example's two axes are swapped.",)
        if _is_flat(self.shape) and not _is_flat(image):
            order = ", ".join("HWC"[axis] for axis in self.axes if image[axis] > 1)
            return (f"The network takes a flat input, which is filled in the order {order}.",)
        return ()


def layouts(
    name: str, image: Shape, channels_first: bool, declared: Declared | None = None
) -> list[Layout]:
    """The ways in which a network could take images of this shape, the likeliest first.

    Signals are saved as [leads, length] or [length, leads], so the other way round comes last.
    """

    def shapes(whole: Shape) -> Iterator[Shape]:
        long, flat = tuple(n for n in whole if n != 1), (math.prod(whole),)
        if declared and tuple(n for n in declared if n != 1) in (long, flat):
            yield tuple(n or 1 for n in declared)
        one_row = [whole[:axis] + whole[axis + 1 :] for axis in range(3) if whole[axis] == 1]
        yield from (whole, *one_row, flat)

    def fits(shape: Shape) -> bool:
        wanted = declared or shape
        return len(wanted) == len(shape) and all(n in (None, m) for n, m in zip(wanted, shape))  # noqa: B905

    orders = [(2, 0, 1), (0, 1, 2)][:: 1 if channels_first else -1]
    found = [Layout(axes, s) for axes in orders for s in shapes(tuple(image[a] for a in axes))]
    if image[2] == 1:
        found.append(Layout(_SWAPPED, (image[1], image[0])))
    if fitting := [layout for layout in dict.fromkeys(found) if fits(layout.shape)]:
        return fitting
    raise _misfit(name, image, f"its input is {'×'.join(str(n or 'any') for n in declared or ())}")


def picture_shape(declared: Declared | None) -> Shape | None:
    """(H, W, C), if a network declares that it takes grey or colour pictures of one size.

    >>> picture_shape((3, 32, 48)), picture_shape((28, 28, 1)), picture_shape((3, None, None))
    ((32, 48, 3), (28, 28, 1), None)
    """
    shape = tuple(n for n in declared or () if n)
    if len(shape) != 3 or len(declared or ()) != 3:
        return None
    shape = (*shape[1:], shape[0]) if shape[0] < shape[2] else shape
    return shape if shape[2] in (1, 3) and min(shape[:2]) > 4 else None


def read_function(
    name: str,
    function: Callable[[Any], Any],
    pixels: np.ndarray,
    candidates: Sequence[Layout],
    reference: Callable[[np.ndarray], Any] | None = None,
) -> Imported:
    """The graph of `function`, whose outputs for `pixels` must be `reference`'s, or its own."""

    def outputs(x: Any) -> list[Any]:
        return outputs_in(function(x))

    output, layout, reader = _first_reading(name, outputs, pixels, candidates)
    imported = Imported(*to_graph(name, output))
    with jax.default_matmul_precision("highest"):
        expected = (reference or jax.jit(outputs))(layout.of(pixels))
        expected = [np.asarray(y, float).reshape(layout.batch, -1) for y in expected]
        _check(imported, pixels[: layout.batch], expected, reader)
    return imported._replace(assumed=layout.assumed(pixels.shape[1:]))


def _first_reading(
    name: str, function: Callable, pixels: np.ndarray, candidates: Sequence[Layout]
) -> tuple[Operation, Layout, Reader]:
    """The output of `function`, in the first layout in which it runs and can be read."""
    errors, refusals = list[Exception](), list[InputError]()
    for layout in candidates:
        if layout.axes == _SWAPPED and refusals:
            continue  # It is only for a network that takes no usual layout.
        try:
            closed = jax.make_jaxpr(function)(layout.of(pixels))
        except InputError:
            raise
        except Exception as error:  # another framework's code fails on a shape in any way
            errors.append(error)
            continue
        reader = Reader(name, layout.batch)
        try:
            return _output(name, reader, closed, pixels.shape[1:], layout), layout, reader
        except InputError as refusal:  # Another layout may need no such operation.
            refusals.append(refusal)
    if refusals:
        raise refusals[0]
    raise _misfit(name, pixels.shape[1:], errors[0])


def outputs_in(result: Any) -> list[Any]:
    """The arrays that a network returns, in its own order. JAX would sort those of a dict."""
    if isinstance(result, Mapping):
        result = list(result.values())
    if isinstance(result, list | tuple):
        return [output for part in result for output in outputs_in(part)]
    return jax.tree.leaves(result)


def _misfit(name: str, image: Shape, cause: object) -> Misfit:
    return Misfit(
        f"{name} does not run on images of {'×'.join(map(str, image))} ({printable(cause)}). Give "
        "it examples of the shape that it was trained on (data.image_size, or import_network's "
        "image_shape), and see that it is in evaluation mode and has no branch on their values."
    )


def _output(name: str, reader: Reader, closed: Any, image: Shape, layout: Layout) -> Operation:
    """A vector without any last softmax, or else arrays with their axes as the source has them."""
    pixels = Signal(Operation("input", "input", image), image, (0, 1, 2))
    outputs = reader.read(closed, pixels.transposed(layout.axes).reshaped(layout.shape))
    signals = []
    for output, declared in zip(outputs, closed.out_avals, strict=True):
        if not isinstance(output, Signal) or (output.batch and layout.batch > 1):
            raise InputError(
                f"{name} returns an array of shape {declared.shape} for {layout.batch} "
                "examples; return one result for each example, along the first axis."
            )
        signals.append(output)
    arrays = tuple(reshaped(x.laid_out(in_order(x.shape)), x.shape) for x in signals)
    size = sum(math.prod(x.shape) for x in arrays)
    if len(arrays) > 1:
        return Operation("outputs", "outputs", (1, size), arrays)
    if not _is_flat(arrays[0].shape):
        return arrays[0]
    return reshaped(reader.without_softmax(signals[0]).laid_out(), (size,))


def _is_flat(shape: Shape) -> bool:
    return sum(n > 1 for n in shape) <= 1


def _check(imported: Imported, pixels: np.ndarray, expected: list, reader: Reader) -> None:
    """Each output is judged by its own largest value."""
    graph = Network(imported.graph, pixels.shape[1:]).graph  # refuses what cannot be converted
    readout = jax.jit(lambda w, x: run_ann(graph, w, x).logits)(imported.weights, pixels)
    floor = SMALLEST_OUTPUT * min(1.0, np.abs(readout).max() or 1.0)
    errors = []
    for ours, theirs in zip(graph.each_output(np.asarray(readout)), expected, strict=True):
        ours, theirs = ours.reshape(len(pixels), -1), theirs[: len(pixels)]
        largest = max(np.abs(ours).max(), floor)
        if reader.dropped_softmax:
            # Half precision holds no smaller probability, and float32 no much smaller one.
            least = 1e-4 if reader.half_precision else 1e-30
            logs = theirs if theirs.min() < 0 else np.log(np.maximum(theirs, least))
            ours, theirs = np.maximum([special.log_softmax(ours, 1), logs], np.log(least))
        errors.append(np.abs(ours - theirs).max() / largest)
    error = np.max(errors)
    if not error <= (HALF_PRECISION_TOLERANCE if reader.half_precision else TOLERANCE):
        raise InputError(
            f"{imported.graph.name} was read, but its logits here differ from its own by "
            f"{error:.1%} of the largest. Put it in evaluation mode, and see that it treats each "
            "image by itself."
        )
    logger.info("Imported %s. Its logits agree to %.0e.", imported.graph.name, error)
