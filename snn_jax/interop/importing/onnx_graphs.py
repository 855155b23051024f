"""An ONNX graph as a JAX function. Each node runs by the rules of its file's opset."""

import math
import re
from collections import ChainMap
from collections.abc import MutableMapping
from typing import Any, NamedTuple

import jax
import numpy as np

from snn_jax.errors import InputError
from snn_jax.interop.importing.onnx_operators import OPERATORS, has_changed_since, operator_of
from snn_jax.interop.refusals import MAX_BYTES, check_size, printable, unconvertible

Values = MutableMapping[str, Any]
STANDARD = ("", "ai.onnx")
_LONGEST_SHAPE = 64  # a constant that is no longer may be a shape, which decides a result's size


class Program(NamedTuple):
    """A graph whose constants have been worked out, and the nodes that are left."""

    name: str
    opset: int
    inputs: list[str]
    outputs: list[str]
    constants: dict[str, np.ndarray]
    nodes: list[Any]


def to_program(name: str, graph: Any, opset: int) -> Program:
    """Refuses constants that grow past the limit on weights."""
    inputs, outputs = ([x.name for x in ends] for ends in (inputs_of(graph), graph.output))
    program = Program(name, opset, inputs, outputs, constants := _initializers(graph), [])
    size = sum(x.nbytes for x in constants.values())
    for node in graph.node:
        if node.op_type == "If" or not all(key in constants for key in node.input if key):
            # A copy, since a part would keep the whole file in memory.
            program.nodes.append(type(node).FromString(node.SerializeToString()))
            continue
        size += _growth(program, node, constants)
        check_size(name, size)
        _run_node(program, node, constants)
    return program


def run(program: Program, *inputs: jax.Array) -> list[Any]:
    values = program.constants | dict(zip(program.inputs, inputs, strict=True))
    for node in program.nodes:
        _run_node(program, node, values)
    return [_value(program, values, key) for key in program.outputs]


def inputs_of(graph: Any) -> list[Any]:
    """Old files list their weights among the inputs."""
    weights = {tensor.name for tensor in graph.initializer}
    return [value for value in graph.input if value.name not in weights]


def _run_node(program: Program, node: Any, values: Values) -> None:
    operands = [_value(program, values, key) if key else None for key in node.input]
    kind = node.op_type if node.domain in STANDARD else f"{node.domain}.{node.op_type}"
    has_signals = any(isinstance(operand, jax.Array) for operand in operands)
    is_loop = kind != "If" and any(attribute.HasField("g") for attribute in node.attribute)
    if node.domain not in STANDARD or is_loop or (has_signals and kind not in OPERATORS):
        raise unconvertible(program.name, _label(node), kind)
    try:
        if kind == "If":
            results = _branch(program, node, operands[0], values)
        elif has_signals:
            results = _on_signals(program, node, operands)
        else:
            check_size(program.name, _growth(program, node, values))
            results = _on_constants(program, node, values)
    except InputError:
        raise
    except NotImplementedError as option:
        raise unconvertible(program.name, _label(node), f"{kind} with {option}") from None
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
        cause = f"{kind} with an option that depends on the example"
        raise unconvertible(program.name, _label(node), cause) from None
    except Exception as error:
        raise ValueError(f"at {node.op_type} {_label(node)}: {error}") from error
    values.update(zip(node.output, results, strict=False))


def _value(program: Program, values: Values, key: str) -> Any:
    if key in values:
        return values[key]
    for node in program.nodes:
        if key in node.output:  # such as the places of a max pool's maxima
            kind = f"output {list(node.output).index(key) + 1} of {node.op_type}"
            raise unconvertible(program.name, _label(node), kind)
    raise InputError(f"{program.name} is damaged: it lacks {printable(key)}; export it again.")


def _on_signals(program: Program, node: Any, operands: list[Any]) -> list[Any]:
    given = _attributes(node)
    given |= {"num_outputs": len(node.output)} if node.op_type == "Split" else {}
    with jax.named_scope(_label(node)), jax.numpy_rank_promotion("allow"):
        function = operator_of(node.op_type, program.opset)
        results = jax.tree.leaves(function(*map(_in_float32, operands), **given))
    if 4 * math.prod(shape := results[0].shape) > MAX_BYTES:
        raise InputError(
            f"{program.name} computes an array of shape {shape} at {_label(node)}, and one may "
            f"hold {MAX_BYTES // 2**30} GiB; export it for a smaller input or batch."
        )
    return results


