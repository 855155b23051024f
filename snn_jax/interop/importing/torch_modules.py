"""A PyTorch module, through PyTorch's own ONNX exporter.

A Hugging Face model is built by the installed Transformers from its config and its tensors.
Transformers is never given the folder, so nothing in there can make it run or fetch anything.
"""

import copy
import re
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from snn_jax.errors import InputError
from snn_jax.interop.importing import functions, onnx_files, onnx_graphs
from snn_jax.interop.importing.functions import Imported, Source
from snn_jax.interop.pytorch import read_checkpoint
from snn_jax.interop.refusals import LOAD_IT_YOURSELF, check_size, printable, require, some

# What a model of Transformers returns on the way to its answer.
INTERMEDIATE = "hidden_state|attentions|(cls|distillation)_logits"
# These would have Transformers bring in code or weights from elsewhere.
_FROM_ELSEWHERE = ("quantization_config", "backbone", "use_timm_backbone")


def open_module(module: Any) -> Source:
    """A copy is read, so that the user's module stays as it is."""
    import torch

    name = type(module).__name__
    module = copy.deepcopy(module.module if isinstance(module, torch.nn.DataParallel) else module)
    return _open(getattr(module, "_orig_mod", module), name)


def _open(module: Any, name: str, intermediate: str = INTERMEDIATE) -> Source:
    import torch

    for package in "onnx", "onnxscript":
        require(package, f"Reading {name}")
    module = module.cpu().float().eval()
    for tensor in *module.parameters(), *module.buffers():
        # In `channels_last`, the exporter writes a pool as a lookup in the memory of the batch.
        tensor.data = tensor.data.clone(memory_format=torch.contiguous_format)
    if not isinstance(module, torch.jit.ScriptModule):
        module.register_forward_hook(lambda _, __, result: _answers(result, intermediate))

    def own_output(x: np.ndarray) -> list[np.ndarray]:
        with torch.no_grad():
            return [y.numpy() for y in functions.outputs_in(module(torch.from_numpy(x)))]

    def function(x: jax.Array) -> list[jax.Array]:
        example = np.zeros(x.shape, np.float32)
        shape = own_output(example)[0].shape  # On a wrong layout, this fails sooner than an export.
        if shape[:1] != x.shape[:1]:
            raise ValueError(f"for {len(x)} examples it returns an array of shape {shape}")
        return onnx_graphs.run(exported(module, name, example), x)

    def read(pixels: np.ndarray) -> Imported:
        layouts = functions.layouts(name, pixels.shape[1:], channels_first=True)
        return functions.read_function(name, function, pixels, layouts, own_output)

    return Source(name, read)


def exported(module: Any, name: str, example: np.ndarray) -> onnx_graphs.Program:
    import torch

    traceable = not isinstance(module, torch.jit.ScriptModule)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path, inputs = Path(folder, "model.onnx"), (torch.from_numpy(example),)
        own = {torch.ops.aten.avg_pool2d.default: _average_pool}
        try:
            torch.onnx.export(
                module, inputs, path, dynamo=traceable, verbose=False, custom_translation_table=own
            )
        except Exception as error:  # the exporter has a type for each of its stages
            raise InputError(
                f"PyTorch cannot export {name} to ONNX ({printable(error.__cause__ or error)}); "
                "change it so that torch.onnx.export works."
            ) from error
        return onnx_files.load(path, name)


def _answers(result: Any, intermediate: str) -> Any:
    """Of the named outputs of Transformers, all that are not `intermediate`, or else the first."""
    if not hasattr(result, "to_tuple"):
        return result
    return [x for key, x in result.items() if not re.search(intermediate, key)] or result[0]


def _average_pool(
    x: Any,
    kernel_size: Sequence[int],
    stride: Sequence[int] = (),
    padding: Sequence[int] = (0, 0),
    ceil_mode: bool = False,
    count_include_pad: bool = True,
    divisor_override: int | None = None,
) -> Any:
    """`avg_pool2d` in ONNX. The exporter's own translation ignores `divisor_override`."""
    from onnxscript import opset18
    from onnxscript.function_libs.torch_lib.ops.nn import aten_avg_pool2d

    if divisor_override is None:
        return aten_avg_pool2d(x, kernel_size, stride, padding, ceil_mode, count_include_pad)
    mean = aten_avg_pool2d(x, kernel_size, stride, padding, ceil_mode, count_include_pad=True)
    area = int(np.broadcast_to(kernel_size, 2).prod())
    return opset18.Mul(mean, opset18.Constant(value_float=area / divisor_override))


def open_transformers(file: Path, config: dict[str, Any]) -> Source:
    """`file` holds the tensors, and `config` is the config.json beside it."""
    name = file.absolute().parent.name
    model, lacking = _built(name, _model_class(name, config), config, file)
    intermediate = INTERMEDIATE
    if lacking and all(key.startswith("pooler.") for key in lacking):
        intermediate += "|pooler_output"  # it was never trained
    elif lacking:
        raise InputError(
            f"{file} lacks {some(sorted(lacking))}, which a {type(model).__name__} has; "
            "download the folder again, or save the whole model with save_pretrained."
        )
    return _open(model, name, intermediate)


def _model_class(name: str, config: dict[str, Any]) -> Any:
    require("torch", f"Reading {name}")
    transformers = require("transformers", f"Reading {name}")
    named = config.get("architectures")
    kind = str(named[0]) if named and isinstance(named, list) else "no class"
    try:
        found = getattr(transformers, kind, None)
    except ImportError as error:
        raise InputError(
            f"Transformers cannot import {kind} ({printable(error.__cause__ or error)}); "
            "run: pip install --upgrade transformers torch torchvision"
        ) from error
    if not (isinstance(found, type) and issubclass(found, transformers.PreTrainedModel)):
        raise InputError(
            f"{name} names {printable(kind)} in `architectures`. Only the models of Transformers "
            f"{transformers.__version__} are built, and no code is run from a folder; "
            f"{LOAD_IT_YOURSELF}"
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
