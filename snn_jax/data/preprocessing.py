"""Brings any image to the network's input, the same way for test images and for new ones."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
from PIL import Image

from snn_jax.data.levels import (
    as_float32,
    check_no_stray_pixel,
    is_stretched,
    standard_levels,
    stretch,
)
from snn_jax.data.pixels import (
    PICTURE_CHANNELS,
    channels_last,
    check_channels,
    match_channels,
    to_pillow,
)
from snn_jax.data.targets import TARGETS
from snn_jax.errors import InputError
from snn_jax.kinds import choice, plain

VALUES = choice(("pixels", "real"))
INTERPOLATION = choice(("nearest", "lanczos", "bilinear", "bicubic", "box", "hamming"))
RESIZE = choice(("crop", "squash"))
MAX_SCALED_PIXELS = 2**24
LUMA = np.array([[0.299], [0.587], [0.114]], np.float32)  # as Pillow turns RGB into grey


@dataclasses.dataclass(frozen=True)
class Preprocessing:
    """The network's input, and how images are cut to it.

    An image is scaled, keeping its proportions, until it covers `height / crop_fraction` by
    `width / crop_fraction`, and its centre is kept. ImageNet's protocol, 224 out of 256, is 0.875.
    With `resize="squash"` it is scaled to just that size, whatever its proportions.

    With `values="pixels"`, examples are uint8, and arrays hold floats in 0-1 or 0-255, or integers.
    A run that recorded a `pixel_max` stretches arrays, from `pixel_min` as 0 to that as 255.

    With `values="real"`, examples are float32, and are never rounded. Image files, and 8-bit arrays
    of pictures, give p/255. With `as_saved`, those too give the numbers that they hold.

    With `time_bins`, an example is frames of real values, and is never cropped. That many are the
    nominal length, and an example may have fewer or more. A frame lasts `frame_ms`, or without that
    an equal share of its recording. Each square of `shrink` × `shrink` of a camera's pixels is
    added up. An event is ON if its polarity is above `off_polarity`. Events with no y become a row
    that has each x once for each of the `polarities`, and sound a row of bands up to `top_hz`.

    `columns` and `label_column` name those of a CSV table, so that another table is read by name.

    `targets` is the kind that the run learns. Values have a `target_mean` and a `target_std` for
    each output, which are the training split's.
    """

    height: int
    width: int
    channels: int
    crop_fraction: float = 1.0
    pixel_min: float = 0.0
    pixel_max: float | None = None
    values: str = "pixels"
    time_bins: int | None = None
    shrink: int = 1
    columns: tuple[str, ...] | None = None
    interpolation: str = "bilinear"
    resize: str = "crop"
    as_saved: bool = False
    label_column: str | None = None
    off_polarity: float = 0.0
    targets: str = "classes"
    target_mean: tuple[float, ...] | None = None
    target_std: tuple[float, ...] | None = None
    frame_ms: float | None = None
    polarities: int | None = None
    top_hz: float | None = None
    takes_lengths: bool = False  # A run of formats 1 to 5 skipped an .npz file's lengths.

    def __post_init__(self) -> None:
        VALUES.check("data.values", self.values)
        INTERPOLATION.check("data.interpolation", self.interpolation)
        RESIZE.check("data.resize", self.resize)
        TARGETS.check("data.targets", self.targets)
        for name in "columns", "target_mean", "target_std":
            vars(self)[name] = plain(getattr(self, name))  # run.json has lists

    @property
    def shape(self) -> tuple[int, int, int]:
        """(H, W, C) of one input image."""
        return self.height, self.width, self.channels

    @property
    def example_shape(self) -> tuple[int, ...]:
        """`shape`, after the number of frames if the input changes in time."""
        return (self.time_bins, *self.shape) if self.time_bins else self.shape

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32 if self.values == "real" else np.uint8)

    @property
    def is_measurement(self) -> bool:
        """Whether it is a table's row or a signal of real values, and so no picture."""
        return self.values == "real" and (self.height == 1 or is_signal(self.height, self.width))

    def as_real(self, x: Any) -> Any:
        """As float32: p/255 for the 8-bit pixels of a picture, and other values as they are."""
        is_picture = x.dtype == np.uint8 and not self.is_measurement
        return x.astype(np.float32) / 255 if is_picture else x.astype(np.float32)


def is_signal(height: int, width: int) -> bool:
    """Whether data of this size is a few rows along one long axis, rather than a picture."""
    short, long = sorted((height, width))
    return long >= (2 if short <= 4 else 8) * short


