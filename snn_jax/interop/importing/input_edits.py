"""A source that takes its pixels otherwise than we give them, with the difference in its graph."""

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from snn_jax.errors import InputError
from snn_jax.graph import editing
from snn_jax.graph.nodes import Graph, Node
from snn_jax.graph.running import Weights
from snn_jax.interop.importing.functions import Imported, Source


def rescaled(source: Source, own: tuple, given: tuple) -> Source:
    """`source`, whose `own` mean and std are not those that its pixels are `given` with."""
    mean, std = np.broadcast_arrays(*own)
    scale, shift = np.array([given[1] / std, (given[0] - mean) / std], np.float32)
    if np.all(scale == 1) and not shift.any():
        return source

    def read(pixels: np.ndarray) -> Imported:
        imported = source.read(pixels * scale + shift)
        return imported._replace(graph=editing.with_input_scaling(imported.graph, scale, shift))

    return source._replace(read=read)


def from_bgr(source: Source) -> Source:
    """`source`, which was trained on blue, green and red, on pictures in the usual order."""
    if source.takes_rgb:
        return source

    def read(pixels: np.ndarray) -> Imported:
        imported = source.read(np.ascontiguousarray(pixels[..., ::-1]))
        graph, weights = with_colours_reversed(imported.graph, imported.weights)
        return imported._replace(graph=graph, weights=weights)

    return source._replace(read=read, takes_rgb=True)


def with_colours_reversed(graph: Graph, weights: Weights) -> tuple[Graph, Weights]:
    """The first kernel's inputs change places if that will do, so that any export still works."""
    image = graph.nodes[0]
    if image.shape[-1] != 3:
        raise InputError(
            f"{graph.name} takes {image.shape[-1]} channel(s), not three colours; "
            "leave ann.channel_order at rgb."
        )
    first, *others = (node for node in graph.nodes if 0 in node.inputs)
    if not others and first.kind == "Conv" and first.options["fields"].get("groups", 1) == 1:
        flat = flatten_dict(weights)
        kernel = graph.nodes[first.inputs[1 + first.options["parameters"].index("kernel")]]
        path = tuple(kernel.options["path"])
        return graph, unflatten_dict(flat | {path: np.flip(flat[path], 2).copy()})
    reverse = Node("rev", "bgr", image.shape, (0,), {"dimensions": (len(image.shape),)})
    later = (node._replace(inputs=tuple(i + 1 for i in node.inputs)) for node in graph.nodes[1:])
    return Graph(graph.name, (image, reverse, *later), graph.output + 1), weights
