"""The two scales that a short T needs: of the thresholds, and of the logits."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from snn_jax.graph.snn import SNN

STRIDE = 0.8
SMALLEST = 0.1
CLEARLY_WORSE = 0.01  # in cross-entropy
# Bounds on the logits' standard deviation. Unbounded, a network at chance would get scale 0 and
# no gradient, and one without errors an infinite scale.
SPREAD = (0.5, 30.0)


class Calibration(NamedTuple):
    """A converted network, and what the search for its scale found."""

    snn: SNN
    scale: float
    unscaled: SNN
    figures: dict[str, float]  # for results.json
    warnings: list[str]


def fit_logit_scale(logits: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    """The log s that minimises the cross-entropy of s·logits [N, classes], and that minimum."""
    spread = float(logits.std(1).mean()) or 1.0

    def loss(log_scale: float) -> float:
        log_p = special.log_softmax(np.exp(log_scale) * logits.astype(np.float64), axis=1)
        return -log_p[np.arange(len(labels)), labels].mean()

    best = optimize.minimize_scalar(loss, bounds=np.log(SPREAD) - np.log(spread), method="bounded")
    return float(best.x), float(best.fun)


def search_scale(loss_at: Callable[[float], float], chance: float) -> float:
    """The threshold scale of least loss: walk down from 1 until it rises, then refine twice.

    High thresholds can leave a network at the `chance` loss, so a rise from there does not count.

    >>> search_scale(lambda scale: (scale - 0.45) ** 2, chance=1.0)
    0.458
    """
    losses: dict[float, float] = {}

    def best_with(*scales: float) -> float:
        for scale in (round(scale, 3) for scale in scales):
            if scale not in losses and scale <= 1:
                losses[scale] = loss_at(scale)
        return min(losses, key=losses.__getitem__)

    scale = 1.0
    while scale >= SMALLEST:
        best = best_with(scale)
        if losses[round(scale, 3)] - CLEARLY_WORSE > losses[best] < 0.9 * chance:
            break
        scale *= STRIDE
    for stride in (STRIDE**0.5, STRIDE**0.25):
        best = best_with(best * stride, best / stride)
    return best
