"""Truncated backpropagation through time, whose memory does not grow with T.

There is a loss after each window of steps, and at T. State crosses a window's end, and the gradient
does not.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from snn_jax.core.simulation import State, Trial, output_of, run, scan
from snn_jax.core.training import Loss


def add_windows(
    trial_of: Callable[[Any], Trial],
    parameters: Any,
    targets: Array,
    criterion: Loss,
    window: int,
    ends: Array,
    totals: tuple[Array, Any],
) -> tuple[Array, Any]:
    """Add each window's summed loss, and its gradient in `parameters`, to `totals`.

    The loss always sees T rows of logits, of which those still to come repeat the latest. Of
    targets by step, [batch, T, ...], it sees only the window's. An example has no loss in the
    windows after its step in `ends`.
    """

    def window_loss(parameters: Any, state: State, readouts: Array, steps: int) -> tuple:
        trial, start = trial_of(parameters), state.time
        # The first potentials may depend on what is learned, so the first window makes them anew.
        state = jax.tree.map(partial(jnp.where, start == 0), trial.rest, state)
        this_window = trial._replace(rest=state, timesteps=steps)
        state, new_readouts = run(this_window, observe=lambda block: block.readouts)
        since_start = jnp.arange(trial.timesteps) - start
        latest = new_readouts[jnp.clip(since_start, 0, steps - 1)]
        readouts = jnp.where((since_start < 0)[:, None, None], readouts, latest)
        wanted = targets
        if targets.ndim > 2:
            in_window = (since_start >= 0) & (since_start < steps)
            wanted = jnp.where(in_window[None, :, None], targets, jnp.nan)
        losses = criterion(output_of(trial, state, readouts), wanted)
        return losses.sum(where=start < ends), (state, readouts)

    def add_window(carry: tuple, steps: int) -> tuple[tuple, None]:
        state, readouts, totals = carry
        differentiated = jax.value_and_grad(window_loss, has_aux=True)
        (loss, (state, readouts)), gradient = differentiated(parameters, state, readouts, steps)
        return (state, readouts, jax.tree.map(jnp.add, totals, (loss, gradient))), None

    trial = trial_of(parameters)
    readouts = jnp.zeros((trial.timesteps, *trial.rest.readout.shape))
    (_, _, totals), _ = scan(add_window, (trial.rest, readouts, totals), trial.timesteps, window)
    return totals
