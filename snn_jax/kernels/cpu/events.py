"""A matrix product that visits only the nonzero entries of one factor: the spikes.

    (xᵀ·table)[m] = Σ x[k, m]·table[k]   over the k with x[k, m] ≠ 0, the events of output m

XLA has no such product, but it fuses a sum of a few gathered rows into one fast loop. So the
outputs are sorted by their number of events, and each group of them takes its events in rounds.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

SPAN = 512  # rows of the table in use at once, so that they stay in the cache
GROUP = 96  # outputs at once: enough to occupy the cores, few enough to have similar counts
ROUND = 8  # events of each output at once: as many as a core has registers for


class Events(NamedTuple):
    """A span of x, then a row of zeros, where an output stays once it has run out of events."""

    values: Float[Array, "span+1 m"]
    following: Int[Array, "span+1 m"]  # each output's first event from this row on, or else `span`
    counts: Int[Array, " m"]
    first: Int[Array, ""]  # the row of x, and of the table, where the span begins


def product(x: Float[Array, "k m"], table: Float[Array, "k n"]) -> Float[Array, "m n"]:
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
