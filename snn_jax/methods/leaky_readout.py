"""A readout that forgets, so that its answer can follow an input that changes.

    U[t] = λ·U[t−1] + I[t]

The logits are s·U[t] / Σ λ^k, over k < T. With λ = 1 that is the paper's s·U[t]/T, and with any λ a
constant current I ends at s·I.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from snn_jax.core.neurons import scan_neurons
from snn_jax.core.simulation import Block, State, Trial
from snn_jax.methods.variants import intercepted


def leaky_sums(start: Array, currents: Array, leak: ArrayLike) -> Array:
    """U after each of the `currents` [steps, ...].

    >>> leaky_sums(jnp.zeros(()), jnp.ones(3), leak=0.5).tolist()
    [1.0, 1.5, 1.75]
    """

    def step(potential: Array, current: Array) -> tuple[Array, Array]:
        potential = leak * potential + current
        return potential, potential

    return scan_neurons(step, start, currents)[1]


def with_leaky_readout(inner: Trial, leak: float) -> Trial:
    def advance(trial: Trial, state: State, steps: int) -> tuple[State, Block]:
        sums = []

        def at_readout(currents: Array) -> Array:
            sums.append(leaky_sums(state.readout, currents, leak))
            return currents

        after, block = inner.advance(intercepted(trial, steps, at_readout=at_readout), state, steps)
        (readouts,) = sums
        return after._replace(readout=readouts[-1]), block._replace(readouts=readouts)

    steps_kept = jnp.float32((1 - leak**inner.timesteps) / (1 - leak))
    logit_scale = inner.logit_scale * inner.timesteps / steps_kept
    return inner._replace(advance=advance, logit_scale=logit_scale)
