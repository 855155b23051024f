"""3×3 convolution of stride 1 as matrix products, by Winograd's minimal filtering.

For each tile of m×m outputs, with the (m+2)×(m+2) inputs d under it and the kernel g,

    y = Aᵀ[(G g Gᵀ) ⊙ (Bᵀ d B)]A

(Lavin and Gray, "Fast Algorithms for Convolutional Neural Networks", 2016). With m = 4 that is 36
multiplications for each pair of channels where the direct sum takes 144.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Where polynomials are evaluated, besides infinity. These round less than 0, ±1, ±2.
POINTS = (0.0, 1.0, -1.0, 0.5, -2.0)


@cache
def transforms(m: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, G and Bᵀ by Toom-Cook, each applied to both axes of a flattened tile."""

    def evaluate(terms: int) -> np.ndarray:
        finite = np.vander(POINTS[: m + 1], terms, increasing=True)
        return np.vstack([finite, np.eye(terms)[-1]])

    a, g, bt = evaluate(m), evaluate(3), np.linalg.inv(evaluate(m + 2)).T
    a, g, bt = (np.kron(matrix, matrix).astype(np.float32) for matrix in (a, g, bt))
    return a, g, bt


def tile_size(x: Float[Array, "n h w c"]) -> int:
    return min(4, max(x.shape[1:3]))


def tiles(x: Float[Array, "n h w c"], m: int, halo: int) -> Float[Array, "m m n rows columns c"]:
    """Cut maps into m×m tiles, each with `halo` more pixels on every side."""
    n, h, w, _ = x.shape
    x = jnp.pad(x, ((0, 0), (halo, halo + -h % m), (halo, halo + -w % m), (0, 0)))
    within = np.arange(m + 2 * halo)[:, None]
    rows, columns = within + np.arange(0, h, m), within + np.arange(0, w, m)
    return x[np.arange(n)[:, None, None], rows[:, None, None, :, None], columns[:, None, None, :]]


def transform(matrix: np.ndarray, x: Float[Array, "... c"]) -> Float[Array, "points rest c"]:
    """Multiply by `matrix` along the leading axes, which hold the position in a tile."""
    return (matrix @ x.reshape(matrix.shape[1], -1)).reshape(len(matrix), -1, x.shape[-1])


def convolve(x: Float[Array, "n h w c"], kernel: Float[Array, "3 3 c d"]) -> Array:
    n, h, w, _ = x.shape
    m = tile_size(x)
    a, g, bt = transforms(m)
    y = transform(a.T, transform(bt, tiles(x, m, 1)) @ transform(g, kernel))
    y = y.reshape(m, m, n, -(-h // m), -(-w // m), -1).transpose(2, 3, 0, 4, 1, 5)
    return y.reshape(n, h + -h % m, w + -w % m, -1)[:, :h, :w]


def kernel_gradient(x: Float[Array, "n h w c"], d_y: Float[Array, "n h w d"]) -> Array:
    """The transpose of `convolve` in its kernel."""
    m = tile_size(x)
    a, g, bt = transforms(m)
    inputs, outputs = transform(bt, tiles(x, m, 1)), transform(a, tiles(d_y, m, 0))
    d_kernel = transform(g.T, jnp.einsum("ptc,ptd->pcd", inputs, outputs))
    return d_kernel.reshape(3, 3, *d_kernel.shape[1:])
