"""Which reader a file, a folder or a model goes to."""

import logging
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import flax.linen as nn
import numpy as np

from snn_jax.data import Preprocessing
from snn_jax.data.scaling import check_scaling, standardise
from snn_jax.errors import InputError
from snn_jax.graph import editing
from snn_jax.graph.network import Network, as_map, check_shape
from snn_jax.graph.running import Weights
from snn_jax.interop.importing import (
    flax_modules,
    hugging_face,
    keras_models,
    onnx_files,
    resnets,
    torch_modules,
    transformers_models,
)
from snn_jax.interop.importing.functions import BATCH, Imported, Source
from snn_jax.interop.limits import check_size
from snn_jax.interop.pytorch import BRING_THE_NETWORK
from snn_jax.interop.state_dict import read_state_dict
from snn_jax.settings import fields

logger = logging.getLogger(__name__)

_UNSET = fields.DEFAULTS["data.mean"], fields.DEFAULTS["data.std"]
_OPENERS: dict[str, Callable[[Any], Source]] = {
    "torch": torch_modules.open_module,
    "keras": keras_models.open_model,
    "flax.nnx": flax_modules.open_nnx,
}


def import_network(
    source: Any,
    image_shape: tuple[int, ...] | None = None,
    mean: float | tuple[float, ...] = _UNSET[0],
    std: float | tuple[float, ...] = _UNSET[1],
    values: str = "pixels",
) -> tuple[Network, Weights]:
    """Read another framework's trained network, and check its logits on random images.

    Args:
        source: An ONNX or Keras file, a ResNet's state dict, a folder from Hugging Face, or a
            PyTorch, Keras, NNX or bound Linen model.
        image_shape: (H, W, C), unless the source records it.
        mean: What it was trained with: pixels p become (p/255 − mean) / std.
        std: The standard deviation of that scaling.
        values: `pixels`, or `real` for floats v, which become (v − mean) / std.

    Returns:
        The network and its weights, ready for `convert`.

    Examples:
        >>> import flax.linen as nn
        >>> model = nn.Sequential([snn_jax.models.flatten, nn.Dense(8), nn.relu, nn.Dense(10)])
        >>> trained = model.bind(model.init(jax.random.key(0), jnp.zeros((1, 28, 28, 1))))
        >>> imported, _ = snn_jax.import_network(trained, (28, 28, 1))
        >>> imported.layers[0].shape
        (8,)
    """
    scaling = tuple(fields.check("data", mean=mean, std=std).values())
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        opened = open_path(path, scaling) or refuse_state_dict(path)
    elif is_trained(source):
        opened = open_model(source)
    else:
        raise InputError(
            f"A {type(source).__name__} holds no trained network; give a file, or a PyTorch, Keras "
            "or NNX model, or a Linen module as module.bind(variables)."
        )
    if not (shape := image_shape or opened.image_shape):
        raise InputError(f"{opened.name} does not fix its input; give image_shape=(H, W, C).")
    for warning in opened.warnings:
        logger.warning("%s", warning)
    preprocessing = Preprocessing(*as_map(check_shape(shape, values)), values=values)
    check_scaling(preprocessing, *scaling)
    random, size = np.random.default_rng(0), (BATCH, *preprocessing.shape)
    if values == "real":
        graph, weights = opened.read(random.standard_normal(size, np.float32))
    else:
        graph, weights = opened.read(
            standardise(random.integers(256, size=size, dtype="u1"), *scaling)
        )
    return Network(graph, tuple(shape), mean, std, values=values), weights


def is_trained(model: Any) -> bool:
    """Whether `model` is of a kind that holds its own weights."""
    return _opener(model) is not None


def open_model(model: Any) -> Source:
    opener = _opener(model)
    assert opener
    return opener(model)


def _opener(model: Any) -> Callable[[Any], Source] | None:
    """By the names of its classes, so that no framework has to be imported."""
    if isinstance(model, nn.Module):
        return flax_modules.open_linen if model.scope else None
    homes = [kind.__module__ for kind in type(model).__mro__]
    known = (name for home in homes for name in _OPENERS if home.startswith(f"{name}."))
    # On its PyTorch backend, a Keras model is also a PyTorch module.
    return _OPENERS.get(min(known, key=lambda name: name != "keras", default=""))


def network_file(path: Path) -> Path:
    """The file at `path`, or the one that is read of a folder."""
    return hugging_face.read_folder(path).file if path.is_dir() else path


def open_path(path: Path, scaling: tuple[Any, ...]) -> Source | None:
    """None for a state dict whose network cannot be told from it."""
    if not path.exists():
        raise InputError(f"{path} does not exist; give a trained network's file or folder.")
    if not path.is_dir():
        return _open_file(path)
    card = hugging_face.read_folder(path)
    if card.for_transformers:
        check_size(card.file.name, card.file.stat().st_size)
        source = transformers_models.open_model(card.file, card.for_transformers)
    else:
        source = _open_file(card.file) or refuse_state_dict(card.file)
    shape = (card.side, card.side, 3) if card.side and card.scaling else source.image_shape
    source = source._replace(name=path.absolute().name, image_shape=shape)
    if card.scaling and scaling == _UNSET:
        logger.info("Scaling pixels by the mean and std that %s records: %s.", path, card.scaling)
        source = _rescaled(source, *np.broadcast_arrays(*card.scaling))
    return source._replace(class_names=card.class_names)


def refuse_state_dict(path: Path) -> Source:
    raise InputError(f"{path} holds weights but not their network; {BRING_THE_NETWORK}")


def _open_file(path: Path) -> Source | None:
    """By its first bytes, since a suffix may be missing or wrong."""
    check_size(path.name, path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(9)
    if start[4:8] == b"TFL3" or path.suffix == ".pb":
        raise InputError(f"{path} is TensorFlow's; convert it with tf2onnx, and give that file.")
    if start.startswith(b"\x89HDF") or _is_keras_archive(path) or path.suffix in (".keras", ".h5"):
        return keras_models.open_file(path)
    if path.suffix.lower() == ".onnx" or (start[:1] == b"\x08" and start[8:] != b"{"):
        return onnx_files.open_onnx(path)
    return resnets.open_resnet(path.name, read_state_dict(path))


def _is_keras_archive(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "config.json" in archive.namelist()
    except (zipfile.BadZipFile, ValueError):
        return False


def _rescaled(source: Source, mean: np.ndarray, std: np.ndarray) -> Source:
    """`source` on pixels at the default scaling, which its graph first turns into its own."""
    scale, shift = np.array([_UNSET[1] / std, (_UNSET[0] - mean) / std], np.float32)

    def read(pixels: np.ndarray) -> Imported:
        graph, weights = source.read(pixels * scale + shift)
        return Imported(editing.with_input_scaling(graph, scale, shift), weights)

    return source._replace(read=read)
