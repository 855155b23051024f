"""Reads the named tensors of a PyTorch checkpoint, without running any code from it."""

import logging
import os
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from snn_jax.errors import InputError
from snn_jax.interop.extras import require

logger = logging.getLogger(__name__)


def read_state_dict(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """The tensors of a safetensors or `torch.save` file, in float32 and without `module.`."""
    path = Path(path).expanduser()
    try:
        with path.open("rb") as file:
            # A safetensors file opens with the 8-byte length of its JSON header.
            is_safetensors = file.read(9)[8:] == b"{" or path.suffix == ".safetensors"
    except OSError as error:
        raise InputError(
            f"{path} cannot be opened ({error.strerror}); give a .safetensors or .pth file."
        ) from error
    content = _read_safetensors(path) if is_safetensors else _read_pickle(path)
    state = content.get("state_dict", content) if isinstance(content, Mapping) else content
    if not isinstance(state, Mapping):
        raise InputError(
            f"{path} holds a {type(state).__name__}, not named tensors; save model.state_dict()."
        )
    named = {str(name).removeprefix("module."): value for name, value in state.items()}
    if len(named) < len(state):
        twice = next(name for name in state if f"module.{name}" in state)
        raise InputError(f"{path} holds both {twice} and module.{twice}; remove one of them.")
    if named.pop("thresholds", content.get("thresholds")) is not None:
        logger.info("%s holds thresholds. They are not used: thresholds are balanced anew.", path)
    return {name: _to_array(value, name, path) for name, value in named.items()}


def _read_safetensors(path: Path) -> Any:
    safetensors = require("safetensors.numpy", "pytorch", f"Reading {path}")
    try:
        return safetensors.load_file(path)
    except Exception as error:  # The type depends on where the damage lies.
        raise _damaged(path) from error


def _read_pickle(path: Path) -> Any:
    torch = require("torch", "pytorch", f"Reading {path}")
    try:
        with warnings.catch_warnings(action="ignore"):
            return torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # Unpickling damaged data raises many unrelated types.
        if code := re.search(r"GLOBAL (\S+)", str(error)):
            raise InputError(
                f"{path} refers to {code[1]}, and no code is run from a file; "
                "save only tensors, with torch.save(model.state_dict(), path)."
            ) from error
        raise _damaged(path) from error


def _damaged(path: Path) -> InputError:
    return InputError(
        f"{path} is damaged, or is not a file of PyTorch weights; "
        "download it again, or save model.state_dict() with torch.save or safetensors."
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
