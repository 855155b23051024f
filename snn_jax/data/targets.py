"""What is to be learned: a class or some values, for each example or for each of its steps."""

import numpy as np
from numpy.typing import ArrayLike

from snn_jax.errors import InputError
from snn_jax.kinds import choice

BY_STEP = ("classes_by_step", "values_by_step")
TARGETS = choice(("classes", "values", *BY_STEP))
NO_CLASS = -1
_FEW_CLASSES = 10  # So few whole numbers are classes, however seldom each occurs.


def kind_of(
    y: ArrayLike,
    frames: int | None,
    asked: str | None = None,
    lengths: np.ndarray | None = None,
    name: str = "The label array",
) -> str:
    """Which of `TARGETS` y [N, ...] holds: the kind that is `asked` for, or the one that fits.

    The examples have this many `frames`, or None. Steps past their `lengths` [N] are padding.

    >>> kind_of([2, 0, 1], None), kind_of([0.5, 2.0], None), kind_of([[0, 1, 1], [2, 2, -1]], 3)
    ('classes', 'values', 'classes_by_step')
    """
    y = np.asarray(y)
    if y.dtype.kind not in "buifSU" or y.ndim == 0 or y.size == 0:
        raise InputError(f"{name} holds no classes and no values; give numbers or strings.")
    has_steps = y.ndim in (2, 3) and y.shape[1] == frames
    if asked in BY_STEP and not has_steps:
        steps = f"{frames} frames" if frames else "no frames in an array"
        raise InputError(
            f"{name} has shape {y.shape}, and the examples have {steps}; for {asked} give "
            "sequences [example, time, channel], and y as [example, time] or [example, time, K]."
        )
    if asked:
        return TARGETS.check("data.targets", asked)
    if y.size == len(y) or (y.ndim == 2 and _is_one_hot(y)) or not has_steps:
        kinds = _kinds_by_example(y, frames, name)
    else:
        kinds = _kinds_by_step(y, lengths)
    if len(kinds) > 1:
        raise InputError(
            f"{name} could be read in two ways; set data.targets={kinds[0]} or "
            f"data.targets={kinds[1]}."
        )
    return kinds[0]


def class_names_of(labels: np.ndarray, name: str) -> list[str]:
    """Turns labels [N], [N, 1] or one-hot [N, K] into the class name of each example."""
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim == 2 and _is_one_hot(labels):
        labels = labels.argmax(axis=1)
    if labels.ndim != 1:
        raise InputError(
            f"{name} has shape {labels.shape} and is not one-hot; give one class per image."
        )
    if labels.dtype.kind == "S":
        return [label.decode(errors="backslashreplace") for label in labels.tolist()]
    if labels.dtype.kind == "U":
        return labels.tolist()
    if not are_whole(labels):
        raise InputError(f"{name} holds NaNs or fractions; give whole numbers or strings.")
    return [str(int(label)) for label in labels.tolist()]


def classes_by_step(y: np.ndarray, lengths: np.ndarray, name: str) -> tuple[list[str], np.ndarray]:
    """The names in y [N, F] or one-hot [N, F, K], and each step's place among them, or −1."""
    steps = y.reshape(*y.shape[:2], -1)
    has_class = is_within(lengths, y.shape[1])
    if y.dtype.kind in "SU":
        has_class &= ~np.isin(steps[..., 0].astype(str), ("", str(NO_CLASS)))
    else:
        has_class &= ~(np.isnan(steps) | (steps == NO_CLASS)).all(-1)
    if steps.shape[-1] > 1:
        has_class &= (steps != 0).any(-1)
    if not has_class.any():
        raise InputError(f"{name} gives no step a class; give some.")
    distinct, found = np.unique(steps[has_class], axis=0, return_inverse=True)
    places = np.full(has_class.shape, NO_CLASS, np.int32)
    places[has_class] = found.ravel()
    return class_names_of(distinct, name), places


