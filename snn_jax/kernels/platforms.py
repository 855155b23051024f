"""The layers' arithmetic. GPUs and TPUs get XLA's own operations, and CPUs faster ones.

Each platform multiplies float32 in the format that it is built for: a CPU in float32, a recent GPU
in TensorFloat-32 and a TPU in bfloat16. All of them sum in float32. XLA's operations name no
precision of their own, so that `jax.default_matmul_precision("highest")` gives float32 throughout.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from snn_jax.kernels.cpu import convolution, dense, pooling
from snn_jax.kernels.geometry import Geometry

_is_tuned = ContextVar("is_tuned", default=False)


@contextmanager
def tuned() -> Iterator[None]:
    """Use each platform's own kernels. Their gradients are written by hand, for reverse mode only.

    Outside this block a layer is XLA's operation, which every transformation of JAX takes.
    """
    token = _is_tuned.set(True)
    try:
        yield
    finally:
        _is_tuned.reset(token)


def multiply(x: Float[Array, "n c"], kernel: Float[Array, "c d"]) -> Float[Array, "n d"]:
    """Multiply in x's precision and sum in float32, for the gradients too."""
    if not _is_tuned.get():
        return _product(x, kernel)
    return _tuned_product(x, kernel, None, jax.default_matmul_precision.value)


def convolve(x: Float[Array, "n h w c"], kernel: Float[Array, "i j g d"], how: Geometry) -> Array:
    """Convolve, multiplying in x's precision and summing in float32."""
    if not _is_tuned.get():
        return _xla_in_one_format(x, kernel, how)
    return _tuned_product(x, kernel, how, jax.default_matmul_precision.value)


def average(x: Float[Array, "n h w c"], window: tuple[int, int]) -> Float[Array, "n h2 w2 c"]:
    cpu, default = partial(pooling.average, window=window), partial(_mean_by_window, window=window)
    return lax.platform_dependent(x, cpu=cpu, default=default)


# Under jit, layers of one shape are traced once, however often their network is.
@partial(jax.jit, static_argnums=(2, 3))
def _forward(x: Array, kernel: Array, how: Geometry | None, precision: str | None) -> Array:
    """A convolution or, with no geometry, a matrix product.

    JAX traces a `custom_vjp`'s forward rule later, when the caller's `precision` may have ended.
    """
    with jax.default_matmul_precision(precision):
        if how is None:
            return lax.platform_dependent(x, kernel, cpu=dense.multiply, default=_product)
        cpu, tpu = partial(convolution.convolve, how=how), partial(_xla, how=how)
        default = partial(_xla_in_one_format, how=how)
        return lax.platform_dependent(x, kernel, cpu=cpu, tpu=tpu, default=default)


@partial(jax.jit, static_argnums=0)
def _backward(how: Geometry | None, x: Array, kernel: Array, d_y: Array) -> tuple:
    operands = x, kernel, d_y.astype(x.dtype)
    if how is None:
        return lax.platform_dependent(*operands, cpu=dense.gradients, default=_product_gradients)
    cpu, default = partial(convolution.gradients, how=how), partial(_xla_gradients, how=how)
    return lax.platform_dependent(*operands, cpu=cpu, default=default)


_tuned_product = jax.custom_vjp(_forward, nondiff_argnums=(2, 3))
_tuned_product.defvjp(
    lambda x, kernel, how, precision: (_forward(x, kernel, how, precision), (x, kernel)),
    lambda how, precision, operands, d_y: _backward(how, *operands, d_y),
)


def _product(x: Array, y: Array) -> Array:
    return jnp.matmul(x, y.astype(x.dtype), preferred_element_type=jnp.float32)


def _product_gradients(x: Array, kernel: Array, d_y: Array) -> tuple[Array, Array]:
    return _product(d_y, kernel.T).astype(x.dtype), _product(x.T, d_y)


def _mean_by_window(x: Array, window: tuple[int, int]) -> Array:
    # Given axes as short as a window's, a TPU would copy the map into another layout and back.
    shape = 1, *window, 1
    total = lax.reduce_window(x.astype(jnp.float32), 0.0, lax.add, shape, shape, "VALID")
    return (total / math.prod(window)).astype(jnp.result_type(x))


def _xla(x: Array, kernel: Array, how: Geometry, result: jnp.dtype = jnp.float32) -> Array:
    return lax.conv_general_dilated(
        x,
        kernel.astype(x.dtype),
        window_strides=how.strides,
        padding=how.padding,
        rhs_dilation=how.dilation,
        feature_group_count=how.groups,
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
        preferred_element_type=result,
    )


def _xla_in_one_format(x: Array, kernel: Array, how: Geometry) -> Array:
    """Asked for a float32 result, a GPU's compiler would cast bfloat16 operands up first."""
    return _xla(x, kernel, how, result=x.dtype).astype(jnp.float32)


def _xla_gradients(x: Array, kernel: Array, d_y: Array, how: Geometry) -> tuple[Array, Array]:
    return jax.vjp(partial(_xla, how=how, result=x.dtype), x, kernel)[1](d_y)
