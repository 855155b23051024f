"""Training large dense layers as two thin factors, W = L·R.

A kernel [c, d] then costs rank·(c + d) multiplications and as many optimiser updates, not c·d.
Multiplied out, the factors are ordinary weights, so no later stage knows of them.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax.traverse_util import flatten_dict, unflatten_dict

from snn_jax.models import kernels
from snn_jax.models.layers import LEFT, RIGHT, Dense
from snn_jax.models.network import Network, Weights, relu


def init(network: Network, rank: int, seed: int) -> Weights:
    """Random weights, with factors for each `Dense` kernel that they make smaller.

    L is the kernel's first columns and R ~ N(0, 1/rank), so L·R has the kernel's variance.
    """
    weights = network.init(seed)
    flat, dense = flatten_dict(weights), _dense_kernels(network, weights)
    for index, (path, kernel) in enumerate(list(flat.items())):
        if path in dense and rank * sum(kernel.shape) < kernel.size:
            key = jax.random.fold_in(jax.random.key(seed), index)
            flat[*path[:-1], LEFT] = flat.pop(path)[:, :rank]
            flat[*path[:-1], RIGHT] = jax.random.normal(key, (rank, kernel.shape[1])) / rank**0.5
    return unflatten_dict(flat)


def multiply_out(weights: Weights) -> Weights:
    """The same network, with a kernel [c, d] for each pair of factors."""
    flat = flatten_dict(weights)
    for *layer, name in list(flat):
        if name == LEFT:
            left, right = (jnp.asarray(flat.pop((*layer, factor))) for factor in (LEFT, RIGHT))
            flat[*layer, "kernel"] = kernels.multiply(left, right)
    return unflatten_dict(flat)


def _dense_kernels(network: Network, weights: Weights) -> set[tuple[str, ...]]:
    """Their paths. A module may hold other matrices too, whose layers cannot read factors."""
    paths = set()

    def watch(call: Any, args: Any, kwargs: Any, context: Any) -> Any:
        if isinstance(context.module, Dense):
            paths.add((*context.module.path, "kernel"))
        return call(*args, **kwargs)

    with nn.intercept_methods(watch):
        jax.eval_shape(lambda: network.forward(weights)(jnp.zeros((1, *network.image_shape)), relu))
    return paths
