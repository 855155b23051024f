"""An ONNX file as a JAX function."""

import importlib.util
import math
import os
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from snn_jax.errors import InputError
from snn_jax.interop.extras import require
from snn_jax.interop.importing import functions
from snn_jax.interop.importing.functions import Imported, Source
from snn_jax.interop.importing.onnx_operators import FLOATS, IGNORED, OPERATORS
from snn_jax.interop.importing.refusals import printable, unconvertible
from snn_jax.interop.limits import check_size

LARGEST_BATCH = 1024
_PRODUCTS = ("Mul", "Div", "MatMul", "Gemm", "Conv")


def open_onnx(path: Path) -> Source:
    model = load(path, path.name)
    batch, *declared = _input_shape(model)
    # Only a flat input leaves the layout open. TensorFlow's is then channels last.
    channels_first = not re.search("tf|keras|jax", model.producer_name)

    def read(pixels: np.ndarray) -> Imported:
        if not (candidates := functions.layouts(pixels.shape[1:], channels_first, declared)):
            cause = f"its input is {'×'.join(str(n or 'any') for n in declared)}"
            raise functions.misfit(path.name, pixels.shape[1:], cause)
        reference = partial(_in_onnx_runtime, model, path.name)
        sizes = [batch] if batch else [functions.BATCH, 1]  # a reshape may fix it after all
        how = pixels, [x._replace(batch=n) for n in sizes for x in candidates], reference
        return functions.read_function(path.name, partial(run, model, path.name), *how)

    return Source(path.name, read, functions.picture_shape(declared))


def load(path: Path, name: str) -> Any:
    """The model with its weights, if it has one input and only operators that can be converted."""
    onnx = require("onnx", "onnx", f"Reading {name}")
    from onnx import inliner

    try:
        model = onnx.load(path, format="protobuf", load_external_data=False)
        model = inliner.inline_local_functions(model) if model.functions else model
        if not (model.graph.node and model.graph.output and _inputs(model)):
            raise ValueError("it holds no network")
    except Exception as error:  # protobuf's type depends on its build
        raise _damaged(name, error) from error
    check_size(name, 4 * sum(math.prod(tensor.dims) for tensor in model.graph.initializer))
    image, *others = _inputs(model)
    batch, *shape = _input_shape(model) or [None]
    if others or not shape or image.type.tensor_type.elem_type not in (*FLOATS, 2):
        inputs = printable(", ".join(x.name for x in _inputs(model)))
        raise InputError(f"{name} takes {inputs}; export it with one input, a batch of images.")
    if (batch or 1) > LARGEST_BATCH:
        raise InputError(f"{name} takes batches of {batch}; export it for {LARGEST_BATCH} at most.")
    if offenders := list(_offenders(model)):
        raise unconvertible(name, offenders)
    try:  # onnx refuses any place that is not in this folder, and links
        onnx.load_external_data_for_model(model, str(path.absolute().parent))
    except (onnx.checker.ValidationError, OSError, ValueError) as error:
        raise InputError(
            f"{name} keeps its weights in another file, which cannot be read ({printable(error)}); "
            "put a whole copy of that file beside it, under the name that it was exported with."
        ) from error
    return model


def run(model: Any, name: str, x: jax.Array) -> list[Any]:
    """The model's outputs. What does not depend on `x` is left to onnx's own evaluator."""
    from onnx import helper, numpy_helper
    from onnx.reference import ReferenceEvaluator

    try:
        values = {tensor.name: numpy_helper.to_array(tensor) for tensor in model.graph.initializer}
    except (ValueError, TypeError, KeyError) as error:
        raise _damaged(name, error) from error
    values[_inputs(model)[0].name] = x  # type: ignore[assignment]
    opsets = {opset.domain: opset.version for opset in model.opset_import}
    for node in _nodes(model):
        try:
            operands = [values[key] if key else None for key in node.input]
            if any(isinstance(operand, jax.Array) for operand in operands):
                given = {a.name: helper.get_attribute_value(a) for a in node.attribute}
                given = {key: value for key, value in given.items() if key not in IGNORED}
                given |= {"num_outputs": len(node.output)} if node.op_type == "Split" else {}
                with jax.named_scope(_label(node)):
                    results = OPERATORS[node.op_type](*map(_in_float32, operands), **given)
            else:
                feeds = {key: values[key] for key in node.input if key}
                results = ReferenceEvaluator(node, opsets=opsets).run(None, feeds)
        except Exception as error:
            raise ValueError(f"at {node.op_type} {_label(node)}: {error}") from error
        values.update(zip(node.output, jax.tree.leaves(results), strict=False))
    return [values[output.name] for output in model.graph.output]


