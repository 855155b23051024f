"""Whether a network can be converted, and if not, which node to change and how.

A rate code rests on one fact: a layer's mean current is the ANN's current at the mean of the spikes
before it. That holds if everything between two layers of neurons is affine, or is a max pool
that keeps count. The graded neuron's differential code needs neither.
"""

import inspect
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from snn_jax.errors import InputError
from snn_jax.graph.nodes import Graph, Node
from snn_jax.graph.primitives import INDEXING, LINEAR, PRIMITIVES, SCALING

MOST_NAMED = 8
USE_GRADED = (
    "Graded neurons carry any function, with no training: use the preset pretrained_graded, or "
    "snn.neuron=graded with snn.encoding=direct."
)
_USE_CONV = (
    "is a convolution outside any layer, whose operations would go uncounted; "
    "use nn.Conv or snn_jax.models.Conv"
)
_USE_DENSE = "is a matrix product whose operations would go uncounted; use nn.Dense"
_MAXIMUM = (
    "takes a maximum, and the maximum of spikes is not that of their rates; use "
    "snn_jax.models.MaxPool, which keeps count, or AvgPool"
)
_NOT_AFFINE = (
    "is not an affine layer, so it would act on spikes otherwise than on their rates; "
    "remove it, or call the `activate` that the module is handed"
)
_FOREIGN: dict[Any, str] = {
    nn.BatchNorm: "is batch norm; remove it, or fold it into a Conv with use_bias=True",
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
        f"{type(module).__name__} cannot be handed its activation; write a flax.linen.Module "
        "whose __call__(self, x, activate) calls activate(x) in "
        "place of ReLU. For a trained network, give its PyTorch, Keras or NNX model, or "
        "module.bind(variables), to train_and_evaluate or import_network."
    )


def refuse_foreign(call: Callable, args: tuple, kwargs: dict, context: Any) -> Any:
    """A Flax interceptor that names those of Flax's own layers that have no place in a graph."""
    for kind, cause in _FOREIGN.items():
        if isinstance(context.module, kind):
            raise InputError(f"{'/'.join(context.module.path)} {cause}.")
    return call(*args, **kwargs)


def check_storable(graph: Graph) -> None:
    """Raise an InputError that names the first node that no SNN can run."""
    for node in graph.nodes:
        if cause := _fault(graph, node):
            raise InputError(f"{node.name} {cause}.")
    last = graph.nodes[graph.output]
    while last.kind in ("reshape", "squeeze", "broadcast_in_dim"):
        last = graph.nodes[last.inputs[0]]
    if last.kind == "neurons":
        raise InputError(
            f"{last.name} is the last layer, but the readout sums currents and does not spike; "
            "return its result without `activate`."
        )


def check_convertible(graph: Graph, constant_input: bool) -> None:
    """Raise an InputError that names what a rate code on this input cannot carry."""
    imported: dict[str, str] = {}  # each node's first function that is at fault, by its name
    for node in graph.nodes:
        if not (cause := _fault_under_rates(graph, node, constant_input)):
            continue
        if node.kind != "function":
            raise InputError(f"{node.name} {cause}. {USE_GRADED}")
        imported.setdefault(node.name, node.options["function"])
    if imported:
        named = [f"{function} at {name}" for name, function in imported.items()]
        more = f"; and {len(named) - MOST_NAMED} more" * (len(named) > MOST_NAMED)
        raise InputError(
            f"{graph.name} has operations that a rate code cannot carry: "
            f"{'; '.join(named[:MOST_NAMED])}{more}. {USE_GRADED}"
        )
    if graph.sources[graph.output] <= {0}:
        raise InputError(
            f"{graph.name} has no neurons between its input and its output; "
            "call the `activate` that it is handed after each hidden layer."
        )


def check_one_output(graph: Graph, purpose: str) -> None:
    if (count := len(graph.output_shapes)) > 1:
        raise InputError(
            f"{graph.name} has {count} outputs, and only a network with one {purpose}. Have it "
            "return the one that you need, or cut an ONNX file down with onnx.utils.extract_model."
        )


def is_convertible(graph: Graph) -> bool:
    """Whether a rate code can carry it, on some input."""
    return not any(_fault_under_rates(graph, node, constant_input=True) for node in graph.nodes)


def _fault(graph: Graph, node: Node) -> str | None:
    signals = graph.signals(node)
    if node.kind == "neurons":
        rate = node.options["dropout"]
        return None if 0 <= rate < 1 else f"has dropout={rate}; choose at least 0 and below 1"
    if node.is_layer or not node.inputs:
        return None
    if node.kind == "conv_general_dilated" and signals:
        return _USE_CONV
    if node.kind == "dot_general" and len(signals) == 1:
        return _USE_DENSE
    if node.operation not in PRIMITIVES:
        return "cannot be stored in a graph; compute it outside the module"
    return None


def _fault_under_rates(graph: Graph, node: Node, constant_input: bool) -> str | None:
    signals, kind = graph.signals(node), node.operation
    if node.kind == "neurons" or not signals:
        return None
    if node.is_layer:
        constant = constant_input and graph.sources[node.inputs[0]] <= {0}
        return None if node.layer.affine or constant or kind == "MaxPool" else _NOT_AFFINE
    linear_in_one = kind == "mul" or signals[0] == node.inputs[0]
    if kind in LINEAR or (kind in SCALING | INDEXING and linear_in_one and not signals[1:]):
        return None
    if kind in ("mul", "dot_general") and signals[1:]:
        return (
            "multiplies two signals, and the product of spikes is not that of their rates; "
            "add them, or use `activate` as the only nonlinearity"
        )
    if "softmax" in node.name.split()[0]:
        return "is not affine, and the loss applies its own; return the logits without it"
    return _MAXIMUM if kind in ("reduce_window_max", "reduce_max") else _NOT_AFFINE


def check_finite(parameters: Any) -> None:
    """`parameters` is an ANN's weights or an SNN. No NaN fires, so it would give no other sign."""
    for path, values in jax.tree.leaves_with_path(parameters):
        if not np.isfinite(values).all():
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            raise InputError(
                f"The network holds NaN or infinite numbers, first in {name}; use an earlier "
                "checkpoint, or train it again with a lower learning rate."
            )
