"""What the readers of whole arrays share: pixel and label forms, and the limit on their size."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from snn_jax.data.frames import check_axes, lengths_of
from snn_jax.data.levels import extremes, standard_levels, stretch, white_of
from snn_jax.data.pixels import channels_last, match_channels
from snn_jax.data.preprocessing import Preprocessing, array_pixels, check_signal_size, real_values
from snn_jax.data.source import (
    LabelledImages,
    Listing,
    Reading,
    Recording,
    Source,
    source_from_listings,
)
from snn_jax.data.targets import are_whole, class_names_of
from snn_jax.errors import InputError

MAX_ARRAY_BYTES = 4 * 2**30

Arrays = Mapping[str, np.ndarray]  # by split


def check_size(size: int, path: Path) -> None:
    """Refuses a file that would take `size` bytes of memory, if that is too many."""
    if size > MAX_ARRAY_BYTES:
        raise InputError(
            f"{path} unpacks to {size / 2**30:.1f} GiB, over the limit of "
            f"{MAX_ARRAY_BYTES / 2**30:g} GiB for arrays; save it as image folders, which stream."
        )


def source_from_arrays(
    splits: Mapping[str, tuple[np.ndarray, np.ndarray | None]],
    path: Path,
    reading: Reading,
    lengths: Arrays | None = None,
) -> Source:
    """Builds a source from each split's x and y, as they were saved in `path`."""
    arrays = {split: splits[split][0] for split in reading.wanted(splits)}
    as_saved = _is_read_as_saved(arrays, path, reading)
    examples = _examples(arrays, path, reading, as_saved)
    are_classes = reading.targets != "values" and all(_are_classes(splits[x][1]) for x in examples)
    if not (reading.needs_labels or reading.frames or are_classes):
        unlabelled = {
            split: _without_classes(images, splits[split][1], f"The {split} label array of {path}")
            for split, images in examples.items()
        }
        return Source(unlabelled, (), as_saved=as_saved)
    listings = {}
    for split, x in examples.items():
        if (y := splits[split][1]) is None:
            raise InputError(f"{path} has no {split} labels, which training needs; add them.")
        if y.shape[:1] != x.shape[:1]:
            raise InputError(
                f"{path} has {len(x)} {split} images but {len(np.atleast_1d(y))} labels; "
                "give one label per image, with images along the first axis."
            )
        listings[split] = Listing(y, x.__getitem__)
        if reading.frames:
            name = f"the {split} array of {path}"
            listings[split] = _sequences(x, y, (lengths or {}).get(split), name)
    # A frozen network with one output takes whole numbers as values, however they look.
    asked = reading.targets or ("classes" if are_classes and not reading.needs_labels else None)
    fields = {"changes_in_time": reading.frames, "as_saved": as_saved}
    return source_from_listings(listings, asked, path, **fields)


def _sequences(x: np.ndarray, y: np.ndarray, given: np.ndarray | None, name: str) -> Listing:
    """Each is cut to the length that is `given`, or else to its last frame that is not all NaN."""
    check_axes(x, name[0].upper() + name[1:])
    frames = x.shape[1]
    lengths = lengths_of(x) if given is None else given.ravel()
    if len(lengths) != len(x) or not are_whole(lengths) or lengths.max() > frames:
        raise InputError(
            f"The lengths do not fit {name}; give {len(x)} whole numbers from 1 to {frames}."
        )
    lengths = lengths.astype(np.int32).clip(0)

    def read(index: int) -> Recording:
        return Recording(f"Example {index} of {name}", x[index, : lengths[index]])

    return Listing(y, read, None, lengths, frames)


def _is_read_as_saved(arrays: Arrays, path: Path, reading: Reading) -> bool:
    """Left to the data, all but plain 8-bit pixels are."""
    if reading.known:
        return reading.known.as_saved
    if reading.values or reading.frames:
        return False
    name = _array_name("train", path)
    return white_of(channels_last(arrays["train"], name), name) not in (1, 255)


def _examples(arrays: Arrays, path: Path, reading: Reading, as_saved: bool) -> Arrays:
    """Each split as [N, h, w, c]. The training array decides the axes for all."""
    if reading.frames:
        return arrays
    if reading.known and not reading.for_training:
        how = reading.known
    elif reading.values == "real" or as_saved:
        _, height, width, channels = real_values(
            arrays["train"][:1], _array_name("train", path)
        ).shape
        how = Preprocessing(height, width, channels, values="real", as_saved=as_saved)
    else:
        return _training_pixels(arrays, path, reading.known)
    return {split: array_pixels(x, how, _array_name(split, path)) for split, x in arrays.items()}


def _training_pixels(arrays: Arrays, path: Path, known: Preprocessing | None) -> Arrays:
    train = channels_last(arrays["train"], name := _array_name("train", path))
    white = white_of(train, name)
    low, high = extremes(train, name)
    is_dark = train.dtype == np.uint8 or (train.dtype.kind == "f" and 0 <= low <= high <= 1)
    if not (known or white or is_dark):
        raise InputError(
            f"{name} holds values from {low:g} to {high:g}, which are not plainly pixels in 0-1 or "
            "0-255. Set data.values=real, with the data.mean and data.std that the network "
            "needs: 0 and 1 give it the values themselves."
        )
    pixels = {}
    for split, array in arrays.items():
        name = _array_name(split, path)
        values = train if split == "train" else channels_last(array, name, train.shape[1:])
        if known and known.pixel_max is not None:
            levels = stretch(values, known.pixel_min, known.pixel_max, name)
        elif split == "train" or not white or values.dtype.kind != train.dtype.kind:
            levels = standard_levels(values, name)
        else:
            levels = _in_training_range(values, white, name, may_clip=known is not None)
        pixels[split] = match_channels(levels, known.channels if known else train.shape[-1], name)
        check_signal_size(values.shape[1:3], train.shape[1:3], name)
    return pixels


def _in_training_range(values: np.ndarray, white: int, name: str, may_clip: bool) -> np.ndarray:
    """A dark split stays dark, unless it plainly has a range of its own."""
    if values.dtype == np.uint8 or white_of(values, name):
        return standard_levels(values, name)
    low, high = extremes(values, name)
    is_within = -white / 510 <= low and high < white + white / 510
    if not (is_within or may_clip):
        raise InputError(
            f"{name} holds values from {low:g} to {high:g}, and the training array pixels from 0 "
            f"to {white}; mend those beyond, or set data.values=real."
        )
    if white == 65535 and is_within:
        return (values >> 8).astype(np.uint8)
    return stretch(values, 0, white, name)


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
    unlabelled = LabelledImages(np.zeros(len(images), np.int32), images.__getitem__, False)
    if targets is None:
        return unlabelled
    is_finite = targets.dtype.kind in "buif" and np.isfinite(targets).all()
    if not is_finite or targets.shape[:1] != (len(images),):
        raise InputError(
            f"{name} must hold a class or finite numbers for each of the {len(images)} examples; "
            "mend it, or leave it out."
        )
    if targets.dtype == np.uint8 and targets.ndim > 2 and targets.max() > 1:
        targets = targets / 255  # images, as the input is
    return dataclasses.replace(unlabelled, targets=targets.astype(np.float32))