def _nodes(model: Any) -> Iterator[Any]:
    """With one node in place of the three by which PyTorch picks an adaptive pool's windows."""
    nodes = list(model.graph.node)
    makers = {key: node for node in nodes for key in node.output}

    def maker(node: Any, kind: str) -> Any:
        before = node and node.input and makers.get(node.input[0])
        return before if before and before.op_type == kind else None

    def order(node: Any) -> list[int]:
        return [axis for attribute in node.attribute for axis in attribute.ints] if node else []

    skipped, fused = set(), {}
    for node in nodes:
        first = maker(gather := maker(node, "GatherND"), "Transpose")
        if (order(first), order(node)) == ([2, 3, 0, 1], [4, 5, 0, 1, 2, 3]):
            skipped |= {*first.output, *gather.output}
            inputs = first.input[0], gather.input[1]
            fused[node.output[0]] = type(node)(
                op_type="AdaptiveWindows", name=gather.name, input=inputs, output=node.output
            )
    return (fused.get("".join(node.output), node) for node in nodes if not skipped & {*node.output})


def _offenders(model: Any) -> Iterator[tuple[str, str]]:
    signals = {_inputs(model)[0].name}
    for node in _nodes(model):
        count = sum(key in signals for key in node.input)
        foreign = node.domain not in ("", "ai.onnx") or any(a.HasField("g") for a in node.attribute)
        if foreign or (count and node.op_type not in OPERATORS):
            yield _label(node), node.op_type
        elif count > 1 and node.op_type in _PRODUCTS:
            yield _label(node), "product"
        if count and node.op_type != "Shape":
            signals.update(filter(None, node.output))


def _label(node: Any) -> str:
    """The node's name. PyTorch's exporter also notes the module that it came from."""
    notes = {entry.key: entry.value for entry in node.metadata_props}
    modules = re.findall(r"'([\w.]+)'", notes.get("pkg.torch.onnx.name_scopes", ""))[-2:-1]
    if modules and node.op_type in ("Conv", "Gemm"):
        return modules[0]
    return printable("/".join([*modules, node.name or "".join(node.output[:1])]))


def _inputs(model: Any) -> list[Any]:
    """Old files list their weights among the inputs."""
    weights = {tensor.name for tensor in model.graph.initializer}
    return [value for value in model.graph.input if value.name not in weights]


def _input_shape(model: Any) -> list[int | None]:
    return [max(0, n.dim_value) or None for n in _inputs(model)[0].type.tensor_type.shape.dim]


def _in_float32(operand: Any) -> Any:
    is_float = isinstance(operand, np.ndarray) and "float" in operand.dtype.name
    return operand.astype(np.float32, copy=False) if is_float else operand


def _in_onnx_runtime(model: Any, name: str, x: np.ndarray) -> Any:
    """Without ONNX Runtime, or for a file that it cannot run in float32, our own operators."""
    image = _inputs(model)[0]
    if importlib.util.find_spec("onnxruntime") and image.type.tensor_type.elem_type == FLOATS[0]:
        os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # or it reports this use to Microsoft
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.log_severity_level, options.intra_op_num_threads = 4, 1
        try:
            file, providers = model.SerializeToString(), ["CPUExecutionProvider"]
            return onnxruntime.InferenceSession(file, options, providers).run(None, {image.name: x})
        except Exception as error:  # as for an opset that is newer than it
            functions.logger.warning("ONNX Runtime cannot check %s: %s", name, printable(error))
    return jax.jit(partial(run, model, name))(x)


def _damaged(name: str, cause: object) -> InputError:
    return InputError(
        f"{name} is damaged, or is not an ONNX file ({printable(cause)}); "
        "download or export it again."
    )
