"""Random views of training images.

Each takes its randomness as `draws` [n, DRAWS], uniform in [0, 1) with one row an image, so an
image's view does not depend on which host computes it.
"""

import math

import numpy as np

from snn_jax.data.frames import are_counts, stack_as_channels, unstack_channels
from snn_jax.data.preprocessing import Preprocessing, is_signal, resize_box, stack_images
from snn_jax.data.split import Split
from snn_jax.errors import InputError

AUGMENTATIONS = ("none", "shift", "crop_flip", "shift_flip", "shift4_flip", "imagenet")

_PADDING = 4
_SHIFT = 2
_TIME_SHIFT = 1 / 16
_SHIFTS = {"shift_flip": 2, "shift4_flip": 4}
_AREAS = (0.08, 1.0)
_WIDEST = 4 / 3
_ATTEMPTS = 10
DRAWS = 3 + 2 * _ATTEMPTS  # Flip, top and left, then an area and a shape for each attempt.


def read_augmented(
    split: Split, indices: np.ndarray, draws: np.ndarray, augmentation: str, epoch: int
) -> np.ndarray:
    """Reads the images at `indices` [n] under one of `AUGMENTATIONS`, as [n, H, W, C].

    Signals are left whole: a shift would move their rows out of view, and a mirror reverse time.
    All frames of an example get the same view.
    """
    if split.derived_from:
        source, derive = split.derived_from
        return derive(read_augmented(source, split.rows[indices], draws, augmentation, epoch))
    if (
        split.preprocessing.time_bins
        and split.preprocessing.height == 1
        and augmentation == "shift"
    ):
        return shift_in_time(split.read(indices), draws)
    if is_signal(*split.preprocessing.shape[:2]) or split.preprocessing.is_measurement:
        return split.read(indices)
    if augmentation == "shift":
        return shift(split.read(indices), draws)
    if time_bins := split.preprocessing.time_bins:
        check_for_frames(augmentation)
        images = stack_as_channels(split.read(indices))
        return unstack_channels(_moved(images, indices, draws, augmentation, epoch), time_bins)
    if augmentation == "imagenet":
        views = (
            resized_crop_flip(split.read_original(index), row, split.preprocessing)
            for index, row in zip(indices, draws, strict=True)
        )
        return stack_images(views, len(indices), split.preprocessing)
    return _moved(split.read(indices), indices, draws, augmentation, epoch)


def check_for_frames(augmentation: str) -> None:
    if augmentation == "imagenet":
        raise InputError("Frames are never resized; set data.augmentation=shift, or none.")


def _moved(
    images: np.ndarray, indices: np.ndarray, draws: np.ndarray, augmentation: str, epoch: int
) -> np.ndarray:
    if augmentation in _SHIFTS:
        mirrored = (indices + epoch) % 2 == 1
        return shift_flip(images, draws, mirrored, _SHIFTS[augmentation])
    return crop_flip(images, draws) if augmentation == "crop_flip" else images


def shift(images: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Shifts images [n, H, W, C] or frames [n, F, H, W, C] by up to 2 pixels, over zeros."""

    def spans(offset: int) -> tuple[slice, slice]:
        """Where the rows or columns that stay in view go, and where they come from."""
        ahead, back = max(offset, 0), max(-offset, 0)
        return slice(ahead, -back or None), slice(back, -ahead or None)

    shifted = np.zeros_like(images)
    offsets = (draws[:, 1:3] * (2 * _SHIFT + 1)).astype(int) - _SHIFT
    for target, image, (down, right) in zip(shifted, images, offsets, strict=True):
        (to_rows, rows), (to_columns, columns) = spans(down), spans(right)
        target[..., to_rows, to_columns, :] = image[..., rows, columns, :]
    return shifted


def shift_in_time(sequences: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Delays or advances sequences [n, F, ...] by up to a sixteenth of their length.

    A shift by a share of a frame moves that share of each value to the next frame. Counts stay
    whole, since each event moves or stays by chance. The first and the last frame fill the gap.
    """
    length = sequences.shape[1]
    shifted = np.empty_like(sequences)
    for target, sequence, row in zip(shifted, sequences, draws, strict=True):
        whole, share = divmod((2 * row[1] - 1) * length * _TIME_SHIFT, 1)
        frames = sequence[np.clip(np.arange(-1, length) - int(whole), 0, length - 1)]
        moving = share * frames
        if are_counts(frames[None])[0]:
            chance = np.random.default_rng(int(row[2] * 2**32))
            active = frames > 0
            moving[active] = chance.binomial(frames[active].astype(np.int64), share)
        target[:] = (frames - moving)[1:] + moving[:-1]
    return shifted


def crop_flip(images: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Shifts images [n, H, W, C] by up to 4 pixels each way over black, and mirrors half."""
    count, height, width, channels = images.shape
    padded = np.zeros((count, height + 2 * _PADDING, width + 2 * _PADDING, channels), images.dtype)
    padded[:, _PADDING:-_PADDING, _PADDING:-_PADDING] = images
    mirrored = draws[:, 0] < 0.5
    padded[mirrored, _PADDING:-_PADDING, _PADDING:-_PADDING] = images[mirrored, :, ::-1]
    return _crop(padded, draws, _PADDING)


def shift_flip(
    images: np.ndarray, draws: np.ndarray, mirrored: np.ndarray, shift: int = 2
) -> np.ndarray:
    """Shifts images [n, H, W, C] by up to `shift` pixels over its reflection, and mirrors as told.

    Mirroring an image in every other epoch shows both views sooner than chance does (Jordan,
    "94% on CIFAR-10 in 3.29 Seconds on a Single GPU", 2024).
    """
    images = np.where(mirrored[:, None, None, None], images[:, :, ::-1], images)
    padded = np.pad(images, [(0, 0), (shift, shift), (shift, shift), (0, 0)], "reflect")
    return _crop(padded, draws, shift)


def _crop(padded: np.ndarray, draws: np.ndarray, padding: int) -> np.ndarray:
    count, height, width, channels = padded.shape
    top, left = (draws[:, 1:3] * (2 * padding + 1)).astype(np.intp).T
    window = 1, height - 2 * padding, width - 2 * padding, channels
    windows = np.lib.stride_tricks.sliding_window_view(padded, window)
    return windows[np.arange(count), top, left, 0, 0]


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
