"""Decides which images are trained on, validated on and tested on."""

import logging

import numpy as np

from snn_jax.data.sampling import draw_evenly, hold_out
from snn_jax.data.source import LabelledImages, Source
from snn_jax.errors import InputError

logger = logging.getLogger(__name__)


def partition(
    source: Source,
    train_examples: int | None,
    test_examples: int | None,
    validation_examples: int,
    seed: int,
    test_fraction: float,
) -> tuple[LabelledImages, LabelledImages, LabelledImages]:
    """Returns the training, validation and test images, none empty, each in a balanced order."""
    train = source.splits["train"]
    validation, test = source.splits.get("validation"), source.splits.get("test")
    if test is None:
        validation, test = None, validation
    if test is None:
        count = max(1, min(len(train) - 2, int(round(test_fraction * len(train), 6))))
        train, test = _hold_out(train, count, seed)
        logger.warning(
            "No test split found, so made a stratified one of %d of the %d images, with seed %d.",
            *(len(test), len(train) + len(test), seed),
        )
    train = _draw(train, train_examples, seed)
    validation_examples = min(validation_examples, _a_fifth(train))
    if validation is None:
        train, validation = _hold_out(train, validation_examples, seed)
    return (
        _draw(train, None, seed),
        _draw(validation, validation_examples, seed),
        _draw(test, test_examples, seed),
    )


def check_classes(source: Source, for_learning: bool) -> None:
    names = source.class_names
    if not source.splits["train"].has_labels:
        return
    if len(names) < 2:
        raise InputError(f"The data has only the class {names[0]!r}; give at least two classes.")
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


def _a_fifth(images: LabelledImages) -> int:
    return max(1, len(images) // 5)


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
