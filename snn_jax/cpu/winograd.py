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
    return min(4, max(2, *x.shape[1:3]))


def tiles(x: Float[Array, "n h w c"], m: int, halo: int) -> Float[Array, "m m rows columns n c"]:
    """Cut maps into m×m tiles, each with `halo` (0 or 1) more pixels on every side."""
    n, h, w, c = x.shape
    rest = halo * (m - 1)
    x = jnp.pad(x, ((0, 0), (halo, rest + -h % m), (halo, rest + -w % m), (0, 0)))
    x = x.reshape(n, x.shape[1] // m, m, x.shape[2] // m, m, c).transpose(2, 4, 1, 3, 0, 5)
    if halo:  # borrow from the next tile, which is several times faster than a gather
        x = jnp.concatenate([x[:, :, :-1], x[:2, :, 1:]], 0)
        x = jnp.concatenate([x[:, :, :, :-1], x[:, :2, :, 1:]], 1)
    return x


def transform(matrix: np.ndarray, x: Float[Array, "... c"]) -> Float[Array, "points rest c"]:
    """Multiply by `matrix` along the leading axes, which hold the position in a tile."""
    return (matrix @ x.reshape(matrix.shape[1], -1)).reshape(len(matrix), -1, x.shape[-1])


def transform_kernel(kernel: Float[Array, "3 3 c d"], m: int) -> Float[Array, "points c d"]:
    """G g Gᵀ."""
    return transform(transforms(m)[1], kernel)


def restore_kernel(d_kernel: Float[Array, "points c d"], m: int) -> Float[Array, "3 3 c d"]:
    """The transpose of `transform_kernel`, for a gradient."""
    return transform(transforms(m)[1].T, d_kernel).reshape(3, 3, *d_kernel.shape[1:])


def convolve(x: Float[Array, "n h w c"], kernel: Float[Array, "points c d"]) -> Array:
    """Convolve with a transformed kernel."""
    m = tile_size(x)
    return _untile(transform(transforms(m)[2], tiles(x, m, 1)) @ kernel, m, x.shape)


def gradients(
    x: Float[Array, "n h w c"], d_y: Float[Array, "n h w d"], mirrored: Float[Array, "points d c"]
) -> tuple[Float[Array, "n h w c"], Float[Array, "points d c"]]:
    """The gradients for x and for `mirrored`, the transform of the flipped and transposed kernel.

    Σ y·d_y = Σ x·convolve(d_y, mirrored), so both come from one transform of d_y.
    """
    m = tile_size(x)
    a, _, bt = transforms(m)
    outputs, inputs = transform(bt, tiles(d_y, m, 1)), transform(a, tiles(x, m, 0))
    return _untile(outputs @ mirrored, m, x.shape), jnp.einsum("ptd,ptc->pdc", outputs, inputs)


def _untile(products: Float[Array, "points tiles d"], m: int, shape: tuple[int, ...]) -> Array:
    n, h, w, _ = shape
    y = transform(transforms(m)[0].T, products).reshape(m, m, -(-h // m), -(-w // m), n, -1)
    return y.transpose(4, 2, 0, 3, 1, 5).reshape(n, h + -h % m, w + -w % m, -1)[:, :h, :w]
