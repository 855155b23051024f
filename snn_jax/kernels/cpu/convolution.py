"""Convolution and its gradients as matrix products, a cache-sized chunk at a time.

Inside a scan, XLA's CPU backend runs autodiff's convolution gradients up to 100 times slower than
a matrix product, and the convolution itself too on 2×2 maps. So they are written as products: by
Winograd's algorithm where it pays, and on explicit patches elsewhere.
"""

from collections.abc import Callable
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import Array, lax

from snn_jax.kernels.cpu import widen, winograd
from snn_jax.kernels.geometry import Geometry

WINOGRAD_CHANNELS = 16  # with fewer, its transforms cost more than they save
CHUNK_PIXELS = 5120  # few enough for the cache
SHARED_PAIRS = 8192  # with fewer pairs of channels, cores share only a larger chunk's products


def convolve(x: Array, kernel: Array, how: Geometry) -> Array:
    """NHWC maps with an HWIO kernel."""
    x, kernel = widen(x, kernel)
    one: Callable[[Array], Array] = partial(_on_patches, kernel=kernel, how=how)
    if _suits_winograd(kernel, how):
        transformed = winograd.transform_kernel(winograd.transforms(x).g, kernel)
        one = partial(winograd.convolve, kernel=transformed)
    y = lax.map(one, _chunks(kernel, how, x)[0])
    return y.reshape(len(x), *y.shape[2:])


def gradients(x: Array, kernel: Array, d_y: Array, how: Geometry) -> tuple[Array, Array]:
    """The gradients of `convolve` for x and for the kernel."""
    precision, flipping = x.dtype, winograd.transforms(x).g[:, ::-1]
    x, kernel, d_y = widen(x, kernel, d_y)
    fast = _suits_winograd(kernel, how)
    operand = winograd.transform_kernel(flipping, kernel) if fast else kernel

    def add_chunk(total: Array, chunk: list[Array]) -> tuple[Array, Array]:
        x, d_y = chunk
        if fast:
            d_x, d_operand = winograd.gradients(x, d_y, operand)
        else:
            d_x, d_operand = jax.vjp(partial(_on_patches, how=how), x, operand)[1](d_y)
        return total + d_operand, d_x.astype(precision)

    total, d_x = lax.scan(add_chunk, jnp.zeros_like(operand), _chunks(kernel, how, x, d_y))
    return d_x.reshape(x.shape), winograd.restore_kernel(flipping, total) if fast else total


def _suits_winograd(kernel: Array, how: Geometry) -> bool:
    usual = kernel.shape[:2] == (3, 3) and how == Geometry((1, 1), ((1, 1), (1, 1)))
    return usual and min(kernel.shape[2:]) >= WINOGRAD_CHANNELS


def _on_patches(x: Array, kernel: Array, how: Geometry) -> Array:
    x = jnp.pad(x, ((0, 0), *how.padding, (0, 0)))
    rows, columns = (
        range(0, n * step, step) for n, step in zip(kernel.shape, how.dilation, strict=False)
    )
    (n, h, w, c), steps = x.shape, (1, *how.strides, 1)
    taps = [
        lax.slice(x, (0, i, j, 0), (n, h - rows[-1] + i, w - columns[-1] + j, c), steps)
        for i in rows
        for j in columns
    ]
    maps = taps[0].shape[:3]
    if how.groups == 1:
        patches = jnp.concatenate(taps, -1)
        y = patches.reshape(-1, patches.shape[-1]) @ kernel.reshape(patches.shape[-1], -1)
    elif how.groups == c == kernel.shape[3]:  # depthwise: there is no product to share
        y = reduce(lax.add, map(jnp.multiply, taps, kernel.reshape(-1, 1, 1, 1, c)))
    else:
        patches = jnp.stack(taps, 3).reshape(-1, len(taps), how.groups, kernel.shape[2])
        grouped = kernel.reshape(len(taps), kernel.shape[2], how.groups, -1)
        y = jnp.einsum("ptgc,tcgd->pgd", patches, grouped)
    return y.reshape(*maps, -1)


def _chunks(kernel: Array, how: Geometry, *maps: Array) -> list[Array]:
    """Cut maps [n, ...] into [chunks, n / chunks, ...], to keep intermediate results in cache."""
    n, h, w, _ = maps[-1].shape
    small = _suits_winograd(kernel, how) and kernel.shape[2] * kernel.shape[3] < SHARED_PAIRS
    most = max(1, CHUNK_PIXELS * (2 if small else 1) // (h * w))
    size = max(size for size in range(1, min(n, most) + 1) if n % size == 0)
    return [x.reshape(-1, size, *x.shape[1:]) for x in maps]
