"""Training a VGG's hidden dense layers as convolutions.

A convolution is a dense layer whose weights repeat and are mostly zero. In that form it learns
from fewer epochs, each of them cheaper. Written out as a matrix, it is a layer of the VGG as ever.
"""

import dataclasses
import itertools
import math

import flax.linen as nn
import jax
import numpy as np
from jaxtyping import Array, Float

from snn_jax.errors import InputError
from snn_jax.graph.network import Network
from snn_jax.graph.running import Weights
from snn_jax.models.layers import Conv
from snn_jax.models.vgg import POOL, VGG

SIDE = 4  # a hidden layer halves a map that is larger than this


def _stride(height: int, width: int) -> int:
    return 2 if max(height, width) > SIDE else 1


class _Twin(VGG):
    @nn.nowrap
    def hidden_layer(self, x: Array, neurons: int, name: str) -> Array:
        stride = _stride(*x.shape[1:3])
        places = math.prod(-(-side // stride) for side in x.shape[1:3])
        if neurons % places:
            raise InputError(
                f"ann.dense_as_conv cannot lay out {neurons} neurons on a map of {places} places; "
                f"make that hidden layer a multiple of {places}, or switch it off."
            )
        return Conv(neurons // places, stride=stride, name=name)(x)


def twin(network: Network) -> Network:
    """The VGG with a 3×3 convolution of as many neurons in place of each hidden layer."""
    vgg = network.module
    if type(vgg) is not VGG:
        raise InputError("ann.dense_as_conv applies only to a VGG; switch it off.")
    module = _Twin(vgg.classes, vgg.features, vgg.hidden, vgg.dropout, vgg.dense_dropout)
    result = dataclasses.replace(network, module=module)
    jax.eval_shape(result.init)  # lays out each hidden layer, or refuses
    return result


def write_out(twin: Network, weights: Weights) -> Weights:
    """The VGG's weights that compute what `weights` do in its twin."""
    vgg = twin.module
    assert isinstance(vgg, VGG)
    pools = vgg.features.count(POOL)
    height, width = (side >> pools for side in twin.input_shape[:2])
    whole = dict(weights)
    for layer in twin.layers[len(twin.layers) - len(vgg.hidden) :]:
        whole[layer.name] = {"kernel": _as_matrix(weights[layer.name]["kernel"], height, width)}
        height, width, _ = layer.shape
        if "bias" in weights[layer.name]:
            whole[layer.name]["bias"] = np.tile(weights[layer.name]["bias"], height * width)
    return whole


def _as_matrix(kernel: Float[Array, "3 3 c d"], height: int, width: int) -> np.ndarray:
    """W[(y, x, c), (i, j, d)] = kernel[y − s·i + 1, x − s·j + 1, c, d] at stride s, or 0."""
    stride = _stride(height, width)
    rows, columns = range(0, height, stride), range(0, width, stride)
    channels, features = kernel.shape[2:]
    padded = np.zeros((height + 2, width + 2, channels, len(rows), len(columns), features), "f4")
    for (i, top), (j, left) in itertools.product(enumerate(rows), enumerate(columns)):
        padded[top : top + 3, left : left + 3, :, i, j] = kernel
    return padded[1:-1, 1:-1].reshape(height * width * channels, -1)
