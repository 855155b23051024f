"""Brings any image to the network's input, the same way for test images and for new ones."""

import dataclasses
import os
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from snn_jax.data.parallel import map_ahead
from snn_jax.data.pixels import decode_image, normalise_images, to_pillow
from snn_jax.errors import InputError


@dataclasses.dataclass(frozen=True)
class Preprocessing:
    """The network's input, and how images are cut to it.

    An image is scaled, keeping its proportions, until it covers `height / crop_fraction` by
    `width / crop_fraction`, and its centre is kept. ImageNet's protocol, 224 out of 256, is 0.875.
    """

    height: int
    width: int
    channels: int
    crop_fraction: float = 1.0

    @property
    def shape(self) -> tuple[int, int, int]:
        """(H, W, C) of one input image."""
        return self.height, self.width, self.channels


def read_images(
    paths: Sequence[str | os.PathLike[str]], preprocessing: Preprocessing
) -> np.ndarray:
    """Reads image files as the network's input, uint8 [N, H, W, C]."""

    def read(path: str | os.PathLike[str]) -> np.ndarray:
        return resize_and_crop(decode_image(path, str(path)), preprocessing)

    return stack_images(map_ahead(read, paths), len(paths), preprocessing)


def conform_images(array: ArrayLike, preprocessing: Preprocessing) -> np.ndarray:
    """Turns a batch of images in any form that `.npz` files may hold into uint8 [N, H, W, C].

    Images that already have the input's height and width are not cropped again.
    """
    array = np.asarray(array)
    is_one_image = array.ndim == 3 and array.shape[2] in (1, 3, 4)
    if is_one_image and array.shape[2] != preprocessing.width:
        raise InputError(f"An array of shape {array.shape} is one image; pass `image[None]`.")
    images = normalise_images(array, "The image array")
    if images.shape[1:] == preprocessing.shape:
        return images
    if images.shape[1:3] == preprocessing.shape[:2]:
        return stack_images(images, len(images), preprocessing)
    resized = (resize_and_crop(image, preprocessing) for image in images)
    return stack_images(resized, len(images), preprocessing)


def resize_and_crop(image: np.ndarray, preprocessing: Preprocessing) -> np.ndarray:
    """Cuts the evaluation view [H, W, c] out of uint8 [h, w, c]."""
    height, width, _ = preprocessing.shape
    if image.shape[:2] == (height, width) and preprocessing.crop_fraction == 1:
        return image
    size, target = np.array(image.shape[:2]), np.array([height, width])
    scaled = np.rint(size * (target / size).max() / preprocessing.crop_fraction)
    # A whole-pixel corner leaves an image that needs no scaling unblurred.
    corner = (scaled - target) // 2
    top, left = corner * size / scaled
    bottom, right = (corner + target) * size / scaled
    return resize_box(image, (left, top, right, bottom), preprocessing)


def resize_box(
    image: np.ndarray, box: tuple[float, float, float, float], preprocessing: Preprocessing
) -> np.ndarray:
    """Scales the (left, top, right, bottom) part of uint8 [h, w, c] to [H, W, c]."""
    size = preprocessing.width, preprocessing.height
    return np.atleast_3d(np.asarray(to_pillow(image).resize(size, Image.Resampling.BILINEAR, box)))


def stack_images(
    images: Iterable[np.ndarray], count: int, preprocessing: Preprocessing
) -> np.ndarray:
    """Gathers `count` images [H, W, 1 or 3] into uint8 [count, H, W, C], converting channels."""
    batch = np.empty((count, *preprocessing.shape), np.uint8)
    for row, image in enumerate(images):
        if image.shape[-1] > preprocessing.channels:
            image = np.atleast_3d(np.asarray(to_pillow(image).convert("L")))
        batch[row] = image
    return batch
