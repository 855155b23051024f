"""What the variants of the core's `advance` share: a way to step in at each layer."""

import itertools
from collections.abc import Callable
from typing import Any

from jax import Array

from snn_jax.core.simulation import Trial, fold, unfold

Activate = Callable[[Array], Array]


def intercepted(
    trial: Trial,
    steps: int,
    at_layer: Callable[[int, Array, Activate], Array] = lambda _, x, activate: activate(x),
    at_readout: Activate = lambda currents: currents,
) -> Trial:
    """The trial for one block of steps, with two functions on currents [steps, batch, ...].

    `at_layer(number, currents, activate)` gives a layer's output in place of `activate(currents)`,
    and the readout sums what `at_readout(currents)` gives.
    """
    batch = len(trial.rest.readout)

    def apply(weights: Any, x: Array, activate: Activate) -> Array:
        numbers = itertools.count()

        def by_step(currents: Array) -> Array:
            return unfold(activate(fold(currents)), steps, batch)

        def step_in(rows: Array) -> Array:
            return fold(at_layer(next(numbers), unfold(rows, steps, batch), by_step))

        return fold(at_readout(unfold(trial.apply(weights, x, step_in), steps, batch)))

    return trial._replace(apply=apply)