def array_pixels(array: np.ndarray, preprocessing: Preprocessing, name: str) -> np.ndarray:
    """Reads a batch as the training data was read, but uncut: [N, h, w, c]."""
    if preprocessing.values == "real":
        values = real_values(array, name, preprocessing.shape)
        if preprocessing.as_saved:
            values = values.astype(np.float32, copy=False)
        check_channels(values.shape[-1], preprocessing.channels, name)
        check_signal_size(values.shape[1:3], preprocessing.shape[:2], name)
        return values
    values = channels_last(array, name, preprocessing.shape)
    low, high = preprocessing.pixel_min, preprocessing.pixel_max
    if high is None or is_stretched(values, low, high):
        check_no_stray_pixel(values, name)
        levels = standard_levels(values, name)
    else:
        levels = stretch(values, low, high, name)
    images = match_channels(levels, preprocessing.channels, name)
    check_signal_size(images.shape[1:3], preprocessing.shape[:2], name)
    return images


def real_values(
    array: np.ndarray, name: str, expected: tuple[int, ...] | None = None
) -> np.ndarray:
    """A table [N, F], signals or images as float32 [N, h, w, c]. 8-bit pictures stay uint8."""
    values = channels_last(array[:, None] if array.ndim == 2 else array, name, expected)
    _, height, width, channels = values.shape
    is_picture = not Preprocessing(height, width, channels, values="real").is_measurement
    return values if values.dtype == np.uint8 and is_picture else as_float32(values, name)


def check_signal_size(found: tuple[int, ...], size: tuple[int, ...], name: str) -> None:
    """Refuses signals whose (H, W) is not the input's, since cutting them would lose their ends."""
    if found != size and is_signal(*size) and (is_signal(*found) or min(size) <= 4):
        raise InputError(
            f"{name} holds signals of shape {found}, but the training data's are {size}; "
            "cut, pad or resample them to that shape."
        )


def resize_and_crop(image: np.ndarray, preprocessing: Preprocessing) -> np.ndarray:
    """Cuts the view [H, W, c] out of uint8 [h, w, c], as torchvision's Resize and CenterCrop do."""
    height, width, _ = preprocessing.shape
    if image.shape[:2] == (height, width) and preprocessing.crop_fraction == 1:
        return image
    size, target = np.array(image.shape[:2]), np.array([height, width])
    tight = np.argmax(target / size)
    scaled = np.maximum(
        target, size * int(target[tight] / preprocessing.crop_fraction + 1e-6) // size[tight]
    )
    if preprocessing.resize == "squash":
        scaled = (target / preprocessing.crop_fraction + 1e-6).astype(int)
    top, left = corner = np.rint((scaled - target) / 2).astype(int)
    if scaled.prod() > MAX_SCALED_PIXELS:  # a strip; scaling only its centre rounds otherwise
        box = np.concatenate([corner, corner + target]) * np.tile(size / scaled, 2)
        return resize_box(image, (box[1], box[0], box[3], box[2]), preprocessing)
    uncut = dataclasses.replace(preprocessing, height=int(scaled[0]), width=int(scaled[1]))
    whole = resize_box(image, (0, 0, image.shape[1], image.shape[0]), uncut)
    return whole[top : top + height, left : left + width].copy()


def resize_box(
    image: np.ndarray, box: tuple[float, float, float, float], preprocessing: Preprocessing
) -> np.ndarray:
    """Scales the (left, top, right, bottom) part of uint8 [h, w, c] to [H, W, c]."""
    # Pillow would take a further channel for alpha, and has floats in one channel only.
    if image.shape[-1] not in (PICTURE_CHANNELS if image.dtype == np.uint8 else (1,)):
        planes = np.split(image, image.shape[-1], axis=-1)
        return np.concatenate([resize_box(plane, box, preprocessing) for plane in planes], axis=-1)
    size = preprocessing.width, preprocessing.height
    resampling = Image.Resampling[preprocessing.interpolation.upper()]
    return np.atleast_3d(np.asarray(to_pillow(image).resize(size, resampling, box)))


def stack_images(
    images: Iterable[np.ndarray], count: int, preprocessing: Preprocessing
) -> np.ndarray:
    """Gathers `count` images [H, W, c] into [count, H, W, C], converting grey and RGB."""
    batch = np.empty((count, *preprocessing.shape), preprocessing.dtype)
    for row, image in enumerate(images):
        check_channels(image.shape[-1], preprocessing.channels, "An image")
        if image.shape[-1] > preprocessing.channels:
            image = _grey(image)
        is_8_bit = image.dtype == np.uint8
        batch[row] = image / np.float32(255) if is_8_bit and batch.dtype != np.uint8 else image
    return batch


def _grey(image: np.ndarray) -> np.ndarray:
    if image.dtype != np.uint8:
        return image @ LUMA
    return np.atleast_3d(np.asarray(to_pillow(image).convert("L")))
