"""A fixed whitening layer in front of the first convolution, while the ANN trains.

Neighbouring pixels are so alike that a gradient step mostly changes a kernel's response to
brightness. Whitened patches give edges and colours an equal share (Jordan, "94% on CIFAR-10 in
3.29 Seconds on a Single GPU", 2024). With the covariance C of the patches under the kernel,

    kernel = (C + ε)^(−1/2) · trained kernel

The layer is linear, so it folds into the kernel, and the network that is stored has no more layers.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from jax import lax

from snn_jax.data import Split
from snn_jax.graph.editing import normalised_layers
from snn_jax.graph.network import Network
from snn_jax.graph.running import Weights

EPSILON = 1e-3  # as a share of a pixel's variance; it keeps faint noise from being amplified
MEASURED_PIXELS = 2**19
LARGEST_PATCH = 1024  # values; the matrix grows as their square


class Whitening(NamedTuple):
    """For each first kernel, by its path among the weights, a matrix [patch, patch]."""

    matrices: dict[tuple[str, ...], np.ndarray]

    def fold(self, weights: Weights) -> Weights:
        """The network's weights, from those that are trained."""
        if not self.matrices:
            return weights
        flat = flatten_dict(weights)
        for path, matrix in self.matrices.items():
            columns = flat[path].reshape(len(matrix), -1)
            product = jnp.matmul(matrix, columns, precision=lax.Precision.HIGHEST)
            flat[path] = product.reshape(flat[path].shape)
        return unflatten_dict(flat)

    def unfold(self, weights: Weights) -> Weights:
        """Undo `fold`."""
        inverses = {path: np.linalg.inv(matrix) for path, matrix in self.matrices.items()}
        return Whitening(inverses).fold(weights)


def measure_whitening(network: Network, train: Split) -> Whitening:
    """The whitening of the convolutions that read the input, from `train`'s first images."""
    height, width, channels = network.input_shape
    count = max(1, MEASURED_PIXELS // (height * width))
    pixels = network.scale(train.first(count))
    matrices = {}
    for place, path in normalised_layers(network.graph).items():
        node = network.graph.nodes[place]
        if node.kind != "Conv" or node.inputs[0] != 0:
            continue
        rows, columns, inputs, _ = network.graph.weights[*path, "kernel"]
        fits = rows <= height and columns <= width and rows * columns * inputs <= LARGEST_PATCH
        if fits and inputs == channels:
            matrices[*path, "kernel"] = zca(_patches(pixels, rows, columns))
    return Whitening(matrices)


def zca(samples: np.ndarray) -> np.ndarray:
    """(C + ε)^(−1/2), [d, d], for the covariance C of samples [n, d]."""
    centred = samples - samples.mean(0)
    variances, directions = np.linalg.eigh((centred.T @ centred / len(centred)).astype(float))
    floor = EPSILON * variances.mean() or 1.0
    return (directions / np.sqrt(variances.clip(0) + floor) @ directions.T).astype(np.float32)


def _patches(pixels: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """[patches, rows · columns · channels], in the order of a kernel's axes."""
    window = rows, columns, pixels.shape[-1]
    patches = np.lib.stride_tricks.sliding_window_view(pixels, window, axis=(1, 2, 3))
    return patches.reshape(-1, np.prod(window))
