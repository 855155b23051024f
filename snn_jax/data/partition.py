"""Decides which images are trained on, validated on and tested on.

The draws depend only on each image's place within its class, so data sorted by class and the same
data interleaved give the same images in the same order.
"""

import logging

import numpy as np

from snn_jax.data.options import LoadOptions
from snn_jax.data.source import LabelledImages, Source
from snn_jax.errors import InputError

logger = logging.getLogger(__name__)


def partition(source: Source, options: LoadOptions, seed: int) -> list[LabelledImages]:
    """Returns the training, validation and test images, none empty, each in a balanced order."""
    train = source.splits["train"]
    validation, test = source.splits.get("validation"), source.splits.get("test")
    if test is None:
        validation, test = None, validation
    if test is None:
        count = max(1, min(len(train) - 2, int(round(options.test_fraction * len(train), 6))))
        train, test = _hold_out(train, count, seed)
        logger.info(
            "No test split found, so made a stratified one of %d of the %d images, with seed %d.",
            *(len(test), len(train) + len(test), seed),
        )
    train = _draw(train, options.train_examples, seed)
    validation_examples = min(options.validation_examples, max(1, len(train) // 5))
    if validation is None:
        train, validation = _hold_out(train, validation_examples, seed)
    counts = (train, None), (validation, validation_examples), (test, options.test_examples)
    return [_draw(part, count, seed) for part, count in counts]


def check_targets(source: Source, asked: str | None, for_learning: bool) -> None:
    names, kind = source.class_names, source.splits["train"].target_kind
    if asked not in (None, kind):
        raise InputError(
            f"data.targets is {asked}, but the data holds {kind or 'none'}; leave it unset, or "
            "give arrays x and y."
        )
    if len(names) == 1:
        raise InputError(f"The data has only the class {names[0]!r}; give at least two classes.")
    if kind != "classes":
        return
    trained = source.splits["train"].labels
    for split, images in source.splits.items() if for_learning else ():
        unseen = np.setdiff1d(images.labels, trained)
        if np.isin(images.labels, unseen).all():
            raise InputError(
                f"The {split} split shares no class with the training split ({names[unseen[0]]!r} "
                f"against {names[trained.min()]!r}); name the classes alike in both."
            )
        if len(unseen):
            logger.warning(
                "%d class(es) of the %s split have no training images: %r, ...",
                *(len(unseen), split, names[unseen[0]]),
            )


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


def _draw(images: LabelledImages, count: int | None, seed: int) -> LabelledImages:
    return images.take(draw_evenly(images.labels, count, seed))


def _hold_out(
    images: LabelledImages, count: int, seed: int
) -> tuple[LabelledImages, LabelledImages]:
    if len(images) < 2:
        raise InputError(
            "Too few images to train, validate and test on different ones; "
            "add images, or raise data.train_examples."
        )
    kept, held = hold_out(images.labels, count, seed)
    return images.take(kept), images.take(held)
