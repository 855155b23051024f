"""Pictures as [H, W, C]: decoded from files, or with the channels of an array put in order."""

import os
from typing import IO

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from snn_jax.errors import InputError

PICTURE_CHANNELS = (1, 3)
ALPHA_CHANNELS = (2, 4)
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


def channels_last(
    images: np.ndarray, name: str, expected: tuple[int, ...] | None = None
) -> np.ndarray:
    """Turns [N, H, W], [N, H, W, C] or [N, C, H, W] into [N, H, W, C].

    The `expected` (H, W, C), if there is one, settles shapes that could be read both ways.
    """
    if images.ndim not in (3, 4) or images.size == 0:
        fix = {
            2: " Signals [N, L] become that with x[:, None]; a table needs data.values=real.",
            5: " Frames need snn.encoding=frames, as the preset `events` has it, or become "
            "channels with x.reshape(N, T * C, H, W).",
        }
        raise InputError(
            f"{name} has shape {images.shape}; give at least one image, as [N, H, W], "
            f"[N, H, W, C] or [N, C, H, W].{fix.get(images.ndim, '')}"
        )
    if images.ndim == 3:
        return images[..., None]
    return images.transpose(0, 2, 3, 1) if _is_first(images.shape[1:], expected) else images


def flatten_alpha(pixels: np.ndarray) -> np.ndarray:
    """Lays [..., 2 or 4] over white, since formats disagree on the colour of invisible pixels."""
    colour, alpha = pixels[..., :-1], pixels[..., -1:].astype(np.uint16)
    return ((colour * alpha + 255 * (255 - alpha) + 127) // 255).astype(np.uint8)


def match_channels(images: np.ndarray, channels: int, name: str) -> np.ndarray:
    """Returns uint8 [N, H, W, c] without any alpha, if it can be an input of `channels`."""
    could_be_alpha = images.shape[-1] in ALPHA_CHANNELS and images[..., -1].max() >= 64
    if channels in PICTURE_CHANNELS and could_be_alpha:
        return flatten_alpha(images)
    check_channels(images.shape[-1], channels, name)
    return images


def check_channels(found: int, channels: int, name: str) -> None:
    """Refuses `found` channels for an input of `channels`. Only grey and RGB convert."""
    if found != channels and not {found, channels} <= set(PICTURE_CHANNELS):
        raise InputError(
            f"{name} has {found} channel(s), but the training data has {channels}; "
            f"give arrays of shape [N, H, W, {channels}] or [N, {channels}, H, W]."
        )


def _is_first(shape: tuple[int, ...], expected: tuple[int, ...] | None) -> bool:
    first, middle, last = shape
    if expected in (shape, (middle, last, first)):
        return expected != shape
    unusual = expected[2:] if expected and expected[2] not in PICTURE_CHANNELS else ()
    for counts in (unusual, PICTURE_CHANNELS, ALPHA_CHANNELS):
        if first in counts or last in counts:
            return last not in counts
    if middle in (first, last):  # Two equal sides are a square image.
        return middle != first
    return first < last
