"""3×3 convolution of stride 1 as matrix products, by Winograd's minimal filtering.

For each tile of m×m outputs, with the (m+2)×(m+2) inputs d under it and the kernel g,

    y = Aᵀ[(G g Gᵀ) ⊙ (Bᵀ d B)]A

(Lavin and Gray, "Fast Algorithms for Convolutional Neural Networks", 2016). With m = 4 that is 36
multiplications for each pair of channels where the direct sum takes 144.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float


class Transforms(NamedTuple):
    a: np.ndarray  # [points, m]
    g: np.ndarray  # [points, 3]
    bt: np.ndarray  # [points, inputs]


# Where polynomials are evaluated, besides infinity. These round less than 0, ±1, ±2.
POINTS = (0.0, 1.0, -1.0, 0.5, -2.0)

# A map of 2×2 has only zeros around it, so 3 products an axis do:
# y₀ = g₁(d₀ + d₁) + (g₂ − g₁)d₁ and y₁ = g₁(d₀ + d₁) + (g₀ − g₁)d₀.
WHOLE_2X2 = Transforms(
    a=np.array([[1, 1], [1, 0], [0, 1]]),
    g=np.array([[0, 1, 0], [0, -1, 1], [1, -1, 0]]),
    bt=np.array([[1, 1], [0, 1], [1, 0]]),
)


def transforms(x: Float[Array, "n h w c"]) -> Transforms:
    """The matrices for maps like these, by Toom-Cook."""
    m = min(4, max(x.shape[1:3]))
    if m <= 2:
        return WHOLE_2X2

    def evaluate(terms: int) -> np.ndarray:
        finite = np.vander(POINTS[: m + 1], terms, increasing=True)
        return np.vstack([finite, np.eye(terms)[-1]])

    bt = np.linalg.inv(evaluate(m + 2)).T.round(12)  # so that 0 and 1 are exact
    return Transforms(evaluate(m), evaluate(3), bt)


def transform_kernel(g: np.ndarray, kernel: Float[Array, "3 3 c d"]) -> Float[Array, "points c d"]:
    """G g Gᵀ."""
    points = jnp.array(np.kron(g, g), jnp.float32) @ kernel.reshape(9, -1)
    return points.reshape(-1, *kernel.shape[2:])


def restore_kernel(g: np.ndarray, d_kernel: Float[Array, "points c d"]) -> Float[Array, "3 3 c d"]:
    """The transpose of `transform_kernel`, for a gradient."""
    taps = jnp.array(np.kron(g, g).T, jnp.float32) @ d_kernel.reshape(len(d_kernel), -1)
    return taps.reshape(3, 3, *d_kernel.shape[1:])


def convolve(x: Float[Array, "n h w c"], kernel: Float[Array, "points c d"]) -> Array:
    """Convolve with a transformed kernel."""
    a, _, bt = transforms(x)
    return _from_tiles(a, _to_tiles(bt, x, m=a.shape[1]) @ kernel, x.shape)


def gradients(
    x: Float[Array, "n h w c"], d_y: Float[Array, "n h w d"], flipped: Float[Array, "points c d"]
) -> tuple[Float[Array, "n h w c"], Float[Array, "points c d"]]:
    """The gradients for x and for `flipped`, the transform of the kernel turned by 180°.

    Σ y·d_y = Σ x·convolve(d_y, flippedᵀ), so both come from one transform of d_y.
    """
    a, _, bt = transforms(x)
    outputs, inputs = _to_tiles(bt, d_y, m=a.shape[1]), _to_tiles(a, x, m=a.shape[1])
    d_x = _from_tiles(a, jnp.einsum("ptd,pcd->ptc", outputs, flipped), x.shape)
    return d_x, jnp.einsum("ptc,ptd->pcd", inputs, outputs)


def _mix(matrix: np.ndarray, parts: Sequence[Array], axis: int) -> Array:
    """matrix @ parts, along a new axis. As plain sums, XLA makes it one pass that skips zeros."""

    def total(row: np.ndarray) -> Array:
        terms = [(np.float32(c), part) for c, part in zip(row, parts, strict=True) if c]
        return reduce(lax.add, [part if c == 1 else lax.mul(c, part) for c, part in terms])

    return jnp.stack([total(row) for row in matrix], axis)


def _to_tiles(matrix: np.ndarray, x: Float[Array, "n h w c"], m: int) -> Array:
    """M d Mᵀ, [points, tiles, c], for tiles d that are m apart and as wide as M."""
    (_, h, w, c), size = x.shape, matrix.shape[1]
    halo = (size - m) // 2
    x = jnp.pad(x, ((0, 0), (halo, halo + -h % m), (halo, halo + -w % m), (0, 0)))

    def taps(x: Array, axis: int) -> list[Array]:
        span = x.shape[axis] - size + 1
        return [lax.slice_in_dim(x, first, first + span, m, axis) for first in range(size)]

    x = _mix(matrix, taps(x, 1), 0)  # [point, n, rows, w, c]
    x = _mix(matrix, taps(x, 3), 1)  # [point, point, n, rows, columns, c]
    return x.reshape(len(matrix) ** 2, -1, c)


def _from_tiles(a: np.ndarray, products: Float[Array, "points tiles d"], shape: tuple) -> Array:
    """Aᵀ p A for each tile p, put together as maps as high and wide as `shape`."""
    (n, h, w, _), (points, m) = shape, a.shape
    y = products.reshape(points, points, n, -(-h // m), -(-w // m), -1)
    y = _mix(a.T, jnp.unstack(y, axis=1), 4)  # [point, n, rows, columns, m, d]
    y = _mix(a.T, jnp.unstack(y), 2)  # [n, rows, m, columns, m, d]
    # Fused with the copy into a scan's result, these sums would run on one core.
    return lax.optimization_barrier(y).reshape(n, h + -h % m, w + -w % m, -1)[:, :h, :w]
