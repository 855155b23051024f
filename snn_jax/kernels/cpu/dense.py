"""A dense layer and its gradients, from the spikes alone wherever they are few enough.

    (xᵀ·table)[m] = Σ x[k, m]·table[k]   over the k with x[k, m] ≠ 0, the events of output m

XLA has no such product, but it fuses a sum of a few gathered rows into one fast loop. So the
outputs are sorted by their number of events, and each group of them takes its events in rounds.
"""

import os
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from snn_jax.kernels.cpu import widen

SPAN = 512  # rows of the table in use at once, so that they stay in the cache
GROUP = 96  # outputs at once: enough to occupy the cores, few enough to have similar counts
ROUND = 8  # events of each output at once: as many as a core has registers for
NARROWEST = 1024  # columns; with fewer, finding an event takes longer than adding its row
EVENT_COST = 2  # an event takes as long as this many terms of a plain product, for each core
SPAN_COST = 20  # events that take as long as moving an output's sums into and out of a span


def multiply(x: Float[Array, "n c"], kernel: Float[Array, "c d"]) -> Float[Array, "n d"]:
    x, kernel = widen(x, kernel)
    return _product(x.T, kernel, jnp.count_nonzero(x))  # counted in xᵀ, they would take far longer


def gradients(x: Array, kernel: Array, d_y: Array) -> tuple[Array, Array]:
    """The gradients of `multiply` for x and for the kernel."""
    precision = x.dtype
    x, kernel, d_y = widen(x, kernel, d_y)
    # The barriers keep XLA from making this d_y·kernelᵀ again, which is up to five times slower.
    d_x = lax.optimization_barrier(kernel @ lax.optimization_barrier(d_y.T)).T
    return d_x.astype(precision), _product(x, d_y, jnp.count_nonzero(x))


@jax.custom_jvp
def _product(x: Float[Array, "k m"], table: Float[Array, "k n"], nonzeros: Array) -> Array:
    """xᵀ·table, whichever way is faster for an x with so many nonzeros."""
    density = _break_even_density(len(x))
    if table.shape[1] < NARROWEST or density <= 0:
        return _plain(x, table)
    return lax.cond(nonzeros < density * x.size, from_events, _plain, x, table)


# For second derivatives: a zero in x adds nothing to the product, yet has a derivative.
_product.defjvps(
    lambda d_x, y, x, table, _: d_x.T @ table, lambda d_table, y, x, table, _: x.T @ d_table, None
)


def _break_even_density(rows: int) -> float:
    """The share of nonzeros at which events take as long as a plain product, fitted on two cores.

    A round of events is too short to occupy more cores, where a plain product uses them all.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return 1 / (EVENT_COST * max(2, cores or 1)) - SPAN_COST / min(rows, SPAN)


def _plain(x: Float[Array, "k m"], table: Float[Array, "k n"]) -> Float[Array, "m n"]:
    # Rows that are a multiple of 2048 floats apart compete for the same lines of the cache, which
    # halves the speed of a large product.
    spare = 16 if table.shape[1] % 2048 == 0 and min(x.shape) >= 128 else 0
    return (x.T @ jnp.pad(table, ((0, 0), (0, spare))))[:, : table.shape[1]]


class Events(NamedTuple):
    """A span of x, then a row of zeros, where an output stays once it has run out of events."""

    values: Float[Array, "span+1 m"]
    following: Int[Array, "span+1 m"]  # each output's first event from this row on, or else `span`
    counts: Int[Array, " m"]
    first: Int[Array, ""]  # the row of x, and of the table, where the span begins


def from_events(x: Float[Array, "k m"], table: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """xᵀ·table, in a time that grows with the nonzero entries of x."""
    k, m = x.shape
    span, group = _equal_parts(k, SPAN), _equal_parts(m, GROUP)
    x = jnp.pad(x, ((0, -k % span), (0, 0)))

    def add_span(y: Array, first: Array) -> tuple[Array, None]:
        events = _find_events(x, first, span)

        def add_group(y: Array, members: Array) -> tuple[Array, None]:
            so_far = _rows(y, members) if k > span else jnp.zeros_like(y[:group])
            return _set_rows(y, members, _add_events(so_far, members, events, table)), None

        # To fill the first group, its first member repeats: each copy gets the same sum.
        order = jnp.pad(jnp.argsort(events.counts), (-m % group, 0), "edge")
        return lax.scan(add_group, y, order.reshape(-1, group))

    nothing = jnp.zeros((m, table.shape[1]), table.dtype)
    return lax.scan(add_span, nothing, jnp.arange(0, k, span))[0]


def _equal_parts(size: int, most: int) -> int:
    """The size of the fewest equal parts that cover `size`."""
    return -(-size // -(-size // most))


def _find_events(x: Float[Array, "k m"], first: Array, span: int) -> Events:
    def step(state: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, Array]:
        (counts, following), (k, values) = state, row
        following = jnp.where(values != 0, k, following)
        return (counts + (values != 0), following), following

    values = jnp.pad(lax.dynamic_slice_in_dim(x, first, span), ((0, 1), (0, 0)))
    none = jnp.zeros(x.shape[1], int), jnp.full(x.shape[1], span, jnp.int16)
    rows = jnp.arange(span + 1, dtype=jnp.int16), values
    (counts, _), following = lax.scan(step, none, rows, reverse=True)
    return Events(values, following, counts, first)


def _add_events(
    y: Float[Array, "group n"], members: Int[Array, " group"], events: Events, table: Array
) -> Float[Array, "group n"]:
    """Add each member's events to its row of y. One that has run out adds zeros."""

    def add_round(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (y, start), found = state, []
        for _event in range(ROUND):
            found.append(_entries(events.following, start, members).astype(int))
            start = jnp.minimum(found[-1] + 1, len(events.values) - 1)
        ks = jnp.stack(found)
        values = _entries(events.values, ks, members[None])
        ks = jnp.minimum(events.first + ks, len(table) - 1)
        # Without the barrier these look-ups would be repeated for every column of the table.
        ks, values = lax.optimization_barrier((ks, values))
        terms = [value[:, None] * _rows(table, k) for k, value in zip(ks, values, strict=True)]
        return reduce(lax.add, terms, y), start

    rounds = -(-events.counts[members].max() // ROUND)
    return lax.fori_loop(0, rounds, add_round, (y, jnp.zeros_like(members)))[0]


def _entries(matrix: Array, rows: Array, columns: Array) -> Array:
    """`matrix[rows, columns]`, which XLA would not fuse with the look-ups around it."""
    return _rows(matrix.ravel(), rows * matrix.shape[1] + columns)


def _rows(matrix: Array, rows: Array) -> Array:
    return matrix.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _set_rows(matrix: Array, rows: Array, values: Array) -> Array:
    """`matrix.at[rows].set(values)`, which XLA runs more slowly than this loop."""

    def set_row(matrix: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        return lax.dynamic_update_index_in_dim(matrix, *pair, 0, allow_negative_indices=False), None

    return lax.scan(set_row, matrix, (values, rows))[0]
