"""A PyTorch module, through PyTorch's own ONNX exporter."""

import copy
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from snn_jax.errors import InputError
from snn_jax.interop.extras import require
from snn_jax.interop.importing import functions, onnx_files
from snn_jax.interop.importing.functions import Imported, Layout, Source
from snn_jax.interop.importing.refusals import printable


def open_module(module: Any) -> Source:
    import torch

    name = type(module).__name__
    for package in "onnx", "onnxscript":
        require(package, "pytorch", f"Reading {name}")
    module = copy.deepcopy(module.module if isinstance(module, torch.nn.DataParallel) else module)
    module = getattr(module, "_orig_mod", module).cpu().float().eval()

    def logits(x: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            result = module(torch.from_numpy(x))
        return jax.tree.leaves(getattr(result, "logits", result))[0].numpy()

    def read(pixels: np.ndarray) -> Imported:
        layout = _first_that_runs(name, logits, pixels)
        example = torch.from_numpy(layout.of(pixels))
        traceable = not isinstance(module, torch.jit.ScriptModule)
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            path = Path(folder, "model.onnx")
            try:
                torch.onnx.export(module, (example,), path, dynamo=traceable, verbose=False)
            except Exception as error:  # the exporter has a type for each of its stages
                cause = printable(error.__cause__ or error)
                raise InputError(
                    f"PyTorch cannot export {name} to ONNX ({cause}); "
                    "change it so that torch.onnx.export works."
                ) from error
            function = partial(onnx_files.run, onnx_files.load(path, name), name)
        return functions.read_function(name, function, pixels, [layout], logits)

    return Source(name, read)


def _first_that_runs(name: str, logits: Callable, pixels: np.ndarray) -> Layout:
    errors: list[object] = []
    for layout in functions.layouts(pixels.shape[1:], channels_first=True):
        try:
            shape = logits(layout.of(pixels)).shape
        except Exception as error:  # the user's code
            errors.append(error)
            continue
        if shape[:1] == (functions.BATCH,) and sum(n > 1 for n in shape) <= 2:
            return layout
        errors.append(f"it returns {shape}, not one score per class for each image")
    raise functions.misfit(name, pixels.shape[1:], errors[0])
