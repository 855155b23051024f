"""The paper's neuron by itself, outside any network."""

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from snn_jax.core.surrogates import STDB, Surrogate
from snn_jax.errors import InputError
from snn_jax.fast import bits
from snn_jax.kinds import MAX_TIMESTEPS
from snn_jax.methods.neurons.binary import RESET, Binary
from snn_jax.spiking.state import Cell, LayerState, before_first_spike


def lif(
    currents: Float[ArrayLike, "T *neurons"],
    threshold: ArrayLike = 1.0,
    leak: ArrayLike = 1.0,
    surrogate: Surrogate = STDB,
    reset: str = "subtract",
) -> Float[Array, "T *neurons"]:
    """Leaky integrate-and-fire neurons that start at rest (the paper's Eq. 2 and 3).

        u[t] = λ·u[t−1] + I[t] − v·o[t−1]
        o[t] = [u[t] > v]

    The spikes are differentiable in the currents, the threshold and the leak.

    Args:
        currents: The input currents I, [T, ...].
        threshold: The threshold v, one value or one per neuron.
        leak: The leak λ, one value or one per neuron; 1 is no leak.
        surrogate: What stands in for ∂o/∂z, with z = u/v − 1.
        reset: `subtract` takes the threshold off. `zero` is u[t] = λ·u[t−1]·(1 − o[t−1]) + I[t].

    Returns:
        The spikes o, [T, ...].

    Examples:
        >>> snn_jax.lif(jnp.full(6, 0.375), threshold=1.0).tolist()
        [0.0, 0.0, 1.0, 0.0, 0.0, 1.0]
    """
    drive = jnp.asarray(currents, jnp.float32)
    steps = len(drive) if drive.ndim else 0
    shape = drive.shape[1:]
    if not 1 <= steps <= MAX_TIMESTEPS:
        raise InputError(f"currents must have 1 to {MAX_TIMESTEPS} steps on axis 0, not {steps}.")
    if not callable(surrogate):
        raise InputError("`surrogate` must be a function, such as snn_jax.surrogates.stdb().")
    neuron = Binary(RESET.check("reset", reset))
    cell = Cell(
        threshold=jnp.broadcast_to(jnp.asarray(threshold, jnp.float32), shape),
        leak=jnp.broadcast_to(jnp.asarray(leak, jnp.float32), shape),
    )
    blocks, block_length = bits.split_steps(steps)
    drive = jnp.pad(drive, [(0, blocks * block_length - steps)] + [(0, 0)] * len(shape))

    def advance(state: LayerState, block: Array) -> tuple[LayerState, Array]:
        return neuron.integrate(cell, state, block, jnp.array(block_length), surrogate, gate=False)

    at_rest = before_first_spike(neuron.init(cell, shape), shape)
    _, spikes = lax.scan(advance, at_rest, drive.reshape(blocks, block_length, *shape))
    return spikes.reshape(blocks * block_length, *shape)[:steps]
