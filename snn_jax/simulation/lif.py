"""The paper's neuron by itself, outside any network."""

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from snn_jax.core.neurons import LIF, Cell
from snn_jax.core.surrogates import STDB, Surrogate
from snn_jax.errors import InputError
from snn_jax.methods.neurons.zero_reset import ZeroReset
from snn_jax.simulation.options import RESET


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
    if drive.ndim == 0 or len(drive) == 0:
        raise InputError("Give `currents` with at least one step on axis 0.")
    if not callable(surrogate):
        raise InputError("`surrogate` must be a function, such as snn_jax.surrogates.stdb().")
    neuron = {"subtract": LIF(), "zero": ZeroReset()}[RESET.check("reset", reset)]
    cell = Cell(jnp.asarray(threshold, jnp.float32), jnp.asarray(leak, jnp.float32))
    batch_of_one = drive[:, None]
    rest = neuron.at_rest(cell, batch_of_one.shape[1:])
    _, spikes, _ = neuron.integrate(cell, rest, batch_of_one, surrogate)
    return spikes[:, 0]
