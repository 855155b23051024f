"""A module as a graph of layers, and the proof that it can be converted.

Conversion rests on one fact: a layer's mean current is the ANN's current at the mean of the spikes
before it. That holds if everything between two layers of neurons is affine. So the module is traced
with its layers and neurons as opaque marks, and whatever else touches the image is looked at.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from snn_jax.errors import InputError
from snn_jax.graph.network import Network
from snn_jax.models.layers import AvgPool, Conv, Dense, MaxPool

_BATCH = 1009  # no other axis is likely to have this length, and a trace computes nothing
_CALLS = ("jit", "custom_jvp_call")
_RESHAPES = ("reshape", "squeeze", "broadcast_in_dim")
_LINEAR = (
    *_RESHAPES,
    *("add", "sub", "neg", "reduce_sum", "reduce_window_sum"),
    *("concatenate", "stack", "split", "slice", "pad", "transpose", "tile"),
)
# Linear in one operand, at any of these positions, while the others are constant.
_LINEAR_IN = {"mul": (0, 1), "div": (0,), "gather": (0,), "dynamic_slice": (0,)}

_USE_CONV = (
    "is Flax's or JAX's own convolution, up to 100 times slower in the simulation's loop; "
    "use snn_jax.models.Conv"
)
_USE_DENSE = "is a matrix product whose operations would go uncounted; use snn_jax.models.Dense"
_MAXIMUM = (
    "takes a maximum, and the maximum of spikes is not that of their rates; use "
    'snn_jax.models.AvgPool, or MaxPool before the first neurons with snn.encoding="direct"'
)
_REFUSED_PRIMITIVES = {
    "conv_general_dilated": _USE_CONV,
    "dot_general": _USE_DENSE,
    "reduce_window_max": _MAXIMUM,
    "reduce_max": _MAXIMUM,
}
_REFUSED_MODULES: dict[Any, str] = {
    nn.Conv: _USE_CONV,
    nn.Dense: _USE_DENSE,
    nn.BatchNorm: "is batch norm; remove it, or fold it into a Conv with use_bias=True",
    nn.LayerNorm | nn.GroupNorm | nn.InstanceNorm | nn.RMSNorm: (
        "normalises by statistics of its input, which differ for spikes; remove it"
    ),
    nn.Dropout: "would draw a new mask at every step; write activate(x, dropout=rate) instead",
}


@dataclass(frozen=True, eq=False)
class Node:
    """One operation on the image, or on something computed from it.

    `kind` is "input", "neurons", a layer's class such as "Conv", or a JAX primitive such as "add".
    `params` holds the `index` of neurons, a layer's `module` and `path`, or the primitive's own.
    """

    kind: str
    name: str
    shape: tuple[int, ...]  # for one image
    # Of operands that do not depend on the image, a plain number is kept and any other is None.
    operands: tuple["Node | float | None", ...] = field(default=(), repr=False)
    params: dict[str, Any] = field(default_factory=dict, repr=False)
    spiking: bool = False  # whether any neurons lie on the way here

    @property
    def inputs(self) -> list["Node"]:
        return [operand for operand in self.operands if isinstance(operand, Node)]


Operand = Node | float | None

_mark = core.Primitive("mark")
_mark.def_abstract_eval(lambda x, *, shape, **_: x.update(shape=shape))


def check_convertible(network: Network, encoding: str) -> None:
    """Raise an InputError that names the first layer that an SNN on this input cannot run."""
    trace(network, encoding)


def trace(network: Network, encoding: str) -> Node:
    """The node of the logits, from which all others are reached. Refuses as `check_convertible`."""
    name = type(network.module).__name__
    jaxpr, result = _marked_jaxpr(network)
    image = Node("input", "input", network.image_shape)
    outputs = _follow(jaxpr, [image], encoding)
    if not isinstance(result, jax.ShapeDtypeStruct) or result.shape[:-1] != (_BATCH,):
        found = str(jax.tree.map(jnp.shape, result)).replace(str(_BATCH), "batch")
        raise InputError(
            f"{name} returns {found}, not one array [batch, classes]; "
            "end it with Dense(classes)(flatten(x))."
        )
    last = logits = outputs[0]
    if not isinstance(logits, Node) or not logits.spiking:
        raise InputError(
            f"{name} has no neurons between its input and its output; "
            "call the `activate` that it is handed after each hidden layer."
        )
    while isinstance(last, Node) and last.kind in _RESHAPES:
        last = last.operands[0]
    if isinstance(last, Node) and last.kind == "neurons":
        raise InputError(
            f"{last.name} is the last layer, but the readout sums currents and does not spike; "
            "return its result without `activate`."
        )
    return logits


def _marked_jaxpr(network: Network) -> tuple[core.Jaxpr, Any]:
    """The module's jaxpr and the shapes that it returns, with a mark for each layer and neurons."""
    layer_names, neurons = ["input"], 0

    def activate(currents: Array, dropout: float = 0.0) -> Array:
        nonlocal neurons
        details, neurons = (("index", neurons),), neurons + 1
        return _mark.bind(
            currents, kind="neurons", name=layer_names[-1], shape=currents.shape, details=details
        )

    def mark_layer(call: Callable, args: tuple, kwargs: dict, context: Any) -> Any:
        module, name = context.module, "/".join(context.module.path)
        for refused, cause in _REFUSED_MODULES.items():
            if isinstance(module, refused):
                raise InputError(f"{name} {cause}.")
        if context.method_name != "__call__" or type(module) not in (Conv, Dense, AvgPool, MaxPool):
            return call(*args, **kwargs)
        (x,) = *args, *kwargs.values()
        _check_fit(module, name, x.shape)
        if isinstance(module, Conv | Dense):
            layer_names.append(name)
        # Run on zeros, the layer's own arithmetic gives its shape and stays out of the graph.
        shape = call(jnp.zeros(x.shape)).shape
        details = ("module", module.clone()), ("path", module.path)
        return _mark.bind(x, kind=type(module).__name__, name=name, shape=shape, details=details)

    def run(x: Array) -> Any:
        return network.module.init_with_output(jax.random.key(0), x, activate)[0]

    try:
        inspect.signature(network.module.__call__).bind("x", "activate")
    except TypeError:
        raise InputError(
            f"{type(network.module).__name__} cannot be handed its activation; "
            "define __call__(self, x, activate), and call activate(x) in place of ReLU."
        ) from None
    images = jax.ShapeDtypeStruct((_BATCH, *network.image_shape), jnp.float32)
    with nn.intercept_methods(mark_layer):
        closed, result = jax.make_jaxpr(run, return_shape=True)(images)
    return closed.jaxpr, result


