"""Verdicts on accuracy that allow for the size and the balance of a sample."""

import math
from typing import Any

import numpy as np
from scipy import special

SIGNIFICANT = 0.05  # a p-value
STANDARD_ERRORS = 2


def paired(first: np.ndarray, second: np.ndarray) -> dict[str, Any]:
    """Compare two networks by whether each got each example right, [N].

    Only the examples on which they differ tell them apart. With b of them right by the first alone
    and c by the second alone, the second's accuracy is higher by

        d = (c − b)/N   ±   √((b + c)/N − d²) / √N

    and the p-value is that of McNemar's exact test, two-sided.

    >>> round(paired(np.arange(100) < 90, np.arange(100) < 80)["p_value"], 4)
    0.002
    """
    only_first = int(np.sum(first & ~second))
    only_second = int(np.sum(second & ~first))
    differing, examples = only_first + only_second, len(first)
    difference = (only_second - only_first) / examples
    tail = special.bdtr(min(only_first, only_second), differing, 0.5) if differing else 1.0
    return {
        "only_first": only_first,
        "only_second": only_second,
        "difference": difference,
        "standard_error": math.sqrt((differing / examples - difference**2) / examples),
        "p_value": min(1.0, 2 * float(tail)),
    }


def balanced_accuracy(is_right: np.ndarray, labels: np.ndarray) -> float:
    """The mean of the accuracies on each class that `labels` has.

    >>> balanced_accuracy(np.array([True, True, True, False]), labels=np.array([0, 0, 0, 5]))
    0.5
    """
    return float(np.mean([is_right[labels == label].mean() for label in np.unique(labels)]))


def accuracy_in_words(is_right: np.ndarray, labels: np.ndarray) -> str:
    """With the balanced accuracy, where the classes' sizes make that another figure.

    >>> accuracy_in_words(np.array([True, True, True, False]), labels=np.array([0, 0, 0, 5]))
    '75.0% (50.0% on the mean class)'
    """
    overall, balanced = is_right.mean(), balanced_accuracy(is_right, labels)
    by_class = f" ({balanced:.1%} on the mean class)" if abs(overall - balanced) > 0.02 else ""
    return f"{overall:.1%}{by_class}"


def falls_short(first: np.ndarray, second: np.ndarray, labels: np.ndarray, share: float) -> bool:
    """Whether the second network keeps less than `share` of the first one's accuracy.

    That is on all examples, or on the mean class, and only if the examples tell the two apart.
    Each is given by whether it got each example right, [N].
    """
    comparison = paired(first, second)
    if comparison["difference"] >= 0 or comparison["p_value"] >= SIGNIFICANT:
        return False
    by_class = balanced_accuracy(second, labels) < share * balanced_accuracy(first, labels)
    return bool(by_class or second.mean() < share * first.mean())


def at_chance(answers: np.ndarray, labels: np.ndarray) -> str | None:
    """The figures, if these examples show that the `answers` are no better than guesses."""
    if (chance := guessing(answers, labels)) is None:
        return None
    accuracy = accuracy_in_words(answers == labels, labels)
    return f"of {len(labels):,} examples it gets {accuracy}, where guessing gives {chance:.1%}"


def guessing(answers: np.ndarray, labels: np.ndarray) -> float | None:
    """The balanced accuracy of guessing, if `answers` [N] are shown to be no better.

    A guess gives class k as often as `answers` do, q[k]. On the K classes of `labels`, with n[k]
    examples each, it scores

        mean(q)   ±   √Σ q[k]·(1 − q[k])/n[k] / K

    The answers must lie within two such standard errors above that. They must also be as far below
    a network that is halfway from there to perfect, which a small sample cannot show.
    """
    classes, sizes = np.unique(labels, return_counts=True)
    if len(classes) < 2:
        return None

    def margin(accuracies: Any) -> float:
        variances = accuracies * (1 - accuracies) / sizes
        return STANDARD_ERRORS * math.sqrt(variances.sum()) / len(classes)

    shares = np.array([np.mean(answers == label) for label in classes])
    chance, score = float(shares.mean()), balanced_accuracy(answers == labels, labels)
    halfway = (1 + chance) / 2
    return chance if score <= min(chance + margin(shares), halfway - margin(halfway)) else None
