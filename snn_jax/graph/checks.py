"""Whether a network can be converted, and if not, which node to change and how.

Conversion rests on one fact: a layer's mean current is the ANN's current at the mean of the spikes
before it. That holds if everything between two layers of neurons is affine, or is a max pool
that keeps count.
"""

import inspect
from collections.abc import Callable
from typing import Any

import flax.linen as nn

from snn_jax.errors import InputError
from snn_jax.graph.nodes import Graph, Node
from snn_jax.graph.primitives import INDEXING, LINEAR, PRIMITIVES, SCALING

_USE_CONV = (
    "is Flax's or JAX's own convolution, up to 100 times slower in the simulation's loop; "
    "use snn_jax.models.Conv"
)
_USE_DENSE = "is a matrix product whose operations would go uncounted; use snn_jax.models.Dense"
_MAXIMUM = (
    "takes a maximum, and the maximum of spikes is not that of their rates; use "
    "snn_jax.models.MaxPool, which keeps count, or AvgPool"
)
_NOT_AFFINE = (
    "is not an affine layer, so it would act on spikes otherwise than on their rates; "
    "remove it, or call the `activate` that the module is handed"
)
_CAUSES = {"conv_general_dilated": _USE_CONV, "dot_general": _USE_DENSE}
_CAUSES |= dict.fromkeys(("reduce_window_max", "reduce_max"), _MAXIMUM)
_FOREIGN: dict[Any, str] = {
    nn.Conv: _USE_CONV,
    nn.Dense: _USE_DENSE,
    nn.BatchNorm: "is batch norm; remove it, or fold it into a Conv with use_bias=True",
    nn.LayerNorm | nn.GroupNorm | nn.InstanceNorm | nn.RMSNorm: (
        "normalises by statistics of its input, which differ for spikes; remove it"
    ),
    nn.Dropout: "would draw a new mask at every step; write activate(x, dropout=rate) instead",
}


def check_module(module: Any) -> None:
    if isinstance(module, type):
        raise InputError(f"{module.__name__} is a class; give an instance, {module.__name__}(...).")
    try:
        if isinstance(module, nn.Module) and not isinstance(module, nn.Sequential):
            inspect.signature(module.__call__).bind("x", "activate")
            return
    except TypeError:
        pass
    raise InputError(
        f"{type(module).__name__} cannot be handed its activation; write a flax.linen.Module from "
        "the layers of snn_jax.models, whose __call__(self, x, activate) calls activate(x) in "
        "place of ReLU. For a trained network, give its PyTorch, Keras or NNX model, or "
        "module.bind(variables), to train_and_evaluate or import_network."
    )


def refuse_foreign(call: Callable, args: tuple, kwargs: dict, context: Any) -> Any:
    """A Flax interceptor that names those of Flax's own layers that have no place in a graph."""
    for kind, cause in _FOREIGN.items():
        if isinstance(context.module, kind):
            raise InputError(f"{'/'.join(context.module.path)} {cause}.")
    return call(*args, **kwargs)


def check_convertible(graph: Graph, constant_input: bool) -> None:
    """Raise an InputError that names the first node that an SNN on this input cannot run."""
    for node in graph.nodes:
        if cause := _fault(graph, node, constant_input):
            raise InputError(f"{node.name} {cause}.")
    if graph.sources[graph.output] <= {0}:
        raise InputError(
            f"{graph.name} has no neurons between its input and its output; "
            "call the `activate` that it is handed after each hidden layer."
        )
    last = graph.nodes[graph.output]
    while last.kind in ("reshape", "squeeze", "broadcast_in_dim"):
        last = graph.nodes[last.inputs[0]]
    if last.kind == "neurons":
        raise InputError(
            f"{last.name} is the last layer, but the readout sums currents and does not spike; "
            "return its result without `activate`."
        )


def _fault(graph: Graph, node: Node, constant_input: bool) -> str | None:
    signals = graph.signals(node)
    if node.kind == "neurons":
        rate = node.options["dropout"]
        return None if 0 <= rate < 1 else f"has dropout={rate}; choose at least 0 and below 1"
    if node.is_layer:
        constant = constant_input and graph.sources[node.inputs[0]] <= {0}
        return None if node.layer.affine or constant or node.kind == "MaxPool" else _NOT_AFFINE
    if not signals:
        known = not node.inputs or node.kind in PRIMITIVES
        return None if known else "cannot be stored in a graph; compute it outside the module"
    linear_in_one = node.kind == "mul" or signals[0] == node.inputs[0]
    if node.kind in LINEAR or (
        node.kind in SCALING | INDEXING and linear_in_one and not signals[1:]
    ):
        return None
    if node.kind in ("mul", "dot_general") and signals[1:]:
        return (
            "multiplies two signals, and the product of spikes is not that of their rates; "
            "add them, or use `activate` as the only nonlinearity"
        )
    if "softmax" in node.name.split()[0]:
        return "is not affine, and the loss applies its own; return the logits without it"
    return _CAUSES.get(node.kind, _NOT_AFFINE)
