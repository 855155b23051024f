"""Brings any image to the network's input, the same way for test images and for new ones."""

import dataclasses
import os
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from snn_jax.data.channels import PICTURE_CHANNELS, channels_last, check_channels, match_channels
from snn_jax.data.levels import is_stretched, standard_levels, stretch
from snn_jax.data.parallel import map_ahead
from snn_jax.data.pixels import decode_image, to_pillow
from snn_jax.errors import InputError

MAX_SCALED_PIXELS = 2**24


@dataclasses.dataclass(frozen=True)
class Preprocessing:
    """The network's input, and how images are cut to it.

    An image is scaled, keeping its proportions, until it covers `height / crop_fraction` by
    `width / crop_fraction`, and its centre is kept. ImageNet's protocol, 224 out of 256, is 0.875.

    In arrays, `pixel_min` becomes level 0 and `pixel_max` level 255. Without a `pixel_max`, arrays
    hold ordinary pixels: floats in 0-1 or 0-255, or integers of 8 or 16 bits.
    """

    height: int
    width: int
    channels: int
    crop_fraction: float = 1.0
    pixel_min: float = 0.0
    pixel_max: float | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        """(H, W, C) of one input image."""
        return self.height, self.width, self.channels


def is_signal(height: int, width: int) -> bool:
    """Whether data of this size is a few rows along one long axis, rather than a picture."""
    short, long = sorted((height, width))
    return long >= (2 if short <= 4 else 8) * short


def read_images(
    paths: Sequence[str | os.PathLike[str]], preprocessing: Preprocessing
) -> np.ndarray:
    """Read image files as a network's input.

    Args:
        paths: The files.
        preprocessing: How to cut them to size: a run's or a data set's.

    Returns:
        uint8 [N, H, W, C].

    Examples:
        >>> from PIL import Image
        >>> Image.new("RGB", (64, 48), "white").save("white.png")
        >>> snn_jax.data.read_images(["white.png"], dataset.preprocessing).shape
        (1, 28, 28, 1)
    """

    def read(path: str | os.PathLike[str]) -> np.ndarray:
        return resize_and_crop(decode_image(path, str(path)), preprocessing)

    return stack_images(map_ahead(read, paths), len(paths), preprocessing)


def conform_images(array: ArrayLike, preprocessing: Preprocessing) -> np.ndarray:
    """Turns a batch of images in any form that `.npz` files may hold into uint8 [N, H, W, C].

    Values are scaled as the training data's were, unless they are uint8 levels already.
    Images that already have the input's height and width are not cropped again.
    """
    array = np.asarray(array)
    if _is_one_image(array.shape, preprocessing):
        raise InputError(f"An array of shape {array.shape} is one image; pass `image[None]`.")
    images = array_pixels(array, preprocessing, "The image array")
    if images.shape[1:] == preprocessing.shape:
        return images
    if images.shape[1:3] == preprocessing.shape[:2]:
        return stack_images(images, len(images), preprocessing)
    resized = (resize_and_crop(image, preprocessing) for image in images)
    return stack_images(resized, len(images), preprocessing)


def array_pixels(array: np.ndarray, preprocessing: Preprocessing, name: str) -> np.ndarray:
    """Reads a batch as the training data was read, but uncut: uint8 [N, h, w, c]."""
    values = channels_last(array, name, preprocessing.shape)
    low, high = preprocessing.pixel_min, preprocessing.pixel_max
    if high is None or is_stretched(values, low, high):
        levels = standard_levels(values, name)
    else:
        levels = stretch(values, low, high, name)
    images = match_channels(levels, preprocessing.channels, name)
    check_signal_size(images.shape[1:3], preprocessing.shape[:2], name)
    return images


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
    if image.shape[-1] not in PICTURE_CHANNELS:  # Pillow would take the last one for alpha.
        planes = np.split(image, image.shape[-1], axis=-1)
        return np.concatenate([resize_box(plane, box, preprocessing) for plane in planes], axis=-1)
    size = preprocessing.width, preprocessing.height
    return np.atleast_3d(np.asarray(to_pillow(image).resize(size, Image.Resampling.BILINEAR, box)))


def stack_images(
    images: Iterable[np.ndarray], count: int, preprocessing: Preprocessing
) -> np.ndarray:
    """Gathers `count` images [H, W, c] into uint8 [count, H, W, C], converting grey and RGB."""
    batch = np.empty((count, *preprocessing.shape), np.uint8)
    for row, image in enumerate(images):
        check_channels(image.shape[-1], preprocessing.channels, "An image")
        if image.shape[-1] > preprocessing.channels:
            image = np.atleast_3d(np.asarray(to_pillow(image).convert("L")))
        batch[row] = image
    return batch


def _is_one_image(shape: tuple[int, ...], preprocessing: Preprocessing) -> bool:
    height, width, channels = preprocessing.shape
    if len(shape) != 3:
        return False
    if channels not in PICTURE_CHANNELS:
        return shape in (preprocessing.shape, (channels, height, width))
    return shape[2] in (1, 3, 4) and shape[2] != width
