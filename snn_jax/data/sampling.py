"""Seeded draws that respect classes.

They depend only on each image's place within its class, so data sorted by class and the same data
interleaved give the same images in the same order.
"""

import numpy as np


def draw_evenly(labels: np.ndarray, count: int | None, seed: int) -> np.ndarray:
    """Returns `count` indices into `labels` [N] (all, if None), taking from each class in turn."""
    indices, ranks, tie_breaks = _shuffle_within_classes(labels, seed)
    return indices[np.lexsort((tie_breaks, ranks))][:count]


def hold_out(labels: np.ndarray, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Divides the indices into `labels` [N] into N - `count` kept and `count` held out.

    Each class gives in proportion to its size, so that a rare class keeps most of its images.
    """
    indices, ranks, tie_breaks = _shuffle_within_classes(labels, seed)
    shares = (ranks + 0.5) / np.bincount(labels)[labels[indices]]
    order = indices[np.lexsort((tie_breaks, shares))]
    return order[count:], order[:count]


def _shuffle_within_classes(
    labels: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns indices [N], the random rank of each in its class, and its class's random rank."""
    rng = np.random.default_rng(seed)
    by_class = np.argsort(labels, kind="stable")
    sorted_labels = labels[by_class]
    indices = by_class[np.lexsort((rng.random(len(labels)), sorted_labels))]
    ranks = np.arange(len(labels)) - np.searchsorted(sorted_labels, sorted_labels)
    return indices, ranks, rng.permutation(labels.max() + 1)[sorted_labels]
