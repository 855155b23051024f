"""PyTorch's checkpoints, read without running any code from them, and the authors' VGG in one."""

import contextlib
import logging
import os
import re
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np

from snn_jax.errors import InputError
from snn_jax.graph.network import Network
from snn_jax.graph.running import Weights
from snn_jax.interop.refusals import LOAD_IT_YOURSELF, require, some
from snn_jax.models.vgg import POOL, VGG

logger = logging.getLogger(__name__)

Tensors = dict[str, np.ndarray]
BRING_THE_NETWORK = (
    "load the weights into their model in PyTorch. Then give that as module=, or save it with "
    "torch.onnx.export and give that file."
)
_OTHER_NETWORK = f"set model.name to the VGG that was saved or, for any other, {BRING_THE_NETWORK}"
_STATE_KEYS = ("state_dict", "model_state_dict", "model", "net")
_OWNERS = r"(model|net|network|backbone)\."


def load_weights(path: str | os.PathLike[str], network: Network) -> Weights:
    """Read a VGG as the paper's authors save it: `features.N` and `classifier.N`, by rising N."""
    module = network.module
    if not isinstance(module, VGG):
        refuse_state_dict(path)
    tensors = read_state_dict(path)
    widths = [features for features in module.features if features != POOL]
    convolutions = [f"Conv_{i}" for i in range(len(widths))]
    dense = [*(f"Dense_{i}" for i in range(len(module.hidden))), "readout"]
    names = _weights_in("features", tensors) + _weights_in("classifier", tensors)
    if extra := [name for name in tensors if name not in names]:
        raise InputError(f"{path} holds {some(extra)}, which the network lacks; {_OTHER_NETWORK}")
    if len(names) != len(layers := convolutions + dense):
        raise InputError(
            f"{path} holds {len(names)} layers, and the network {len(layers)}; {_OTHER_NETWORK}"
        )

    kernels = {}
    for layer, name in zip(layers, names, strict=True):
        *window, inputs, outputs = network.graph.weights[layer, "kernel"]
        tensor, shape = tensors[name], (outputs, inputs, *window)
        if tensor.shape != shape:
            raise InputError(
                f"{path}: {name} has shape {tensor.shape}, but the network needs {shape}; "
                f"check the image size and the number of classes, or {_OTHER_NETWORK}"
            )
        if not np.isfinite(tensor).all():
            raise InputError(f"{path}: {name} holds NaN or infinite values; use another file.")
        kernels[layer] = np.moveaxis(tensor, (0, 1), (-1, -2))

    # PyTorch flattens a map as C, H, W, and we as H, W, C.
    first, channels = kernels[dense[0]], int([network.input_shape[2], *widths][-1])
    by_channel = first.reshape(channels, -1, first.shape[1])
    kernels[dense[0]] = by_channel.swapaxes(0, 1).reshape(first.shape)
    return {layer: {"kernel": jnp.asarray(kernel)} for layer, kernel in kernels.items()}


def refuse_state_dict(path: str | os.PathLike[str]) -> NoReturn:
    raise InputError(f"{path} holds weights but not their network; {BRING_THE_NETWORK}")


def count_outputs(path: str | os.PathLike[str]) -> int:
    """Of a VGG's last layer."""
    tensors = read_state_dict(path)
    if not (names := _weights_in("classifier", tensors)):
        refuse_state_dict(path)
    return len(tensors[names[-1]])


def _weights_in(group: str, tensors: Tensors) -> list[str]:
    names = [name for name in tensors if re.fullmatch(rf"{group}\.\d+\.weight", name)]
    return sorted(names, key=lambda name: int(name.split(".")[1]))


def read_state_dict(path: str | os.PathLike[str]) -> Tensors:
    """The tensors of a safetensors or `torch.save` file, in float32 and without prefixes."""
    path = Path(path).expanduser()
    content = read_checkpoint(path)
    keys = _STATE_KEYS if isinstance(content, Mapping) else ()
    state = next((content[key] for key in keys if isinstance(content.get(key), Mapping)), content)
    if not isinstance(state, Mapping):
        raise InputError(
            f"{path} holds a {type(state).__name__}, not named tensors; save model.state_dict()."
        )
    named = _without_prefixes({k: x for k, x in state.items() if k != "thresholds"}, path)
    if state.get("thresholds", content.get("thresholds")) is not None:
        logger.info("%s holds thresholds. They are not used: thresholds are balanced anew.", path)
    return {name: _to_array(value, name, path) for name, value in named.items()}


def read_checkpoint(path: Path, framework: str = "numpy") -> Any:
    """What the file holds, as it was saved. A safetensors file gives `framework`'s arrays."""
    with path.open("rb") as file:
        # A safetensors file opens with the 8-byte length of its JSON header.
        is_safetensors = file.read(9)[8:] == b"{" or path.suffix == ".safetensors"
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        if any(name.endswith(("/constants.pkl", "/archive_format")) for name in archive.namelist()):
            raise _holds_code(path, "is a TorchScript or exported program")
    package = require(f"safetensors.{framework}" if is_safetensors else "torch", f"Reading {path}")
    try:
        if is_safetensors:
            return package.load_file(path)
        with warnings.catch_warnings(action="ignore"):
            return package.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # The type depends on where the damage lies.
        if code := re.search(r"GLOBAL (\S+)", str(error)):
            raise _holds_code(path, f"refers to {code[1]}") from error
        raise InputError(
            f"{path} is damaged, or is not an ONNX, Keras or PyTorch file; "
            "download it again, or export the network to ONNX."
        ) from error


def _holds_code(path: Path, cause: str) -> InputError:
    return InputError(f"{path} {cause}, and no code is run from a file; {LOAD_IT_YOURSELF}")


def _without_prefixes(state: Mapping[Any, Any], path: Path) -> dict[str, Any]:
    """Drop what DataParallel and torch.compile put into a name, and what all names begin with."""
    given: dict[str, Any] = {}
    for name in state:
        short = re.sub(r"(?<![^.])(module|_orig_mod)\.", "", str(name))
        if given.setdefault(short, name) != name:
            raise InputError(f"{path} holds both {given[short]} and {name}; remove one of them.")
    while given and all(re.match(_OWNERS, name) for name in given):
        given = {name.partition(".")[2]: whole for name, whole in given.items()}
    return {short: state[name] for short, name in given.items()}


def _to_array(value: Any, name: str, path: Path) -> np.ndarray:
    if hasattr(value, "detach"):
        value = value.detach().to_dense().float().numpy()
    if not isinstance(value, np.ndarray):
        raise InputError(
            f"{path}: {name} is a {type(value).__name__}, not a tensor; "
            "save the tensors alone, or under the key `state_dict`."
        )
    return value.astype(np.float32, copy=False)
