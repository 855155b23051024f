"""Max pooling on spikes.

The maximum of one step's spikes would fire whenever any input does. So each input keeps its running
total, and the pool passes on the change in its window's largest:

    y[t] = max Σ_{s ≤ t} x[s] − max Σ_{s < t} x[s]

Spikes in give spikes out, and their count is exactly the largest of the inputs' counts.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from snn_jax.methods.differential import running_sums


class State(NamedTuple):
    total: Float[Array, "batch ..."]  # of each input
    spike_count: Float[Array, "batch ..."]  # of each output


def max_pool(
    state: State, x: Float[Array, "block batch ..."], maximum: Callable[[Array], Array]
) -> tuple[State, Float[Array, "block batch ..."]]:
    """Advance a pool by one block. `maximum` takes the windows' maxima of maps [rows, ...]."""
    totals = jnp.concatenate([state.total[None], running_sums(state.total, x)])
    largest = maximum(totals.reshape(-1, *x.shape[2:]))
    y = jnp.diff(largest.reshape(len(totals), *state.spike_count.shape), axis=0)
    return State(totals[-1], state.spike_count + (y != 0).sum(0)), y
