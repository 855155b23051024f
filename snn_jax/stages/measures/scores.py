"""How near a network's outputs are to its targets, of any kind."""

from typing import Any

import numpy as np

from snn_jax.data import Split
from snn_jax.data.targets import NO_CLASS


def figures(split: Split, outputs: np.ndarray) -> dict[str, Any]:
    """For results.json. `outputs` are [N, ...], or by step [N, F, K], in the targets' units."""
    kind, targets = split.target_kind, split.targets
    if targets is None:
        return {"accuracy": float(np.mean(outputs.argmax(-1) == split.labels))}
    if kind == "classes_by_step":
        return of_classes_by_step(outputs.argmax(-1), targets)
    is_map = kind == "values" and targets.ndim > 2  # All of a map's values count as one output.
    columns = 1 if is_map else targets.shape[-1]
    return of_values(outputs.reshape(-1, columns), targets.reshape(-1, columns))


def of_classes_by_step(answers: np.ndarray, targets: np.ndarray) -> dict[str, Any]:
    """The accuracy p over the steps that have a class, in all and up to each step. Both are [N, F].

    An example's steps are not independent. So with r of its n steps right, the standard error is
    taken over the examples:

        √Σ (r − p·n)² / Σ n
    """
    right, counted = answers == targets, targets != NO_CLASS
    by_step = right.sum(0).cumsum() / np.maximum(counted.sum(0).cumsum(), 1)
    spread = np.linalg.norm(right.sum(1) - by_step[-1] * counted.sum(1))
    return {
        "accuracy": float(by_step[-1]),
        "standard_error": float(spread / max(counted.sum(), 1)),
        "accuracy_by_step": by_step.tolist(),
    }


def of_values(outputs: np.ndarray, targets: np.ndarray) -> dict[str, Any]:
    """Both are [rows, K], and a target of NaN counts for nothing.

        r2           = the mean over the K outputs of 1 − Σ (output − y)² / Σ (y − ȳ)²
        target_error = ‖outputs − y‖ / ‖y‖

    An output whose targets are all the same has an R² of 0.

    >>> of_values(np.array([[0.0], [3.0], [9.0]]), np.array([[0.0], [4.0], [np.nan]]))
    {'accuracy': None, 'r2': 0.875, 'target_error': 0.25}
    """
    y = np.ma.masked_invalid(targets.astype(float))
    errors = np.square(y - outputs).sum(0)
    r2 = 1 - errors / np.square(y.anom(0)).sum(0)
    relative = np.sqrt(np.ma.filled(errors, 0).sum() / (np.square(y.filled(0)).sum() or 1))
    return {"accuracy": None, "r2": float(r2.filled(0).mean()), "target_error": float(relative)}


def score(figures: dict[str, Any]) -> float:
    """What validation goes by."""
    return figures.get("r2", figures["accuracy"])


def score_name(kind: str | None) -> str:
    return "r2" if kind in ("values", "values_by_step") else "accuracy"
