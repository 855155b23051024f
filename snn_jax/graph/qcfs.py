"""QCFS (quantisation, clip, floor, shift): the activation that L steps of IF neurons compute.

After Bu et al., "Optimal ANN-SNN Conversion for High-accuracy and Ultra-low-latency Spiking Neural
Networks", ICLR 2022.
"""

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float


def qcfs(z: Float[Array, "*shape"], threshold: ArrayLike, levels: ArrayLike) -> Array:
    """θ·clip(round(z·L/θ), 0, L)/L: θ times the rate of a neuron from θ/2 under current z.

    Halves round down, since a neuron fires only above θ. The gradient passes straight through the
    rounding, and with L = 0 there is none.

    >>> qcfs(jnp.array([-1, 0.25, 0.3, 1.1, 3]), threshold=2.0, levels=4).tolist()
    [0.0, 0.0, 0.5, 1.0, 2.0]
    """
    rate = jnp.clip(z / threshold, 0, 1)
    rounded = jnp.where(
        levels, jnp.abs(jnp.ceil(rate * levels - 0.5)) / jnp.maximum(levels, 1), rate
    )
    return (lax.stop_gradient(rounded) + (rate - lax.stop_gradient(rate))) * threshold