def as_values(y: np.ndarray, lengths: np.ndarray | None, name: str) -> np.ndarray:
    """float32 [N, K], or with `lengths` [N, F, K], where NaN marks a step with no target."""
    axes = 1 if lengths is None else 2
    if y.dtype.kind not in "buif" or y.ndim > axes + 1:
        raise InputError(
            f"{name} holds {y.dtype} of shape {y.shape}; give numbers as [example, outputs], "
            "or for each frame of a sequence as [example, time, outputs]."
        )
    values = y.reshape(*y.shape[:axes], -1).astype(np.float64)
    if lengths is not None:
        values = padded_targets(values, lengths, y.shape[1])
    given = values if lengths is None else values[~np.isnan(values)]
    if given.size == 0 or not np.abs(given).max() <= np.finfo(np.float32).max:
        raise InputError(f"{name} holds NaN or infinite values; mend or remove those examples.")
    return values.astype(np.float32)


def padded_targets(targets: np.ndarray, lengths: np.ndarray, frames: int) -> np.ndarray:
    """Targets by step as [N, frames, ...], with none past each example's length."""
    none = np.nan if targets.dtype.kind == "f" else NO_CLASS
    padded = np.full((len(targets), frames, *targets.shape[2:]), none, targets.dtype)
    padded[is_within(lengths, frames)] = targets[is_within(lengths, targets.shape[1])]
    return padded


def measure_targets(targets: np.ndarray) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The mean and the standard deviation of each output of [..., K], without its NaNs."""
    outputs = [x[~np.isnan(x)] for x in targets.reshape(-1, targets.shape[-1]).T.astype(float)]
    if min(map(len, outputs)) == 0:
        raise InputError("An output has no target in the training split; give some, or remove it.")
    return tuple(float(x.mean()) for x in outputs), tuple(float(x.std()) or 1.0 for x in outputs)


def is_within(lengths: np.ndarray, frames: int) -> np.ndarray:
    """[N, frames]: whether each step is its example's own, and not padding."""
    return np.arange(frames) < lengths[:, None]


def are_whole(numbers: np.ndarray) -> bool:
    if numbers.dtype.kind not in "buif":
        return False
    return bool(np.isfinite(numbers).all() and not (numbers % 1).any())


def _kinds_by_example(y: np.ndarray, frames: int | None, name: str) -> tuple[str, ...]:
    if y.dtype.kind in "SU" or _is_one_hot(y):
        return ("classes",)
    if not are_whole(y):
        return ("values",)
    if y.size == len(y):
        return ("classes",) if _look_like_classes(y) else ("values", "classes")
    if frames or np.isin(y, (0, 1)).all():
        per_step = f", or one for each of the {frames} frames" if frames else ""
        raise InputError(
            f"{name} has shape {y.shape} and is not one-hot; give one class per example{per_step}. "
            "To learn these numbers, set data.targets=values."
        )
    return ("values",)


def _kinds_by_step(y: np.ndarray, lengths: np.ndarray | None) -> tuple[str, ...]:
    if y.dtype.kind in "SU":
        return ("classes_by_step",)
    steps = y.reshape(*y.shape[:2], -1)
    steps = np.concatenate(steps) if lengths is None else steps[is_within(lengths, y.shape[1])]
    given = steps[~np.isnan(steps).all(-1)]
    if not are_whole(given):
        could_be_outputs = y.ndim == 2 and given.size == y.size
        return ("values_by_step", "values") if could_be_outputs else ("values_by_step",)
    if y.ndim == 2 and np.all(given >= NO_CLASS) and _look_like_classes(given[given >= 0]):
        return ("classes_by_step",)
    if given.shape[1] == 1 or _is_one_hot(given[(given > 0).any(-1)]):
        return BY_STEP
    return ("values_by_step",)


def _is_one_hot(y: np.ndarray) -> bool:
    return y.ndim == 2 and are_whole(y) and bool(y.min(initial=0) == 0 and (y.sum(1) == 1).all())


def _look_like_classes(numbers: np.ndarray) -> bool:
    """Classes recur, or are numbered in a row, as a few-shot set's are. Measurements do neither."""
    distinct, counts = np.unique(numbers, return_counts=True)
    if len(distinct) <= _FEW_CLASSES:
        return True
    are_in_a_row = distinct[0] >= NO_CLASS and distinct[-1] <= 1.1 * len(distinct)
    return bool(are_in_a_row or np.mean(counts == 1) < 0.1)
