"""The layers that networks are written from. Maps are NHWC and kernels HWIO.

A layer multiplies in its input's precision and sums in float32.
"""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from snn_jax.models import kernels

HE = nn.initializers.variance_scaling(2.0, "fan_in", "normal")
# Without batch norm nothing else keeps the first logits small.
READOUT = nn.initializers.variance_scaling(0.1, "fan_in", "normal")


class Conv(nn.Module):
    """A square convolution of odd `size`, without bias, padded by size // 2 on every side."""

    features: int
    size: int = 3
    stride: int = 1
    kernel_init: nn.initializers.Initializer = HE

    @nn.compact
    def __call__(self, x: Float[Array, "n h w c"]) -> Float[Array, "n h2 w2 features"]:
        shape = self.size, self.size, x.shape[-1], self.features
        return kernels.convolve(x, self.param("kernel", self.kernel_init, shape), self.stride)


class Dense(nn.Module):
    """A matrix product, without bias."""

    features: int
    kernel_init: nn.initializers.Initializer = HE

    @nn.compact
    def __call__(self, x: Float[Array, "n c"]) -> Float[Array, "n features"]:
        kernel = self.param("kernel", self.kernel_init, (x.shape[-1], self.features))
        return kernels.multiply(x, kernel)


class AvgPool(nn.Module):
    """Averages over windows that do not overlap. Rows and columns left over are dropped."""

    window: tuple[int, int] = (2, 2)

    def __call__(self, x: Float[Array, "n h w c"]) -> Float[Array, "n h2 w2 c"]:
        return kernels.average(x, self.window)


def flatten(x: Float[Array, "n ..."]) -> Float[Array, "n features"]:
    """Flatten each map in H, W, C order."""
    return jnp.reshape(x, (len(x), -1))
