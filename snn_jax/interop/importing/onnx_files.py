"""An ONNX file as a JAX function."""

import importlib.util
import math
import os
import re
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from snn_jax.errors import InputError
from snn_jax.interop.importing import functions, onnx_graphs
from snn_jax.interop.importing.functions import Imported, Source
from snn_jax.interop.importing.onnx_graphs import Program, inputs_of
from snn_jax.interop.refusals import check_input, check_size, printable, require

_FLOAT32 = 1
_INPUT_TYPES = (_FLOAT32, 2, 10, 11, 16)  # and uint8, float16, float64 and bfloat16


def open_onnx(path: Path) -> Source:
    name, model = path.name, _parsed(path, path.name)
    files = tuple(path.parent / place for place in _external_places(model))
    program = _program(model, path, name)
    batch, *declared = _input_shape(model)
    # Only a flat input leaves the layout open. TensorFlow's is then channels last.
    channels_first = not re.search("tf|keras|jax", model.producer_name)
    in_float32 = inputs_of(model.graph)[0].type.tensor_type.elem_type == _FLOAT32
    reference = partial(_in_onnx_runtime, path, program) if in_float32 else None

    def read(pixels: np.ndarray) -> Imported:
        layouts = functions.layouts(name, pixels.shape[1:], channels_first, declared)
        sizes = [batch] if batch else [functions.BATCH, 1]  # a reshape may fix it after all
        layouts = [layout._replace(batch=n) for n in sizes for layout in layouts]
        function = partial(onnx_graphs.run, program)
        return functions.read_function(name, function, pixels, layouts, reference)

    return Source(name, read, functions.picture_shape(declared), files=files)


def load(path: Path, name: str) -> Program:
    """The model with its weights, if it has one input."""
    return _program(_parsed(path, name), path, name)


def _parsed(path: Path, name: str) -> Any:
    """Without the weights that it keeps in other files."""
    onnx = require("onnx", f"Reading {name}")
    from onnx import inliner

    try:
        model = onnx.load(path, format="protobuf", load_external_data=False)
        model = inliner.inline_local_functions(model) if model.functions else model
        if not (model.graph.node and model.graph.output and inputs_of(model.graph)):
            raise ValueError("it holds no network")
    except Exception as error:  # protobuf's type depends on its build
        raise _damaged(name, error) from error
    return model


def _program(model: Any, path: Path, name: str) -> Program:
    import onnx

    check_size(name, 4 * sum(math.prod(tensor.dims) for tensor in model.graph.initializer))
    image, *others = inputs_of(model.graph)
    batch, *shape = _input_shape(model) or [None]
    if others or not shape or image.type.tensor_type.elem_type not in _INPUT_TYPES:
        inputs = printable(", ".join(x.name for x in (image, *others)))
        raise InputError(f"{name} takes {inputs}; export it with one input, a batch of images.")
    check_input(name, shape, batch or 1)
    try:  # onnx refuses any place that is not in this folder, and links
        onnx.load_external_data_for_model(model, str(path.absolute().parent))
    except (onnx.checker.ValidationError, OSError, ValueError) as error:
        raise InputError(
            f"{name} keeps its weights in another file, which cannot be read ({printable(error)}); "
            "put a whole copy of that file beside it, under the name that it was exported with."
        ) from error
    opsets = [x.version for x in model.opset_import if x.domain in onnx_graphs.STANDARD]
    try:
        return onnx_graphs.to_program(name, model.graph, max(opsets, default=1))
    except InputError:
        raise
    except (ValueError, TypeError, KeyError) as error:
        raise _damaged(name, error) from error


def _external_places(model: Any) -> list[str]:
    """The names of the files in which it keeps weights."""
    places, graphs = set[str](), [model.graph]
    for graph in graphs:
        attributes = [attribute for node in graph.node for attribute in node.attribute]
        graphs += [attribute.g for attribute in attributes if attribute.HasField("g")]
        for tensor in *graph.initializer, *(attribute.t for attribute in attributes):
            if tensor.data_location == tensor.EXTERNAL:
                places |= {entry.value for entry in tensor.external_data if entry.key == "location"}
    return sorted(places)


def _input_shape(model: Any) -> list[int | None]:
    shape = inputs_of(model.graph)[0].type.tensor_type.shape
    return [max(0, n.dim_value) or None for n in shape.dim]


def _in_onnx_runtime(path: Path, program: Program, x: np.ndarray) -> Any:
    """Without ONNX Runtime, or for a file that it cannot run, our own operators."""
    if importlib.util.find_spec("onnxruntime"):
        os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # or it reports this use to Microsoft
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.log_severity_level, options.intra_op_num_threads = 4, 1
        try:
            session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
            return session.run(None, {program.inputs[0]: x})
        except Exception as error:  # as for an opset that is newer than it
            functions.logger.warning("ONNX Runtime cannot check %s: %s", path, printable(error))
    return jax.jit(partial(onnx_graphs.run, program))(x)


def _damaged(name: str, cause: object) -> InputError:
    return InputError(
        f"{name} is damaged, or is not an ONNX file ({printable(cause)}); "
        "download or export it again."
    )