def _on_constants(program: Program, node: Any, values: Values) -> list[Any]:
    """By onnx's own evaluator, which follows an opset only for a node that is inside a graph."""
    from onnx import helper
    from onnx.reference import ReferenceEvaluator

    feeds = {key: values[key] for key in node.input if key}
    if has_changed_since(node.op_type, program.opset):  # the evaluator has only the new meaning
        with jax.ensure_compile_time_eval():
            results = _on_signals(program, node, [feeds.get(key) for key in node.input])
        # JAX's integers have 32 bits, and the evaluator's operators do not mix them with 64.
        return [np.asarray(x, np.int64 if x.dtype.kind == "i" else None) for x in results]
    inputs = [helper.make_empty_tensor_value_info(key) for key in feeds]
    outputs = [helper.make_empty_tensor_value_info(key) for key in node.output]
    graph = helper.make_graph([node], "constants", inputs, outputs)
    evaluator = ReferenceEvaluator(graph, opsets={"": program.opset})
    return [x if isinstance(x, list) else np.asarray(x) for x in evaluator.run(None, feeds)]


def _growth(program: Program, node: Any, values: Values) -> int:
    """How many more bytes a node on constants would give than it takes, as far as that is known."""
    from onnx import defs, helper, numpy_helper, shape_inference

    feeds = {key: values[key] for key in node.input if isinstance(values.get(key), np.ndarray)}
    try:
        types = {
            key: helper.make_tensor_type_proto(helper.np_dtype_to_tensor_dtype(x.dtype), x.shape)
            for key, x in feeds.items()
        }
        data = {k: numpy_helper.from_array(x) for k, x in feeds.items() if x.size <= _LONGEST_SHAPE}
        schema = defs.get_schema(node.op_type, program.opset)
        opsets = [helper.make_opsetid("", program.opset)]
        results = shape_inference.infer_node_outputs(schema, node, types, data, None, opsets)
    except Exception:  # running the node says better what is wrong with it
        return 0
    shapes = ([n.dim_value for n in x.tensor_type.shape.dim] for x in results.values())
    return 4 * max(0, sum(map(math.prod, shapes)) - sum(x.size for x in feeds.values()))


def _branch(program: Program, node: Any, condition: Any, outer: Values) -> list[Any]:
    """Exporters write an If where a step, such as a squeeze, depends on a shape."""
    graph = _attributes(node)["then_branch" if np.asarray(condition).item() else "else_branch"]
    values = ChainMap(_initializers(graph), outer)
    for inner in graph.node:
        _run_node(program, inner, values)
    return [_value(program, values, output.name) for output in graph.output]


def _initializers(graph: Any) -> dict[str, np.ndarray]:
    from onnx import numpy_helper

    return {tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer}


def _attributes(node: Any) -> dict[str, Any]:
    from onnx import helper

    given = {a.name: helper.get_attribute_value(a) for a in node.attribute}
    given.pop("consumed_inputs", None)  # the first opsets' hint on memory
    return {key: x.decode() if isinstance(x, bytes) else x for key, x in given.items()}


def _label(node: Any) -> str:
    """The node's name. PyTorch's exporter also notes the module that it came from."""
    notes = {entry.key: entry.value for entry in node.metadata_props}
    modules = re.findall(r"'([\w.]+)'", notes.get("pkg.torch.onnx.name_scopes", ""))[-2:-1]
    if modules and node.op_type in ("Conv", "ConvTranspose", "Gemm", "MatMul"):
        return modules[0]
    return printable("/".join([*modules, node.name or "".join(node.output[:1])]))


def _in_float32(operand: Any) -> Any:
    is_float = isinstance(operand, np.ndarray) and "float" in operand.dtype.name
    return operand.astype(np.float32, copy=False) if is_float else operand
