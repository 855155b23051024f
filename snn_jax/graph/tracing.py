"""From a Flax module to its graph.

The module is traced with its layers and neurons as opaque marks, and its jaxpr becomes the nodes.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from snn_jax.errors import InputError
from snn_jax.graph.checks import check_module, refuse_foreign
from snn_jax.graph.nodes import Graph, Node
from snn_jax.graph.primitives import stored_options
from snn_jax.kinds import plain
from snn_jax.models.flax_layers import FROM_FLAX
from snn_jax.models.layers import Layer

_MANY = 1009  # images: no other axis is likely to have this length, and a trace computes nothing
_mark = core.Primitive("mark")
_mark.def_abstract_eval(lambda x, *_, shape, node: x.update(shape=shape))
Value = int | np.ndarray  # a node's place, or a constant that no node has read yet


def initialise(module: nn.Module, image_shape: tuple[int, ...], key: Array) -> dict[str, Any]:
    """The module's random weights."""
    check_module(module)
    with nn.intercept_methods(refuse_foreign):
        variables = module.init(key, jnp.zeros((1, *image_shape)), lambda x, dropout=0.0: x)
    return dict(variables.get("params", {}))


def trace(
    module: nn.Module, image_shape: tuple[int, ...], input_shape: tuple[int, ...] = ()
) -> Graph:
    """The graph of `module(x, activate)`, which must treat each image of x by itself.

    The graph takes examples of `input_shape`, and hands them to the module as `image_shape`.
    """
    weights = jax.eval_shape(lambda: initialise(module, image_shape, jax.random.key(0)))
    input_shape = input_shape or image_shape
    # Only in a batch does mixing images show.
    _trace(module, weights, (_MANY, *input_shape), image_shape)
    return _trace(module, weights, (1, *input_shape), image_shape)


def _trace(
    module: nn.Module, weights: Any, shape: tuple[int, ...], image_shape: tuple[int, ...]
) -> Graph:
    name, batch, latest = type(module).__name__, shape[0], "input"

    def activate(currents: Array, dropout: float = 0.0) -> Array:
        node = Node("neurons", latest, (), (), {"dropout": plain(dropout)})
        return _mark.bind(currents, shape=currents.shape, node=lambda: node)

    def mark_layer(call: Callable, args: tuple, kwargs: dict, context: Any) -> Any:
        nonlocal latest
        called = context.module
        is_layer = isinstance(called, Layer) or type(called) in FROM_FLAX
        if context.method_name != "__call__" or not is_layer:
            return call(*args, **kwargs)
        (x,), parameters = (*args, *kwargs.values()), called.variables.get("params", {})
        layer = FROM_FLAX[type(called)](called, x.shape) if type(called) in FROM_FLAX else called
        fields = {f.name: getattr(layer, f.name) for f in dataclasses.fields(layer)}
        fields = {
            k: v for k, v in fields.items() if k not in ("parent", "name") and not callable(v)
        }
        options = plain({"fields": fields, "parameters": list(parameters)})
        node = Node(type(layer).__name__, "/".join(called.path), (), (), options)
        latest = node.name if parameters else latest
        y = jax.eval_shape(call, jax.ShapeDtypeStruct((1, *x.shape[1:]), jnp.float32))
        return _mark.bind(x, *parameters.values(), shape=(len(x), *y.shape[1:]), node=lambda: node)

    def apply(x: Array, weights: Any) -> Any:
        return module.apply({"params": weights}, x.reshape(batch, *image_shape), activate)

    with nn.intercept_methods(mark_layer):
        x = jax.ShapeDtypeStruct(shape, jnp.float32)
        closed, result = jax.make_jaxpr(apply, return_shape=True)(x, weights)
    if not isinstance(result, jax.ShapeDtypeStruct) or result.shape[:-1] != (batch,):
        found = str(jax.tree.map(jnp.shape, result)).replace(str(_MANY), "batch")
        raise InputError(
            f"{name} returns {found}, not one array [batch, classes]; "
            "end it with Dense(classes)(flatten(x))."
        )
    recorder = _Recorder(batch, [Node("input", "input", shape[1:], (), {})], {0: "input"})
    for keys, weight in jax.tree.leaves_with_path(weights):
        path = tuple(key.key for key in keys)
        recorder.nodes.append(Node("weight", "/".join(path), weight.shape, (), {"path": path}))
    (logits,) = follow(closed, range(len(recorder.nodes)), recorder.run, ("jit", "custom_jvp_call"))
    output = recorder.place(logits)
    return Graph(name, tuple(recorder.nodes), output)


