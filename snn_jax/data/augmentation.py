"""Random views of training images.

Each takes its randomness as `draws` [n, DRAWS], uniform in [0, 1) with one row an image, so an
image's view does not depend on which host computes it.
"""

import math
from typing import Any

import numpy as np

from snn_jax.data.frames import are_counts, lengths_of
from snn_jax.data.options import DataOptions
from snn_jax.data.preprocessing import Preprocessing, is_signal, resize_box, stack_images
from snn_jax.data.split import Split
from snn_jax.data.targets import BY_STEP
from snn_jax.errors import InputError

_SHIFTS = {"shift": 2, "crop_flip": 4, "shift_flip": 2, "shift4_flip": 4}  # pixels each way
_TIME_SHIFT = 1 / 16
_AREAS = (0.08, 1.0)
_WIDEST = 4 / 3
_ATTEMPTS = 10
DRAWS = 3 + 2 * _ATTEMPTS  # Flip, top and left, then an area and a shape for each attempt.


def read_augmented(
    split: Split, indices: np.ndarray, draws: np.ndarray, augmentation: str, epoch: int
) -> np.ndarray:
    """Reads the images at `indices` [n] under one of `AUGMENTATIONS`, as [n, H, W, C].

    All frames of an example get the same view.
    """
    preprocessing = split.preprocessing
    if split.derived_from:
        source, derive = split.derived_from
        return derive(read_augmented(source, split.rows[indices], draws, augmentation, epoch))
    if augmentation == "none":
        return split.read(indices)
    if only_moves(split, augmentation):
        rows, columns = lines(preprocessing, indices, draws, augmentation, epoch)
        return np.stack(list(map(moved, split.read(indices), rows, columns)))
    if _is_left_whole(preprocessing):
        return shift_in_time(split.read(indices), draws)
    views = (
        resized_crop_flip(split.read_original(index), row, preprocessing)
        for index, row in zip(indices, draws, strict=True)
    )
    return stack_images(views, len(indices), preprocessing)


def only_moves(split: Split, augmentation: str) -> bool:
    """Whether each view is `moved`, and so can be made wherever the split's examples are kept."""
    preprocessing = split.preprocessing
    is_sequence = bool(preprocessing.time_bins) and preprocessing.height == 1
    if split.derived_from or (is_sequence and augmentation == "shift"):
        return False
    return augmentation != "imagenet" or _is_left_whole(preprocessing)


def _is_left_whole(preprocessing: Preprocessing) -> bool:
    """A shift would move a signal's rows out of view, and a mirror would reverse time."""
    return is_signal(*preprocessing.shape[:2]) or preprocessing.is_measurement


def check_augmentation(split: Split, augmentation: str) -> None:
    DataOptions(augmentation=augmentation)
    if split.preprocessing.time_bins:
        check_for_frames(augmentation)
    height, width, _ = split.preprocessing.shape
    has_halves = split.preprocessing.time_bins and height == 1 and width % 2 == 0
    if augmentation == "swap_halves" and not (has_halves or split.derived_from):
        raise InputError(
            "data.augmentation=swap_halves needs sequences with an even number of channels; "
            "set it to none."
        )
    if split.target_kind in BY_STEP and not only_moves(split, augmentation):
        raise InputError(
            f"data.augmentation={augmentation} would move the frames away from their targets; "
            "set it to none."
        )


def check_for_frames(augmentation: str) -> None:
    if augmentation == "imagenet":
        raise InputError("Frames are never resized; set data.augmentation=shift, or none.")