def _check_fit(layer: nn.Module, name: str, shape: tuple[int, ...]) -> None:
    """Refuse a layer that cannot take an input of this shape."""
    if isinstance(layer, Dense):
        if len(shape) != 2:
            raise InputError(f"{name} takes [batch, features]; put flatten(x) before it.")
        return
    if len(shape) != 4:
        raise InputError(f"{name} takes [batch, height, width, channels]; reshape x before it.")
    if isinstance(layer, Conv) and layer.size % 2 == 0:
        raise InputError(f"{name} has size {layer.size}, which has no centre; use an odd size.")
    rows = columns = layer.size - 2 * layer.padding if isinstance(layer, MaxPool) else 1
    if isinstance(layer, AvgPool):
        rows, columns = layer.window
    if shape[1] < rows or shape[2] < columns:
        raise InputError(
            f"{name} gets a {shape[1]}×{shape[2]} map, too small to pool; "
            "raise data.image_size, or use a network with fewer pools."
        )


def _follow(
    jaxpr: core.Jaxpr, arguments: Sequence[Operand], encoding: str, caller: str | None = None
) -> list[Operand]:
    """Evaluate a jaxpr on nodes instead of arrays. `caller` names the function that it is in."""
    values: dict[core.Var, Operand] = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> Operand:
        if isinstance(atom, core.Literal):
            return float(atom.val) if jnp.ndim(atom.val) == 0 else None
        return values.get(atom)

    for equation in jaxpr.eqns:
        kind, operands = equation.primitive.name, tuple(map(read, equation.invars))
        inputs = [operand for operand in operands if isinstance(operand, Node)]
        results: Sequence[Operand]
        if kind == "convert_element_type" and _is_float(equation.outvars[0]):
            results = operands
        elif not inputs:
            continue
        elif kind in _CALLS:
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            name = caller or _describe(equation, inputs[0])
            results = _follow(inner.jaxpr, operands, encoding, name)
        else:
            name = caller or _describe(equation, inputs[0])
            results = [_node(equation, out, name, operands, encoding) for out in equation.outvars]
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _is_float(variable: Any) -> bool:
    return bool(jnp.issubdtype(variable.aval.dtype, jnp.floating))


