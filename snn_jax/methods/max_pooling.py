"""Max pooling on spikes.

The maximum of one step's spikes would fire whenever any input does. So each input keeps its running
total, and the pool passes on the change in its window's largest:

    y[t] = max Σ_{s ≤ t} x[s] − max Σ_{s < t} x[s]

Spikes in give spikes out, and their count is exactly the largest of the inputs' counts.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from snn_jax.core.simulation import Block, State, Trial, fold, unfold
from snn_jax.graph.nodes import Graph
from snn_jax.methods.differential import running_sums


class Pool(NamedTuple):
    total: Array  # of each input, [batch, ...]
    spike_count: Array  # of each output


def max_pool(pool: Pool, x: Array, maximum: Callable[[Array], Array]) -> tuple[Pool, Array]:
    """Advance a pool by x [steps, batch, ...]. `maximum` takes the windows' maxima of maps."""
    totals = jnp.concatenate([pool.total[None], running_sums(pool.total, x)])
    largest = unfold(maximum(fold(totals)), *totals.shape[:2])
    y = jnp.diff(largest, axis=0)
    return Pool(totals[-1], pool.spike_count + jnp.count_nonzero(y, axis=0)), y


def with_max_pools(inner: Trial, graph: Graph, places: Sequence[int], precision: str) -> Trial:
    """The pools at these `places` keep count. A block has their outputs as `extra["pooled"]`.

    It hands them to the graph's own `apply`, so no other variant may be put around this one.
    """
    batch = len(inner.rest.readout)

    def advance(trial: Trial, state: State, steps: int) -> tuple[State, Block]:
        pools, outputs = dict(state.extra["pools"]), {}

        def run_pool(place: int, rows: Array) -> Array:
            maximum: Any = partial(graph.nodes[place].layer.apply, {})
            arriving = unfold(rows, steps, batch)
            pools[place], outputs[place] = max_pool(pools[place], arriving, maximum)
            return fold(outputs[place]).astype(precision)

        graph_apply: Any = trial.apply
        apply = partial(graph_apply, instead={place: partial(run_pool, place) for place in places})
        state, block = inner.advance(trial._replace(apply=apply), state, steps)
        state = state._replace(extra=state.extra | {"pools": pools})
        return state, block._replace(extra=block.extra | {"pooled": list(outputs.values())})

    def empty(place: int) -> Pool:
        node = graph.nodes[place]
        arriving = graph.nodes[node.inputs[0]]
        return Pool(jnp.zeros((batch, *arriving.shape)), jnp.zeros((batch, *node.shape)))

    pools = {place: empty(place) for place in places}
    rest = inner.rest._replace(extra=inner.rest.extra | {"pools": pools})
    return inner._replace(advance=advance, rest=rest)


def pool_spikes(state: State) -> tuple[Array, ...]:
    """How often each pool that keeps count has fired, [batch, ...]."""
    return tuple(pool.spike_count for pool in state.extra.get("pools", {}).values())
