"""What the readers of whole arrays share: pixel and label forms, and the limit on their size."""

import dataclasses
import logging
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from snn_jax.data.channels import channels_last, flatten_alpha, has_alpha, match_channels
from snn_jax.data.levels import range_to_stretch, standard_levels, standard_white, stretch
from snn_jax.data.preprocessing import Preprocessing, array_pixels, check_signal_size, real_values
from snn_jax.data.source import LabelledImages, Reading, Recording, Source, source_from_names
from snn_jax.errors import InputError

logger = logging.getLogger(__name__)

MAX_ARRAY_BYTES = 4 * 2**30


def check_size(size: int, path: Path) -> None:
    """Refuses a file that would take `size` bytes of memory, if that is too many."""
    if size > MAX_ARRAY_BYTES:
        raise InputError(
            f"{path} unpacks to {size / 2**30:.1f} GiB, over the limit of "
            f"{MAX_ARRAY_BYTES / 2**30:g} GiB for arrays; save it as image folders, which stream."
        )


def source_from_arrays(
    splits: Mapping[str, tuple[np.ndarray, np.ndarray | None]], path: Path, reading: Reading
) -> Source:
    """Builds a source from each split's images and labels, as they were saved in `path`."""
    arrays = {split: splits[split][0] for split in reading.wanted(splits)}
    preprocessing, pixel_range = reading.preprocessing, None
    if preprocessing is None and not reading.frames and reading.values == "real":
        shape = real_values(arrays["train"][:1], _array_name("train", path)).shape[1:]
        preprocessing = Preprocessing(*shape, values="real")  # type: ignore[misc]
    if reading.has_time_axis:
        pixels = arrays
    elif preprocessing is None:
        pixels, pixel_range = _training_pixels(arrays, path, reading.stretch)
    else:
        pixels = {
            split: array_pixels(array, preprocessing, _array_name(split, path))
            for split, array in arrays.items()
        }
    if not reading.needs_labels and not all(_are_classes(splits[split][1]) for split in pixels):
        unlabelled = {
            split: _without_classes(images, splits[split][1], f"The {split} label array of {path}")
            for split, images in pixels.items()
        }
        if reading.has_time_axis:
            raise InputError(f"{path} lacks classes, which frames need; give one for each example.")
        return Source(unlabelled, (), pixel_range)
    named = {}
    for split, images in pixels.items():
        if (labels := splits[split][1]) is None:
            raise InputError(f"{path} has no {split} labels, which training needs; add them.")
        names = class_names_of(labels, f"The {split} label array of {path}")
        if len(names) != len(images):
            raise InputError(
                f"{path} has {len(images)} {split} images but {len(names)} labels; "
                "give one label per image, with images along the first axis."
            )
        read = _recordings(images, split, path) if reading.has_time_axis else images.__getitem__
        named[split] = names, read
    return dataclasses.replace(
        source_from_names(named), pixel_range=pixel_range, changes_in_time=reading.has_time_axis
    )


def _recordings(frames: np.ndarray, split: str, path: Path) -> Callable[[int], Recording]:
    return lambda index: Recording(f"Example {index} of the {split} array of {path}", frames[index])


def _training_pixels(
    arrays: Mapping[str, np.ndarray], path: Path, may_stretch: bool
) -> tuple[dict[str, np.ndarray], tuple[float, float] | None]:
    """Returns each split as uint8 [N, h, w, c], and the range that was stretched, if any.

    The training array decides the range, the channel axis and the channels for all splits.
    """
    name = _array_name("train", path)
    values = channels_last(arrays["train"], name)
    pixel_range = range_to_stretch(values, name) if may_stretch else None
    if pixel_range:
        logger.info("Scaling values from %g to %g to the levels 0 to 255.", *pixel_range)
    train = stretch(values, *pixel_range, name) if pixel_range else standard_levels(values, name)
    # Two channels in front are how events and sensors are saved, and not how pictures are.
    is_pair = values.shape[-1] == 2 and values.shape != arrays["train"].shape
    if not pixel_range and has_alpha(train) and not (is_pair and train[..., -1].min() < 255):
        logger.warning("%s has an alpha channel, and is laid over white.", name)
        train = flatten_alpha(train)

    white = standard_white(values, name)
    pixels = {"train": train}
    for split in (split for split in arrays if split != "train"):
        name = _array_name(split, path)
        other = channels_last(arrays[split], name, values.shape[1:])
        if pixel_range:
            levels = stretch(other, *pixel_range, name)
        else:
            levels = _levels(other, white if other.dtype.kind == values.dtype.kind else None, name)
        pixels[split] = match_channels(levels, train.shape[-1], name)
        check_signal_size(other.shape[1:3], train.shape[1:3], name)
    return pixels, pixel_range


def _levels(values: np.ndarray, training_white: float | None, name: str) -> np.ndarray:
    """Reads another split in the training data's range, unless it clearly has its own."""
    if training_white is None or values.dtype == np.uint8 or standard_white(values, name):
        return standard_levels(values, name)
    if training_white == 65535 and values.min() >= 0 and values.max() <= training_white:
        return (values >> 8).astype(np.uint8)
    return stretch(values, 0, training_white, name)


def _array_name(split: str, path: Path) -> str:
    return f"The {split} image array of {path}"


def _are_classes(labels: np.ndarray | None) -> bool:
    if labels is None:
        return False
    try:
        class_names_of(labels, "")
    except InputError:
        return False
    return True


def _without_classes(images: np.ndarray, targets: np.ndarray | None, name: str) -> LabelledImages:
    if targets is None:
        return LabelledImages.unlabelled(len(images), images.__getitem__)
    is_finite = targets.dtype.kind in "buif" and np.isfinite(targets).all()
    if not is_finite or targets.shape[:1] != (len(images),):
        raise InputError(
            f"{name} must hold a class or finite numbers for each of the {len(images)} examples; "
            "mend it, or leave it out."
        )
    if targets.dtype == np.uint8 and targets.ndim > 2 and targets.max() > 1:
        targets = targets / 255  # images, as the input is
    return LabelledImages.unlabelled(len(images), images.__getitem__, targets.astype(np.float32))


def class_names_of(labels: np.ndarray, name: str) -> list[str]:
    """Turns labels [N], [N, 1] or one-hot [N, K] into the class name of each image."""
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim == 2 and np.isin(labels, (0, 1)).all() and (labels.sum(axis=1) == 1).all():
        labels = labels.argmax(axis=1)
    if labels.ndim != 1:
        raise InputError(
            f"{name} has shape {labels.shape} and is not one-hot; give one class per image."
        )
    if labels.dtype.kind == "S":
        return [label.decode(errors="backslashreplace") for label in labels.tolist()]
    if labels.dtype.kind == "U":
        return labels.tolist()
    if labels.dtype.kind not in "buif" or not np.isfinite(labels).all() or (labels % 1).any():
        raise InputError(f"{name} holds NaNs or fractions; give whole numbers or strings.")
    return [str(int(label)) for label in labels.tolist()]
