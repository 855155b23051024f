"""A Hugging Face image model, built by the installed Transformers from a config and its tensors.

Transformers is never given the folder, so nothing in there can make it run or fetch anything.
"""

from pathlib import Path
from typing import Any

from snn_jax.errors import InputError
from snn_jax.interop.importing import torch_modules
from snn_jax.interop.importing.functions import Source
from snn_jax.interop.pytorch import read_checkpoint
from snn_jax.interop.refusals import LOAD_IT_YOURSELF, check_size, printable, require, some

# These would have Transformers bring in code or weights from elsewhere.
_FROM_ELSEWHERE = ("quantization_config", "backbone", "use_timm_backbone")


def open_model(file: Path, config: dict[str, Any]) -> Source:
    """`file` holds the tensors, and `config` is the config.json beside it."""
    name = file.absolute().parent.name
    model, lacking = _built(name, _model_class(name, config), config, file)
    intermediate = torch_modules.INTERMEDIATE
    if lacking and all(key.startswith("pooler.") for key in lacking):
        intermediate += "|pooler_output"  # it was never trained
    elif lacking:
        raise InputError(
            f"{file} lacks {some(sorted(lacking))}, which a {type(model).__name__} has; "
            "download the folder again, or save the whole model with save_pretrained."
        )
    return torch_modules.open_own_module(model, name, intermediate)


def _model_class(name: str, config: dict[str, Any]) -> Any:
    require("torch", f"Reading {name}")
    transformers = require("transformers", f"Reading {name}")
    named = config.get("architectures")
    kind = str(named[0]) if named and isinstance(named, list) else ""
    if not kind:
        raise InputError(f"The config.json of {name} has no `architectures`; {LOAD_IT_YOURSELF}")
    try:
        found = getattr(transformers, kind, None)
    except ImportError as error:
        raise InputError(
            f"Transformers cannot import {kind} ({printable(error.__cause__ or error)}); "
            "run: pip install --upgrade transformers torch torchvision"
        ) from error
    if not (isinstance(found, type) and issubclass(found, transformers.PreTrainedModel)):
        raise InputError(
            f"{name} holds a {printable(kind)}, which Transformers {transformers.__version__} does "
            f"not have, and no code is run from a folder; {LOAD_IT_YOURSELF}"
        )
    if found.main_input_name != "pixel_values":  # type: ignore[attr-defined]
        raise InputError(
            f"{name} holds a {kind}, which does not take images alone; give an image model, or "
            "load this one and give its image encoder as module=."
        )
    return found


def _built(name: str, kind: Any, config: dict[str, Any], file: Path) -> tuple[Any, list[str]]:
    """The model in float32, and the names of the tensors that `file` lacks."""
    import torch

    settings = _settings(name, config)
    tensors = read_checkpoint(file, "torch")
    try:
        with torch.device("meta"):
            empty = kind(kind.config_class.from_dict(settings))
        check_size(name, 4 * sum(tensor.numel() for tensor in empty.parameters()))
        model, report = kind.from_pretrained(
            None,
            config=kind.config_class.from_dict(settings),
            state_dict=tensors,
            dtype=torch.float32,
            attn_implementation="eager",
            local_files_only=True,
            output_loading_info=True,
        )
    except InputError:
        raise
    except Exception as error:  # each model checks its config in its own way
        raise InputError(
            f"Transformers cannot build {name} ({printable(error)}); download it again or, "
            f"{LOAD_IT_YOURSELF}"
        ) from error
    return model, list(report["missing_keys"])


def _settings(name: str, config: dict[str, Any]) -> dict[str, Any]:
    """Without the fields, at any depth, that choose code: private ones, and implementations."""
    if fields := [key for key in _FROM_ELSEWHERE if config.get(key)]:
        raise InputError(f"{name} sets {fields[0]}, which is not read; {LOAD_IT_YOURSELF}")
    return {
        key: _settings(name, value) if key.endswith("config") and isinstance(value, dict) else value
        for key, value in config.items()
        if not (key.startswith("_") or key.endswith("implementation") or key == "auto_map")
    }
