"""Flax models that hold their trained weights: NNX modules, and bound Linen modules."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from snn_jax.graph import tracing
from snn_jax.interop.importing import functions
from snn_jax.interop.importing.functions import Imported, Source

# The usual ways in which a model is told that it is not training.
_EVALUATING = {"train": False, "training": False, "is_training": False}
_EVALUATING |= {"deterministic": True, "use_running_average": True}


def open_linen(bound: nn.Module) -> Source:
    module, variables = bound.unbind()
    others = list(inspect.signature(module.__call__).parameters.values())[1:2]
    required = [
        p.name for p in others if p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD
    ]
    if not set(required) - set(_EVALUATING):  # otherwise it is one of ours, and takes `activate`
        return _source(module, partial(module.apply, variables))
    weights = jax.tree.map(np.asarray, dict(variables["params"]))
    name = type(module).__name__
    return Source(name, lambda pixels: Imported(tracing.trace(module, pixels.shape[1:]), weights))


def open_nnx(module: Any) -> Source:
    from flax import nnx

    module = nnx.clone(module)
    module.eval()
    return _source(module, module)


def _source(module: Any, call: Callable) -> Source:
    name, taken = type(module).__name__, inspect.signature(module.__call__).parameters
    flags = {flag: value for flag, value in _EVALUATING.items() if flag in taken}

    def read(pixels: np.ndarray) -> Imported:
        layouts = functions.layouts(name, pixels.shape[1:], channels_first=False)
        return functions.read_function(name, lambda x: call(x, **flags), pixels, layouts)

    return Source(name, read)