def lines(
    preprocessing: Preprocessing,
    indices: np.ndarray,
    draws: np.ndarray,
    augmentation: str,
    epoch: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The rows [n, H] and the columns [n, W] of each example that its view shows. −1 is black.

    `shift` and `crop_flip` shift over black, and `crop_flip` mirrors half. The other two shift over
    the image's reflection, and mirror it in every other epoch, which shows both views sooner than
    chance does (Jordan, "94% on CIFAR-10 in 3.29 Seconds on a Single GPU", 2024).
    `swap_halves` exchanges the two halves of a sequence's channels, in half of the examples.
    """
    height, width, _ = preprocessing.shape
    rows, columns = (np.tile(np.arange(side), (len(draws), 1)) for side in (height, width))
    if augmentation == "swap_halves":
        swapped = draws[:, 0] < 0.5
        columns[swapped] = np.roll(columns[swapped], width // 2, axis=1)
    if augmentation not in _SHIFTS or _is_left_whole(preprocessing):
        return rows, columns
    most = _SHIFTS[augmentation]
    starts = (draws[:, 1:3] * (2 * most + 1)).astype(int)
    beyond: dict[str, Any] = {"constant_values": -1}
    if augmentation == "shift":
        starts, mirrored = 2 * most - starts, np.zeros(len(draws), bool)
    elif augmentation == "crop_flip":
        mirrored = draws[:, 0] < 0.5
    else:
        beyond, mirrored = {"mode": "reflect"}, (indices + epoch) % 2 == 1
    columns[mirrored] = columns[mirrored, ::-1]

    def shifted(lines: np.ndarray, start: np.ndarray) -> np.ndarray:
        padded = np.pad(lines, ((0, 0), (most, most)), **beyond)
        return np.take_along_axis(padded, start[:, None] + np.arange(lines.shape[1]), axis=1)

    return shifted(rows, starts[:, 0]), shifted(columns, starts[:, 1])


def moved(example: Any, rows: Any, columns: Any) -> Any:
    """These `lines` of an image [H, W, C] or of frames [F, H, W, C], in NumPy or in JAX."""
    xp = example.__array_namespace__()
    is_inside = (rows >= 0)[:, None, None] & (columns >= 0)[:, None]
    view = example.take(rows, -3).take(columns, -2)
    return xp.where(is_inside | xp.isnan(view), view, 0)  # Padding stays NaN.


def shift_in_time(sequences: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Delays or advances sequences [n, F, ...] by up to a sixteenth of their length.

    A shift by a share of a frame moves that share of each value to the next frame. Counts stay
    whole, since each event moves or stays by chance. The first and the last frame fill the gap.
    """
    shifted = sequences.copy()
    for sequence, length, row in zip(shifted, lengths_of(sequences), draws, strict=True):
        whole, share = divmod((2 * row[1] - 1) * length * _TIME_SHIFT, 1)
        frames = sequence[np.clip(np.arange(-1, length) - int(whole), 0, length - 1)]
        moving = share * frames
        if are_counts(frames[None])[0]:
            chance = np.random.default_rng(int(row[2] * 2**32))
            active = frames > 0
            moving[active] = chance.binomial(frames[active].astype(np.int64), share)
        sequence[:length] = (frames - moving)[1:] + moving[:-1]
    return shifted


def resized_crop_flip(
    image: np.ndarray, draws: np.ndarray, preprocessing: Preprocessing
) -> np.ndarray:
    """Scales a random part of uint8 [h, w, c] to [H, W, c], and mirrors it half of the time.

    The part has 8% to 100% of the area, and proportions between 3:4 and 4:3.
    """
    height, width = image.shape[:2]
    box_height, box_width = _box_size(height, width, draws[3:].reshape(_ATTEMPTS, 2))
    top = int(draws[1] * (height - box_height + 1))
    left = int(draws[2] * (width - box_width + 1))
    view = resize_box(image, (left, top, left + box_width, top + box_height), preprocessing)
    return view[:, ::-1] if draws[0] < 0.5 else view


def _box_size(height: int, width: int, attempts: np.ndarray) -> tuple[int, int]:
    for area_draw, shape_draw in attempts:
        area = height * width * (_AREAS[0] + area_draw * (_AREAS[1] - _AREAS[0]))
        aspect = _WIDEST ** (2 * shape_draw - 1)
        box_height, box_width = round(math.sqrt(area / aspect)), round(math.sqrt(area * aspect))
        if 0 < box_height <= height and 0 < box_width <= width:
            return box_height, box_width
    return min(height, round(width * _WIDEST)), min(width, round(height * _WIDEST))
