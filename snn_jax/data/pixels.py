"""Brings image files and arrays to one form: uint8 [H, W, C], with C = 1 (grey) or 3 (RGB)."""

import os
from typing import IO

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image, ImageOps, UnidentifiedImageError

from snn_jax.errors import InputError

MAX_PIXELS = 80_000_000
# Pillow picks its decoder by content, and some of the others start outside programs.
_FORMATS = ("PNG", "JPEG", "BMP", "TIFF", "WEBP", "GIF", "PPM")


def decode_image(file: str | os.PathLike[str] | IO[bytes], name: str) -> np.ndarray:
    """Decodes an image file, upright, to uint8 [H, W, 1 or 3]. Errors call it `name`."""
    too_large = f"{name} has more than {MAX_PIXELS:,} pixels; shrink it or remove it."
    try:
        with Image.open(file, formats=_FORMATS) as image:
            if image.width * image.height > MAX_PIXELS:
                raise InputError(too_large)
            ImageOps.exif_transpose(image, in_place=True)
            return _pixels_of(image, name)
    except InputError:
        raise
    except Image.DecompressionBombError as error:
        raise InputError(too_large) from error
    except Exception as error:  # Pillow's decoders raise many unrelated types on damaged files.
        cause = "unknown format" if isinstance(error, UnidentifiedImageError) else error
        raise InputError(
            f"{name} cannot be read as an image ({cause}); replace it or remove it."
        ) from error


def normalise_images(array: ArrayLike, name: str) -> np.ndarray:
    """Turns [N, H, W], [N, H, W, C] or [N, C, H, W] numbers into uint8 [N, H, W, 1 or 3].

    Floats may span 0-1 or 0-255, and integers 8 or 16 bits. Errors call the array `name`.
    """
    images = np.asarray(array)
    if images.ndim not in (3, 4) or images.size == 0:
        raise InputError(
            f"{name} has shape {images.shape}; give at least one image, as [N, H, W], "
            "[N, H, W, C] or [N, C, H, W]."
        )
    return _flatten_alpha(_to_uint8(_channels_last(images, name), name))


def drop_unused_colour(image: np.ndarray) -> np.ndarray:
    """Returns uint8 [H, W, 1] if all channels of `image` [H, W, C] are equal, else `image`."""
    grey = image[..., :1]
    return grey if image.shape[-1] == 1 or (image == grey).all() else image


def to_pillow(image: np.ndarray) -> Image.Image:
    """Wraps uint8 [H, W, 1 or 3] as a grey or RGB Pillow image."""
    return Image.fromarray(image[..., 0] if image.shape[-1] == 1 else image)


def _pixels_of(image: Image.Image, name: str) -> np.ndarray:
    # Pillow's own conversion clips deep images at 255 instead of scaling them.
    if image.mode.startswith("I;16"):
        return np.atleast_3d(np.asarray(image) >> 8).astype(np.uint8)
    if image.mode in ("I", "F"):
        return np.atleast_3d(_to_uint8(np.asarray(image), name))
    if image.has_transparency_data:
        return _flatten_alpha(np.asarray(image.convert("RGBA")))
    return np.atleast_3d(np.asarray(image if image.mode in ("L", "RGB") else image.convert("RGB")))


def _channels_last(images: np.ndarray, name: str) -> np.ndarray:
    if images.ndim == 3:
        return images[..., None]
    for channel_counts in ((1, 3), (2, 4)):
        if images.shape[3] in channel_counts:
            return images
        if images.shape[1] in channel_counts:
            return images.transpose(0, 2, 3, 1)
    raise InputError(
        f"{name} has shape {images.shape}, with no axis of 1 to 4 channels; "
        "give grey or RGB images, as [N, H, W, C] or [N, C, H, W]."
    )


def _to_uint8(values: np.ndarray, name: str) -> np.ndarray:
    if values.dtype == np.uint8:
        return values
    if values.dtype.kind not in "buif":
        raise InputError(f"{name} holds {values.dtype} values; give pixels as numbers.")
    low, high = float(values.min()), float(values.max())
    if not np.isfinite([low, high]).all():
        raise InputError(f"{name} holds NaN or infinite pixels; mend or remove those images.")
    if values.dtype.kind in "ui" and low >= 0:
        if high < 2**8:
            return values.astype(np.uint8)
        # Anything between is neither 8 nor 16 bits, and would come out nearly black.
        if 2**12 <= high < 2**16:
            return (values >> 8).astype(np.uint8)
    # Values a little over 1 are an overshoot of 0-1, and would be black if read as 0-255.
    scale = np.float32(255 if high < 2 else 1)
    if low * scale < -0.5 or high * scale >= 255.5:
        raise InputError(
            f"{name} holds pixels from {low:g} to {high:g}; give them in 0-1 or 0-255, "
            "without subtracting a mean."
        )
    scaled = values * scale
    return np.rint(scaled, out=scaled).astype(np.uint8)


def _flatten_alpha(pixels: np.ndarray) -> np.ndarray:
    """Lays [..., 2 or 4] over white, since formats disagree on the colour of invisible pixels."""
    if pixels.shape[-1] in (1, 3):
        return pixels
    colour, alpha = pixels[..., :-1], pixels[..., -1:].astype(np.uint16)
    return ((colour * alpha + 255 * (255 - alpha) + 127) // 255).astype(np.uint8)
