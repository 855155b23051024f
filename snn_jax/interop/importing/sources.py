"""Which reader a file, a folder or a model goes to."""

import logging
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import flax.linen as nn
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from snn_jax.data import Preprocessing
from snn_jax.data.options import DataOptions
from snn_jax.data.scaling import MEAN, STD, check_scaling, standardise
from snn_jax.errors import InputError
from snn_jax.graph import editing
from snn_jax.graph.network import Network, as_map, check_shape
from snn_jax.graph.nodes import Graph, Node
from snn_jax.graph.running import Weights
from snn_jax.interop.importing import (
    flax_modules,
    hugging_face,
    keras_models,
    onnx_files,
    resnets,
    torch_modules,
)
from snn_jax.interop.importing.functions import BATCH, Imported, Source
from snn_jax.interop.pytorch import read_state_dict, refuse_state_dict
from snn_jax.interop.refusals import check_input, check_size
from snn_jax.kinds import CHANNEL_ORDER

logger = logging.getLogger(__name__)

_UNSET = DataOptions.mean, DataOptions.std
_WANTED = "give a trained network: an ONNX, Keras or PyTorch file, or a Hugging Face folder"
_OPENERS: dict[str, Callable[[Any], Source]] = {
    "keras": keras_models.open_model,  # first, since on PyTorch it is a PyTorch module too
    "torch": torch_modules.open_module,
    "flax.nnx": flax_modules.open_nnx,
}


def import_network(
    source: Any,
    image_shape: tuple[int, ...] | None = None,
    mean: float | tuple[float, ...] = _UNSET[0],
    std: float | tuple[float, ...] = _UNSET[1],
    values: str = "pixels",
    channel_order: str = "rgb",
) -> tuple[Network, Weights]:
    """Read another framework's trained network, and check its logits on random images.

    Args:
        source: An ONNX or Keras file, a ResNet's state dict, a folder from Hugging Face, or a
            PyTorch, Keras, NNX or bound Linen model.
        image_shape: (H, W, C), unless the source records it.
        mean: What it was trained with: pixels p become (p/255 − mean) / std.
        std: The standard deviation of that scaling.
        values: `pixels`, or `real` for floats v, which become (v − mean) / std.
        channel_order: `bgr` if it was trained on blue, green and red, as OpenCV reads them. The
            result takes RGB all the same, and `mean` and `std` are in that order.

    Returns:
        The network and its weights, ready for `convert`. A folder's class names are kept.

    Examples:
        >>> import flax.linen as nn
        >>> model = nn.Sequential([snn_jax.models.flatten, nn.Dense(8), nn.relu, nn.Dense(10)])
        >>> trained = model.bind(model.init(jax.random.key(0), jnp.zeros((1, 28, 28, 1))))
        >>> imported, _ = snn_jax.import_network(trained, (28, 28, 1))
        >>> imported.layers[0].shape
        (8,)
    """
    scaling = MEAN.check("data.mean", mean), STD.check("data.std", std)
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        opened = open_path(path, scaling) or refuse_state_dict(path)
    else:
        opened = open_model(source)
    if not (shape := image_shape or opened.image_shape):
        raise InputError(f"{opened.name} does not fix its input; give image_shape=(H, W, C).")
    opened = in_channel_order(opened, channel_order)
    for warning in opened.warnings:
        logger.warning("%s", warning)
    preprocessing = Preprocessing(*as_map(check_shape(shape, values)), values=values)
    check_scaling(preprocessing, *scaling)
    random, size = np.random.default_rng(0), (BATCH, *preprocessing.shape)
    if values == "real":
        imported = opened.read(random.standard_normal(size, np.float32))
    else:
        imported = opened.read(standardise(random.integers(256, size=size, dtype="u1"), *scaling))
    for guess in assumptions(opened, imported, scaling):
        logger.info("%s", guess)
    if opened.view:
        asked = ", ".join(f"{name}={value!r}" for name, value in opened.view.items())
        logger.warning("To cut pictures as %s asks, give load_dataset %s.", opened.name, asked)
    graph, weights, _ = imported
    if editing.ends_in_one_sigmoid(graph):
        graph, weights = editing.with_two_logits(graph, weights)
    names = output_names(opened, graph) or None
    return Network(graph, tuple(shape), mean, std, names, values=values), weights


def output_names(source: Source, graph: Graph) -> tuple[str, ...]:
    """The source's class names, if it has one for each output."""
    names, shape = source.class_names, graph.nodes[graph.output].shape
    if names and shape != (len(names),):
        logger.warning(
            "%s names %d classes but returns %s; the names are unused.",
            source.name,
            len(names),
            shape,
        )
        return ()
    return names


def is_trained(model: Any) -> bool:
    """Whether `model` is of a kind that holds its own weights."""
    return _opener(model) is not None


