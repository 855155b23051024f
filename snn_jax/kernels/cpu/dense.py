"""A dense layer and its gradients, from the spikes alone wherever they are few enough."""

import os

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from snn_jax.kernels.cpu import events, widen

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
    return lax.cond(nonzeros < density * x.size, events.product, _plain, x, table)


# For second derivatives: a zero in x adds nothing to the product, yet has a derivative.
_product.defjvps(
    lambda d_x, y, x, table, _: d_x.T @ table, lambda d_table, y, x, table, _: x.T @ d_table, None
)


def _break_even_density(rows: int) -> float:
    """The share of nonzeros at which events take as long as a plain product, fitted on two cores.

    A round of events is too short to occupy more cores, where a plain product uses them all.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return 1 / (EVENT_COST * max(2, cores or 1)) - SPAN_COST / min(rows, events.SPAN)


def _plain(x: Float[Array, "k m"], table: Float[Array, "k n"]) -> Float[Array, "m n"]:
    # Rows that are a multiple of 2048 floats apart compete for the same lines of the cache, which
    # halves the speed of a large product.
    spare = 16 if table.shape[1] % 2048 == 0 and min(x.shape) >= 128 else 0
    return (x.T @ jnp.pad(table, ((0, 0), (0, spare))))[:, : table.shape[1]]