@dataclasses.dataclass
class _Recorder:
    batch: int
    nodes: list[Node]
    after: dict[int, str]  # for each signal, the last layer on its way

    def place(self, value: Value) -> int:
        if isinstance(value, np.ndarray):
            options = {"value": plain(value), "dtype": value.dtype.name}
            self.nodes.append(Node("constant", "constant", value.shape, (), options))
        return value if isinstance(value, int) else len(self.nodes) - 1

    def run(self, equation: Any, operands: list[Value], scope: str, caller: str) -> Sequence[Value]:
        kind, parts = equation.primitive.name, range(len(equation.outvars))
        if kind == "convert_element_type" and _between_floats(equation):
            return operands  # the simulation chooses the precision
        if kind == "mark" or any(isinstance(operand, int) for operand in operands):
            inputs, name = tuple(map(self.place, operands)), caller or function_name(equation)
            return [self.add(equation, part, name, inputs) for part in parts]
        if self.batch == _MANY:  # a constant's value does not matter yet
            return [np.zeros(()) for _ in parts]
        with jax.ensure_compile_time_eval():
            return on_constants(equation, operands)

    def add(self, equation: Any, part: int, name: str, inputs: tuple[int, ...]) -> int:
        kind, shape = equation.primitive.name, equation.outvars[part].aval.shape
        after = next((self.after[i] for i in inputs if i in self.after), None)
        if kind == "mark":
            node = equation.params["node"]()
        else:
            options = stored_options(kind, {"part": part, **equation.params})
            node = Node(kind, f"{name} after {after}" if after else name, (), (), options)
        if after or node.kind == "neurons":
            if shape[:1] != (self.batch,):
                raise InputError(
                    f"{node.name} changes axis 0, which holds both images and time steps; "
                    "leave that axis alone."
                )
            shape = shape[1:]
            self.after[len(self.nodes)] = after if after and kind != "mark" else node.name
        self.nodes.append(node._replace(shape=shape, inputs=inputs))
        return len(self.nodes) - 1


def _between_floats(equation: Any) -> bool:
    return all(
        jnp.issubdtype(x.aval.dtype, jnp.floating) for x in equation.invars + equation.outvars
    )


def follow(
    closed: Any, arguments: Sequence, run: Callable, calls: tuple, scope: str = "", caller: str = ""
) -> list[Any]:
    """Evaluate a jaxpr on stand-ins for arrays, going into the primitives that are `calls`.

    `run(equation, operands, scope, caller)` gives the results of any other. `scope` is its path of
    modules, and `caller` the outermost function that it is in.
    """
    jaxpr = getattr(closed, "jaxpr", closed)
    given = *map(np.asarray, getattr(closed, "consts", ())), *arguments
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))

    def read(atom: Any) -> Any:
        return np.array(atom.val, atom.aval.dtype) if hasattr(atom, "val") else values[atom]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        place = f"{scope}/{equation.source_info.name_stack}".strip("/")
        if equation.primitive.name in calls:
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            results = follow(inner, operands, run, calls, place, caller or function_name(equation))
        else:
            results = run(equation, operands, place, caller)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def on_constants(equation: Any, operands: list) -> list[Any]:
    """Its results in NumPy, which has no type for random keys."""
    results = jax.tree.leaves(equation.primitive.bind(*operands, **equation.params))
    if any(jnp.issubdtype(x.aval.dtype, jax.dtypes.prng_key) for x in equation.outvars):
        return results
    return list(map(np.asarray, results))


def function_name(equation: Any) -> str:
    """The function that the user called. Some, such as gelu, leave only arithmetic in a jaxpr."""
    name = equation.params.get("name", equation.primitive.name)
    if "call_jaxpr" in equation.params:
        name = equation.params["call_jaxpr"].jaxpr.debug_info.func_name
    for frame in getattr(equation.source_info.traceback, "frames", ()):
        if frame.function_name in _NAMED:
            name = frame.function_name
    return name


_NAMED = {"max_pool", *(name for name in dir(jax.nn) if name[0] != "_")}