def open_model(model: Any) -> Source:
    if opener := _opener(model):
        return opener(model)
    raise InputError(
        f"A {type(model).__name__} holds no trained network; give a file, or a PyTorch, Keras "
        "or NNX model, or a Linen module as module.bind(variables)."
    )


def _opener(model: Any) -> Callable[[Any], Source] | None:
    """By the names of its classes, so that no framework has to be imported."""
    if isinstance(model, nn.Module):
        return flax_modules.open_linen if model.scope else None
    homes = [kind.__module__ for kind in type(model).__mro__]
    known = (name for name in _OPENERS for home in homes if home.startswith(f"{name}."))
    return _OPENERS.get(next(known, ""))


def network_file(path: Path) -> Path:
    """The file at `path`, or the one that is read of a folder."""
    return hugging_face.model_files(path)[0] if path.is_dir() else path


def open_path(path: Path, scaling: tuple[Any, ...]) -> Source | None:
    """None for a state dict whose network cannot be told from it."""
    if not path.exists():
        raise InputError(f"{path} does not exist; give a trained network's file or folder.")
    return _open_folder(path, scaling) if path.is_dir() else _open_file(path)


def assumptions(source: Source, imported: Imported, scaling: tuple[Any, ...]) -> list[str]:
    """Every guess that reading `source` has made, but for those that are warnings."""
    assumed = [*source.assumed, *imported.assumed]
    if scaling == _UNSET and not source.knows_scaling:
        assumed.append(
            f"{source.name} does not record how its input is scaled, so data.mean={scaling[0]} and "
            f"data.std={scaling[1]} are taken."
        )
    return assumed


def _kind_of(path: Path) -> Literal["keras", "onnx", "tensors"]:
    """By its first bytes, since a download's suffix may be missing."""
    check_size(path.name, path.stat().st_size)
    try:
        with path.open("rb") as file:
            start = file.read(1024)
    except OSError as error:
        raise InputError(f"{path} cannot be opened ({error.strerror}); {_WANTED}.") from error
    if start[4:8] == b"TFL3" or path.suffix == ".pb":
        raise InputError(f"{path} is TensorFlow's; convert it with tf2onnx, and give that file.")
    if path.suffix == ".nir":
        raise InputError(f"{path} is a NIR graph, and NIR is only written, not read; {_WANTED}.")
    if path.suffix.lower() in (".npy", ".npz", ".csv", ".tsv"):
        raise InputError(f"{path} is data, which goes in data.path; {_WANTED}.")
    if start and not re.search(rb"[\x00-\x08]", start):  # which every format of weights has
        raise InputError(
            f"{path} is text; {_WANTED}. For a Git LFS pointer run `git lfs pull`, and for a web "
            "page download the raw file."
        )
    if start.startswith(b"\x89HDF") or path.suffix in (".keras", ".h5"):
        return "keras"
    if path.suffix.lower() == ".onnx" or (start[:1] == b"\x08" and start[8:9] != b"{"):
        return "onnx"
    return "tensors"


def _open_file(path: Path) -> Source | None:
    match _kind_of(path):
        case "keras":
            return keras_models.open_file(path)
        case "onnx":
            return onnx_files.open_onnx(path)
    return resnets.open_resnet(path.name, read_state_dict(path))


def _open_folder(folder: Path, scaling: tuple[Any, ...]) -> Source:
    card = hugging_face.read_folder(folder)
    if card.for_transformers and _kind_of(card.file) == "tensors":
        source = torch_modules.open_transformers(card.file, card.for_transformers)
    else:
        source = _open_file(card.file) or refuse_state_dict(card.file)
    shape, assumed = source.image_shape, source.assumed + card.input.assumed
    if card.input.size:
        shape = *card.input.size, shape[2] if shape else card.channels or 3
        check_input(folder.name, shape)
    source = source._replace(
        name=folder.absolute().name,
        image_shape=shape,
        class_names=card.class_names,
        files=(*source.files, *(folder / name for name in hugging_face.CARDS)),
        view=card.input.view,
        knows_scaling=bool(card.input.scaling),
    )
    source = in_channel_order(source, "bgr" if card.input.bgr else "rgb")
    if card.input.scaling and scaling == _UNSET:
        own = card.input.scaling
        logger.info("Scaling pixels by the mean and std that %s records: %s.", folder, own)
        source = rescaled(source, own, _UNSET)
    elif card.input.scaling and scaling != card.input.scaling:
        assumed += (f"data.mean and data.std replace the folder's own, {card.input.scaling}.",)
    return source._replace(assumed=assumed)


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


def in_channel_order(source: Source, order: str) -> Source:
    """`source` on RGB pictures, if it was trained on colours in this `order`."""
    if CHANNEL_ORDER.check("ann.channel_order", order) == "rgb" or source.takes_rgb:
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
    return editing.with_front(graph, [image, reverse]), weights
