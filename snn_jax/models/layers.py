"""The layers that networks are written from. Maps are NHWC and kernels HWIO.

A layer multiplies in its input's precision and sums in float32.
"""

from collections.abc import Callable
from typing import Protocol

import flax.linen as nn
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from snn_jax.kernels import platforms as kernels

HE = nn.initializers.variance_scaling(2.0, "fan_in", "normal")
# Without batch norm nothing else keeps the first logits small.
READOUT = nn.initializers.variance_scaling(0.1, "fan_in", "normal")


class Activation(Protocol):
    """What a network is handed: ReLU makes it the ANN, LIF neurons make it the SNN."""

    def __call__(self, currents: Array, /, dropout: float = 0.0) -> Array: ...


Forward = Callable[[Array, Activation], Array]


def _add_bias(layer: nn.Module, y: Float[Array, "... c"]) -> Float[Array, "... c"]:
    bias = layer.param("bias", nn.initializers.zeros, y.shape[-1:])
    return y + lax.broadcast_to_rank(bias, y.ndim)


class Conv(nn.Module):
    """A square convolution of odd `size`, padded by size // 2 on every side.

    The paper's networks have no biases. In an SNN a bias is a current added at every step.
    """

    features: int
    size: int = 3
    stride: int = 1
    kernel_init: nn.initializers.Initializer = HE
    use_bias: bool = False

    @nn.compact
    def __call__(self, x: Float[Array, "n h w c"]) -> Float[Array, "n h2 w2 features"]:
        shape = self.size, self.size, x.shape[-1], self.features
        y = kernels.convolve(x, self.param("kernel", self.kernel_init, shape), self.stride)
        return _add_bias(self, y) if self.use_bias else y


class Dense(nn.Module):
    """A matrix product."""

    features: int
    kernel_init: nn.initializers.Initializer = HE
    use_bias: bool = False

    @nn.compact
    def __call__(self, x: Float[Array, "n c"]) -> Float[Array, "n features"]:
        kernel = self.param("kernel", self.kernel_init, (x.shape[-1], self.features))
        y = kernels.multiply(x, kernel)
        return _add_bias(self, y) if self.use_bias else y


class AvgPool(nn.Module):
    """Averages over windows that do not overlap. Rows and columns left over are dropped."""

    window: tuple[int, int] = (2, 2)

    def __call__(self, x: Float[Array, "n h w c"]) -> Float[Array, "n h2 w2 c"]:
        return kernels.average(x, self.window)


class MaxPool(nn.Module):
    """Maxima over square windows, for the constant currents of direct input only.

    The maximum of spikes is not the maximum of their rates, so this goes before the first neurons.
    That loses nothing, since max(relu(x)) = relu(max(x)).
    """

    size: int = 2
    stride: int = 2
    padding: int = 0

    def __call__(self, x: Float[Array, "n h w c"]) -> Float[Array, "n h2 w2 c"]:
        return nn.max_pool(x, (self.size,) * 2, (self.stride,) * 2, [(self.padding,) * 2] * 2)


def flatten(x: Float[Array, "n ..."]) -> Float[Array, "n features"]:
    """Flatten each map in H, W, C order."""
    return jnp.reshape(x, (len(x), -1))
