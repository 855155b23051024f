"""A neuron whose membrane potential oscillates, and so can keep time."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from snn_jax.core.neurons import Cell, Shape
from snn_jax.methods.neurons.base import Fire, Neuron

RANGES = {"tau_u": (5, 25), "tau_w": (60, 300), "a": (0, 120), "b": (0, 240)}


@dataclass(frozen=True)
class AdLIF(Neuron):
    """The adaptive LIF of Baronig et al. (Nature Communications 2025), in units of the threshold.

        u = α·u + (1 − α)·(I/θ − w)             α = exp(−1/τu)
        o = [u > 1]
        u = u·(1 − o)                           with no gradient through this reset
        w = β·w + (1 − β)·(a·u + b·o)           β = exp(−1/τw)

    It is stable because w follows the new potential. Each channel learns τu in 5 to 25 steps, τw in
    60 to 300, a in 0 to 120 and b in 0 to 240, so it has no use for `snn.leak`. Its rate does not
    follow a ReLU: train it from scratch.
    """

    variables = 2

    def parameters(self, key: Array, shape: Shape) -> dict[str, Array]:
        """The logit of each one's place in its range. They begin spread evenly over it."""
        places = jax.random.uniform(key, (len(RANGES), shape[-1]), minval=0.01, maxval=0.99)
        return dict(zip(RANGES, jax.scipy.special.logit(places), strict=True))

    def init(self, cell: Cell, shape: Shape) -> tuple[Array, Array]:
        return jnp.full(shape, cell.initial_potential, jnp.float32), jnp.zeros(shape)

    def step(self, cell: Cell, state: tuple, current: Array, fire: Fire) -> tuple[tuple, Array]:
        u, w = state
        tau_u, tau_w, a, b = (
            low + (high - low) * jax.nn.sigmoid(cell.parameters[name])
            for name, (low, high) in RANGES.items()
        )
        alpha, beta = jnp.exp(-1 / tau_u), jnp.exp(-1 / tau_w)
        u = alpha * u + (1 - alpha) * (current / cell.threshold - w)
        spikes = fire(u - 1)
        u = u * (1 - lax.stop_gradient(spikes))
        w = beta * w + (1 - beta) * (a * u + b * spikes)
        return (u, w), spikes
