"""Decodes image files to [H, W, C], with C = 1 (grey) or 3 (RGB)."""

import os
from typing import IO

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from snn_jax.data.channels import flatten_alpha
from snn_jax.errors import InputError

MAX_PIXELS = 80_000_000
# Pillow picks its decoder by content, and some of the others start outside programs.
_FORMATS = ("PNG", "JPEG", "BMP", "TIFF", "WEBP", "GIF", "PPM")


def decode_image(file: str | os.PathLike[str] | IO[bytes], name: str) -> np.ndarray:
    """Decodes an image file, upright: uint8, unless it is deeper. Errors call it `name`."""
    too_large = f"{name} has more than {MAX_PIXELS:,} pixels; shrink it or remove it."
    try:
        with Image.open(file, formats=_FORMATS) as image:
            if image.width * image.height > MAX_PIXELS:
                raise InputError(too_large)
            ImageOps.exif_transpose(image, in_place=True)
            return _pixels_of(image)
    except InputError:
        raise
    except Image.DecompressionBombError as error:
        raise InputError(too_large) from error
    except Exception as error:  # Pillow's decoders raise many unrelated types on damaged files.
        cause = "unknown format" if isinstance(error, UnidentifiedImageError) else error
        raise InputError(
            f"{name} cannot be read as an image ({cause}); replace it or remove it."
        ) from error


def drop_unused_colour(image: np.ndarray) -> np.ndarray:
    """Returns uint8 [H, W, 1] if `image` [H, W, C] is RGB with equal channels, else `image`."""
    grey = image[..., :1]
    return grey if image.shape[-1] == 3 and (image == grey).all() else image


def to_pillow(image: np.ndarray) -> Image.Image:
    """Wraps uint8 [H, W, 1 or 3] as a grey or RGB Pillow image."""
    return Image.fromarray(image[..., 0] if image.shape[-1] == 1 else image)


def _pixels_of(image: Image.Image) -> np.ndarray:
    # Pillow's own conversion clips deep images at 255.
    if image.mode.startswith("I;16"):
        return np.atleast_3d(np.asarray(image)).astype(np.uint16)
    if image.mode in ("I", "F"):
        return np.atleast_3d(np.asarray(image))
    if image.has_transparency_data:
        return flatten_alpha(np.asarray(image.convert("RGBA")))
    return np.atleast_3d(np.asarray(image if image.mode in ("L", "RGB") else image.convert("RGB")))
