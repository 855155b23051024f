"""Settling: the layers begin one after another, and the readout last.

A layer's first spikes are a poor estimate of its rates, and the next layer would keep their error.
"""

import jax.numpy as jnp
from jax import Array

from snn_jax.core.simulation import Block, State, Trial
from snn_jax.methods.variants import Activate, intercepted


def first_step(layer: int, layers: int, settling: int) -> int:
    """When a layer begins to take in its current. The readout counts as the layer after the last.

    >>> [first_step(layer, layers=4, settling=6) for layer in range(5)]
    [0, 1, 3, 4, 6]
    """
    return settling * layer // layers


def with_settling(inner: Trial, settling: int) -> Trial:
    def advance(trial: Trial, state: State, steps: int) -> tuple[State, Block]:
        def from_step(start: int, currents: Array) -> Array:
            if start == 0:
                return currents
            has_begun = state.time + jnp.arange(steps) >= start
            return jnp.where(jnp.expand_dims(has_begun, range(1, currents.ndim)), currents, 0.0)

        def at_layer(layer: int, currents: Array, activate: Activate) -> Array:
            return activate(from_step(first_step(layer, len(trial.layers), settling), currents))

        def at_readout(currents: Array) -> Array:
            return from_step(settling, currents)

        return inner.advance(intercepted(trial, steps, at_layer, at_readout), state, steps)

    return inner._replace(advance=advance)
