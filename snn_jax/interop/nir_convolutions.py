"""Slices, padding, groups and oblong kernels, each as a convolution that NIR's importers read.

`nir` works out a convolution's shapes as if its kernel were square, its padding even and its
channels one group. So every other kernel is filled up with zeros until it is.
"""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from snn_jax.graph.nodes import Graph, Node
from snn_jax.models.layers import Conv, Dense, Layer, Shape


class Term(NamedTuple):
    """A layer with an HWIO or IO kernel, on the signal at a place in the graph."""

    source: int
    layer: Layer
    kernel: np.ndarray


def as_terms(graph: Graph, node: Node, fixed: Mapping[int, Any]) -> list[Term]:
    """Layers whose outputs sum to a slice, a padding, a concatenation or a pool; else none."""
    signals, rank = graph.signals(node), len(node.shape)
    if not signals or rank not in (1, 3):
        return []
    source, options = signals[0], node.options
    shape = graph.nodes[source].shape
    if node.kind == "slice":
        return [_slice(source, shape, node)]
    if node.kind == "rev" and options["dimensions"] == (rank,):
        return [mixing(source, rank, np.eye(shape[-1])[::-1])]
    if (
        node.kind == "concatenate"
        and options["dimension"] == rank
        and not fixed.keys() & {*node.inputs}
    ):
        ends = np.cumsum([graph.nodes[i].shape[-1] for i in signals])
        blocks = np.split(np.eye(node.shape[-1]), ends[:-1])
        return [mixing(i, rank, block) for i, block in zip(signals, blocks, strict=True)]
    if node.kind == "pad" and not np.any(fixed.get(node.inputs[1], 1)):
        config = np.array(options["padding_config"])[1:]  # by axis: before, after, between
        if config.min() >= 0 and not config[:, 2].any():
            placed = np.eye(shape[-1], node.shape[-1], config[-1, 0])
            return [mixing(source, rank, placed, padding=config[:-1, :2].tolist())]
    if node.kind == "reduce_window_sum" and rank == 3:
        size, stride = options["window_dimensions"], options["window_strides"]
        dilations = {*options["base_dilation"], *options["window_dilation"]}
        if size[3] == stride[3] == 1 and dilations == {1} and shape[-1] == node.shape[-1]:
            return [window_sum(source, shape[-1], size[1:3], stride[1:3], options["padding"][1:3])]
    return []


def mixing(source: int, rank: int, matrix: np.ndarray, padding: Any = 0) -> Term:
    """`matrix`, [inputs, outputs], on a vector or on the channels of each pixel."""
    if rank == 1:
        return Term(source, Dense(matrix.shape[1]), matrix)
    return Term(source, Conv(matrix.shape[1], size=1, padding=padding), matrix[None, None])


def window_sum(source: int, channels: int, size: Any, stride: Any, padding: Any = 0) -> Term:
    kernel = np.tile(np.eye(channels), (*size, 1, 1))
    return Term(source, Conv(channels, size, stride, padding=padding), kernel)


def _slice(source: int, shape: Shape, node: Node) -> Term:
    start, limit = (node.options[name][1:] for name in ("start_indices", "limit_indices"))
    step = (node.options["strides"] or (1,) * (len(shape) + 1))[1:]
    chosen = np.eye(shape[-1])[:, start[-1] : limit[-1] : step[-1]]
    if len(shape) == 1:
        return mixing(source, 1, chosen)
    # One tap at the slice's start, in a kernel so long that it has no room past the slice's end.
    rows, columns = (max(start[a], shape[a] - node.shape[a] * step[a]) + 1 for a in (0, 1))
    kernel = np.zeros((rows, columns, *chosen.shape))
    kernel[start[:2]] = chosen
    return Term(
        source, Conv(node.shape[-1], (rows, columns), (step[0], step[1]), padding=0), kernel
    )


def ungrouped(term: Term) -> Term:
    """The same map as one group, with zeros between the channels of different groups."""
    if not isinstance(term.layer, Conv) or term.layer.groups == 1:
        return term
    kernel = linalg.block_diag(*np.split(term.kernel, term.layer.groups, axis=-1))
    return Term(term.source, term.layer.clone(groups=1), kernel)


def is_one_dimensional(graph: Graph, input_map: Shape) -> bool:
    """Whether the network convolves along a signal, which is a map of one row."""
    kinds = {node.kind for node in graph.nodes if node.is_layer}
    convolutions = [node for node in graph.nodes if node.kind == "Conv"]
    kernels = [graph.nodes[node.inputs[1]].shape for node in convolutions]
    return (
        kinds <= {"Conv", "Dense", "AvgPool"}
        and all(shape[0] == 1 for shape in (input_map, *kernels))
        and all(node.shape[0] == 1 for node in convolutions)
        and any(kernel[1] > 1 for kernel in kernels)
    )


class _Placement(NamedTuple):
    """Along one axis of a longer kernel."""

    taps: np.ndarray  # where the old taps lie
    stride: int
    padding: int  # on both sides


def to_nir(
    nir: Any, conv: Conv, shape: Shape, weight: np.ndarray, bias: np.ndarray, along_rows: bool
) -> Any:
    """A Conv2d, or `along_rows` a Conv1d, from the weight [outputs, inputs, rows, columns].

    None if no square kernel gives a map of the right size.
    """
    if not along_rows and (plain := conv.to_nir(nir, shape, weight, bias)) is not None:
        return plain
    stride, padding, dilation = conv.geometry[:3]
    if along_rows and padding[1][0] == padding[1][1]:
        return nir.Conv1d(shape[1], weight[:, :, 0], stride[1], padding[1][0], dilation[1], 1, bias)
    axes = (1,) if along_rows else (0, 1)
    longest = max(weight.shape[2 + a] * dilation[a] + sum(padding[a]) + stride[a] for a in axes)
    for side in range(1, longest + 2):
        placed = [_place(conv, axis, weight.shape[2 + axis], shape[axis], side) for axis in axes]
        if None not in placed:
            break
    else:
        return None
    taps, strides, paddings = zip(*filter(None, placed), strict=True)
    filled = np.zeros((*weight.shape[:2], *[side] * len(axes)), weight.dtype)
    if along_rows:
        filled[:, :, taps[0]] = weight[:, :, 0]
        return nir.Conv1d(shape[1], filled, strides[0], paddings[0], 1, 1, bias)
    filled[:, :, taps[0][:, None], taps[1]] = weight
    return nir.Conv2d(shape[:2], filled, strides, paddings, 1, 1, bias)


def _place(conv: Conv, axis: int, size: int, length: int, side: int) -> _Placement | None:
    """How a kernel of `side` taps with even padding does what `conv` does along an axis."""
    how = conv.geometry
    taps = how.dilation[axis] * np.arange(size)
    outputs = how.taps(axis, size, length).shape[1]
    # A lone output takes no step, so a longer stride may absorb an odd element.
    strides = (how.strides[axis], *[2] * (outputs == 1))
    for stride, zeros_before in itertools.product(strides, range(side - taps[-1])):
        padding = how.padding[axis][0] + zeros_before
        if (length + 2 * padding - side) // stride + 1 == outputs:
            return _Placement(taps + zeros_before, stride, padding)
    return None
