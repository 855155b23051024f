"""What the counts of operations share, under either code."""

from typing import Any, NamedTuple

import numpy as np

from snn_jax.graph.nodes import Graph

Counts = Any  # a Counter of operations by kind, whose counts are means over images


class Zeros(NamedTuple):
    """What the effective count leaves out: every product with a zero on either side."""

    fan_outs: dict[int, Any]  # by a layer's place: the non-zero weights that each input reaches
    nonzero: dict[int, np.ndarray]  # by a node's place: how often each of its values is not zero


def add(totals: Counts, kind: str, count: float, effective: float | None) -> None:
    totals[kind] += count
    if effective is not None:
        totals[f"effective_{kind}"] += effective


def owners(graph: Graph) -> list[int]:
    """For each node, the first layer of neurons that it feeds. The readout comes after the last."""
    found = [len(graph.neurons)] * len(graph.nodes)
    for i, node in reversed(list(enumerate(graph.nodes))):
        found[i] = graph.neurons.index(i) if node.kind == "neurons" else found[i]
        for j in node.inputs:
            found[j] = min(found[j], found[i])
    return found