def _describe(equation: core.JaxprEqn, source: Node) -> str:
    """Such as "relu after Conv_0": the function that the user called, and the layer before it."""
    while source.kind in (*_LINEAR, *_LINEAR_IN):
        source = source.inputs[0]
    if "call_jaxpr" in equation.params:
        function = equation.params["call_jaxpr"].jaxpr.debug_info.func_name
    else:
        function = equation.params.get("name", equation.primitive.name)
    # Some functions, such as gelu, leave only their arithmetic in a jaxpr.
    for frame in getattr(equation.source_info.traceback, "frames", ()):
        if frame.function_name in (*dir(jax.nn), "max_pool") and frame.function_name[0] != "_":
            function = frame.function_name
    return f"{function} after {source.name}"


def _node(
    equation: core.JaxprEqn, result: Any, name: str, operands: tuple[Operand, ...], encoding: str
) -> Node:
    """The node for one result of an equation, if an SNN can compute it."""
    kind, params, shape = equation.primitive.name, equation.params, result.aval.shape
    if equation.primitive is _mark:
        kind, name, params = params["kind"], params["name"], dict(params["details"])
    elif cause := _not_affine(kind, operands):
        raise InputError(f"{name} {cause}.")
    spiking = {operand.spiking for operand in operands if isinstance(operand, Node)}
    if kind == "MaxPool" and (any(spiking) or encoding != "direct"):
        raise InputError(f"{name} {_MAXIMUM}.")
    if shape[:1] != (_BATCH,):
        raise InputError(
            f"{name} changes axis 0, which holds both images and time steps; leave that axis alone."
        )
    if encoding == "direct" and len(spiking) > 1:
        raise InputError(
            f"{name} joins spikes with the direct input's current, which is computed only once; "
            'start the shortcut after the first `activate`, or set snn.encoding="poisson".'
        )
    return Node(kind, name, shape[1:], operands, params, any(spiking) or kind == "neurons")


def _not_affine(primitive: str, operands: tuple[Operand, ...]) -> str | None:
    """Why this cannot stand between two layers of neurons, and the fix; or None if it can."""
    varying = [position for position, operand in enumerate(operands) if isinstance(operand, Node)]
    if primitive in _LINEAR or (len(varying) == 1 and varying[0] in _LINEAR_IN.get(primitive, ())):
        return None
    if primitive in ("mul", "dot_general") and len(varying) > 1:
        return (
            "multiplies two signals, and the product of spikes is not that of their rates; "
            "add them, or use `activate` as the only nonlinearity"
        )
    return _REFUSED_PRIMITIVES.get(
        primitive,
        "is not an affine layer, so it would act on spikes otherwise than on their rates; "
        "remove it, or call the `activate` that the module is handed",
    )
