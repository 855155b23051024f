"""Reads the named tensors of a PyTorch checkpoint, without running any code from it."""

import contextlib
import logging
import os
import re
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from snn_jax.errors import InputError
from snn_jax.interop.extras import require

logger = logging.getLogger(__name__)

_STATE_KEYS = ("state_dict", "model_state_dict", "model", "net")
_OWNERS = r"(model|net|network|backbone)\."


def read_state_dict(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """The tensors of a safetensors or `torch.save` file, in float32 and without prefixes."""
    path = Path(path).expanduser()
    content = read_checkpoint(path)
    state = _unwrapped(content)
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
    try:
        with path.open("rb") as file:
            # A safetensors file opens with the 8-byte length of its JSON header.
            is_safetensors = file.read(9)[8:] == b"{" or path.suffix == ".safetensors"
    except OSError as error:
        raise InputError(
            f"{path} cannot be opened ({error.strerror}); give a .safetensors or .pth file."
        ) from error
    return _read_safetensors(path, framework) if is_safetensors else _read_pickle(path)


def _unwrapped(content: Any) -> Any:
    keys = _STATE_KEYS if isinstance(content, Mapping) else ()
    return next((content[key] for key in keys if isinstance(content.get(key), Mapping)), content)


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


def _read_safetensors(path: Path, framework: str) -> Any:
    safetensors = require(f"safetensors.{framework}", "pytorch", f"Reading {path}")
    try:
        return safetensors.load_file(path)
    except Exception as error:  # The type depends on where the damage lies.
        raise _damaged(path) from error


def _read_pickle(path: Path) -> Any:
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        if any(name.endswith(("/constants.pkl", "/archive_format")) for name in archive.namelist()):
            raise InputError(
                f"{path} is a TorchScript or exported program, and no code is run from a file; if "
                "you trust it, load it yourself and give it as module=, or export it to ONNX."
            )
    torch = require("torch", "pytorch", f"Reading {path}")
    try:
        with warnings.catch_warnings(action="ignore"):
            return torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # Unpickling damaged data raises many unrelated types.
        if code := re.search(r"GLOBAL (\S+)", str(error)):
            raise InputError(
                f"{path} refers to {code[1]}, and no code is run from a file; "
                "if you trust it, load it yourself and give it as module=, or export it to ONNX."
            ) from error
        raise _damaged(path) from error


def _damaged(path: Path) -> InputError:
    return InputError(
        f"{path} is damaged, or is not an ONNX, Keras or PyTorch file; "
        "download it again, or export the network to ONNX."
    )


def _to_array(value: Any, name: str, path: Path) -> np.ndarray:
    if hasattr(value, "detach"):
        value = value.detach().to_dense().float().numpy()
    if not isinstance(value, np.ndarray):
        raise InputError(
            f"{path}: {name} is a {type(value).__name__}, not a tensor; "
            "save the tensors alone, or under the key `state_dict`."
        )
    return value.astype(np.float32, copy=False)
