"""The layers' arithmetic. GPUs and TPUs get XLA's own operations, and CPUs faster ones."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from snn_jax.kernels.cpu import convolution as on_cpu
from snn_jax.kernels.cpu import dense, pooling


def _precision(x: Array) -> lax.Precision:
    # By default, accelerators multiply float32 in a shorter format.
    return lax.Precision.HIGHEST if x.dtype == jnp.float32 else lax.Precision.DEFAULT


@jax.custom_vjp
def multiply(x: Float[Array, "n c"], kernel: Float[Array, "c d"]) -> Float[Array, "n d"]:
    """Multiply in x's precision and sum in float32, for the gradients too."""
    return _multiply_forward(x, kernel)


@jax.jit
def _multiply_forward(x: Array, kernel: Array) -> Array:
    return lax.platform_dependent(x, kernel, cpu=dense.multiply, default=_product)


@jax.jit
def _multiply_backward(operands: tuple[Array, Array], d_y: Array) -> tuple[Array, Array]:
    return lax.platform_dependent(
        *operands, d_y.astype(operands[0].dtype), cpu=dense.gradients, default=_product_gradients
    )


multiply.defvjp(lambda x, kernel: (_multiply_forward(x, kernel), (x, kernel)), _multiply_backward)


def _product(x: Array, y: Array) -> Array:
    y = y.astype(x.dtype)
    return jnp.matmul(x, y, precision=_precision(x), preferred_element_type=jnp.float32)


def _product_gradients(x: Array, kernel: Array, d_y: Array) -> tuple[Array, Array]:
    return _product(d_y, kernel.T).astype(x.dtype), _product(x.T, d_y)


def average(x: Float[Array, "n h w c"], window: tuple[int, int]) -> Float[Array, "n h2 w2 c"]:
    (n, h, w, c), (rows, columns) = x.shape, window
    x = x[:, : h - h % rows, : w - w % columns]
    x = x.reshape(n, h // rows, rows, w // columns, columns, c)
    return lax.platform_dependent(x, cpu=pooling.mean, default=partial(jnp.mean, axis=(2, 4)))


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def convolve(x: Float[Array, "n h w c"], kernel: Float[Array, "k k c d"], stride: int) -> Array:
    """Convolve with padding k // 2, multiplying in x's precision and summing in float32."""
    return _forward(x, kernel, stride)


# Under jit, layers of one shape are traced once, however often their network is.
@partial(jax.jit, static_argnums=2)
def _forward(x: Array, kernel: Array, stride: int) -> Array:
    cpu, default = partial(on_cpu.convolve, stride=stride), partial(_xla, stride=stride)
    return lax.platform_dependent(x, kernel, cpu=cpu, default=default)


@partial(jax.jit, static_argnums=0)
def _backward(stride: int, operands: tuple[Array, Array], d_y: Array) -> tuple:
    cpu, default = partial(on_cpu.gradients, stride=stride), partial(_xla_gradients, stride=stride)
    return lax.platform_dependent(
        *operands, d_y.astype(operands[0].dtype), cpu=cpu, default=default
    )


convolve.defvjp(lambda x, kernel, stride: (_forward(x, kernel, stride), (x, kernel)), _backward)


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
