"""A PyTorch module, through PyTorch's own ONNX exporter."""

import copy
import tempfile
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from snn_jax.errors import InputError
from snn_jax.interop.extras import require
from snn_jax.interop.importing import functions, onnx_files, onnx_graphs
from snn_jax.interop.importing.functions import Imported, Layout, Source
from snn_jax.interop.importing.refusals import printable

# Of the outputs of Transformers' models, in order of preference. Failing these, the first is taken.
OUTPUTS: tuple[str, ...] = ("logits", "image_embeds", "pooler_output")


def open_module(module: Any) -> Source:
    """A copy is read, so that the user's module stays as it is."""
    import torch

    name = type(module).__name__
    module = copy.deepcopy(module.module if isinstance(module, torch.nn.DataParallel) else module)
    return open_own_module(getattr(module, "_orig_mod", module), name)


def open_own_module(module: Any, name: str, outputs: Sequence[str] = OUTPUTS) -> Source:
    import torch

    for package in "onnx", "onnxscript":
        require(package, "pytorch", f"Reading {name}")
    module = module.cpu().float().eval()
    for tensor in *module.parameters(), *module.buffers():
        # In `channels_last`, the exporter writes a pool as a lookup in the memory of the batch.
        tensor.data = tensor.data.clone(memory_format=torch.contiguous_format)
    if not isinstance(module, torch.jit.ScriptModule):
        module.register_forward_hook(lambda _, __, result: _chosen(result, outputs))

    def own_output(x: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return jax.tree.leaves(module(torch.from_numpy(x)))[0].numpy()

    def read(pixels: np.ndarray) -> Imported:
        layout = _first_that_runs(name, own_output, pixels)
        function = partial(onnx_graphs.run, exported(module, name, layout.of(pixels)))
        return functions.read_function(name, function, pixels, [layout], own_output)

    return Source(name, read)


def exported(module: Any, name: str, example: np.ndarray) -> onnx_graphs.Program:
    import torch

    traceable = not isinstance(module, torch.jit.ScriptModule)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path, inputs = Path(folder, "model.onnx"), (torch.from_numpy(example),)
        try:
            torch.onnx.export(module, inputs, path, dynamo=traceable, verbose=False)
        except Exception as error:  # the exporter has a type for each of its stages
            raise InputError(
                f"PyTorch cannot export {name} to ONNX ({printable(error.__cause__ or error)}); "
                "change it so that torch.onnx.export works."
            ) from error
        return onnx_files.load(path, name)


def _chosen(result: Any, outputs: Sequence[str]) -> Any:
    """One of a model's named outputs. Any other result stays as it is."""
    if isinstance(result, dict):
        named = (result[key] for key in (*outputs, *result) if result.get(key) is not None)
        return next(named)
    return getattr(result, "logits", result)


def _first_that_runs(name: str, output: Callable, pixels: np.ndarray) -> Layout:
    errors: list[object] = []
    image = pixels.shape[1:]
    for layout in *functions.layouts(image, channels_first=True), *functions.swapped_layouts(image):
        try:
            shape = output(layout.of(pixels)).shape
        except Exception as error:  # the user's code
            errors.append(error)
            continue
        if shape[:1] == (functions.BATCH,):
            return layout
        errors.append(f"for {functions.BATCH} examples it returns an array of shape {shape}")
    raise functions.misfit(name, image, errors[0])
