"""The layers' arithmetic. Every CPU workaround is here; GPUs and TPUs get XLA's own convolution.

Inside a scan, XLA's CPU backend runs autodiff's convolution gradients up to 100 times slower than
a matrix product, and the convolution itself too on 2×2 maps. So on a CPU they are written as
matrix products: by Winograd's algorithm where it pays, and on explicit patches elsewhere.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from snn_jax.models import winograd

WINOGRAD_CHANNELS = 16  # with fewer, its transforms cost more than they save


def _precision(x: Array) -> lax.Precision:
    # By default, accelerators multiply float32 in a shorter format.
    return lax.Precision.HIGHEST if x.dtype == jnp.float32 else lax.Precision.DEFAULT


def multiply(x: Float[Array, "n c"], kernel: Float[Array, "c d"]) -> Float[Array, "n d"]:
    kernel = kernel.astype(x.dtype)
    return jnp.dot(x, kernel, precision=_precision(x), preferred_element_type=jnp.float32)


def average(x: Float[Array, "n h w c"], window: tuple[int, int]) -> Float[Array, "n h2 w2 c"]:
    (n, h, w, c), (rows, columns) = x.shape, window
    x = x[:, : h - h % rows, : w - w % columns]
    x = x.reshape(n, h // rows, rows, w // columns, columns, c)
    return x.mean((2, 4))


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def convolve(x: Float[Array, "n h w c"], kernel: Float[Array, "k k c d"], stride: int) -> Array:
    """Convolve with padding k // 2, multiplying in x's precision and summing in float32."""
    return lax.platform_dependent(
        x, kernel, cpu=partial(_cpu, stride=stride), default=partial(_xla, stride=stride)
    )


def _convolve_backward(stride: int, operands: tuple[Array, Array], d_y: Array) -> tuple:
    return lax.platform_dependent(
        *operands,
        d_y.astype(operands[0].dtype),
        cpu=partial(_cpu_gradients, stride=stride),
        default=partial(_xla_gradients, stride=stride),
    )


convolve.defvjp(
    lambda x, kernel, stride: (convolve(x, kernel, stride), (x, kernel)), _convolve_backward
)


def _xla(x: Array, kernel: Array, stride: int, result: jnp.dtype = jnp.float32) -> Array:
    return lax.conv_general_dilated(
        x,
        kernel.astype(x.dtype),
        window_strides=(stride, stride),
        padding=[(len(kernel) // 2,) * 2] * 2,
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
        precision=_precision(x),
        preferred_element_type=result,
    )


def _xla_gradients(x: Array, kernel: Array, d_y: Array, stride: int) -> tuple[Array, Array]:
    return jax.vjp(partial(_xla, stride=stride, result=x.dtype), x, kernel)[1](d_y)


def _widen(*operands: Array) -> list[Array]:
    """Round to the first operand's precision, then hold in float32, which a CPU convolves best."""
    return [operand.astype(operands[0].dtype).astype(jnp.float32) for operand in operands]


def _suits_winograd(kernel: Array, stride: int) -> bool:
    return len(kernel) == 3 and stride == 1 and min(kernel.shape[2:]) >= WINOGRAD_CHANNELS


def _on_patches(x: Array, kernel: Array, stride: int) -> Array:
    size, (_, h, w, _) = len(kernel), x.shape
    x = jnp.pad(x, ((0, 0), (size // 2,) * 2, (size // 2,) * 2, (0, 0)))
    taps = [
        lax.slice(x, (0, i, j, 0), (len(x), i + h, j + w, x.shape[3]), (1, stride, stride, 1))
        for i in range(size)
        for j in range(size)
    ]
    patches = jnp.concatenate(taps, -1)
    y = patches.reshape(-1, patches.shape[-1]) @ kernel.reshape(patches.shape[-1], -1)
    return y.reshape(*patches.shape[:3], -1)


def _cpu(x: Array, kernel: Array, stride: int) -> Array:
    x, kernel = _widen(x, kernel)
    if _suits_winograd(kernel, stride):
        return winograd.convolve(x, kernel)
    return _on_patches(x, kernel, stride)


def _cpu_gradients(x: Array, kernel: Array, d_y: Array, stride: int) -> tuple[Array, Array]:
    precision = x.dtype
    x, kernel, d_y = _widen(x, kernel, d_y)
    if _suits_winograd(kernel, stride):
        d_x = winograd.convolve(d_y, kernel[::-1, ::-1].swapaxes(2, 3))
        d_kernel = winograd.kernel_gradient(x, d_y)
    else:
        d_x, d_kernel = jax.vjp(partial(_on_patches, stride=stride), x, kernel)[1](d_y)
    return d_x.astype(precision), d_kernel
