"""Which numbers are plainly pixels, and how those become the 256 levels of uint8."""

import numpy as np

from snn_jax.errors import InputError

_FEW_LEVELS = 64
_CHUNK_VALUES = 2**22


def white_of(values: np.ndarray, name: str) -> int | None:
    """1, 255 or 65535 if `values` are plainly pixels up to that, and otherwise None.

    They must lie in that range, and a hundredth of those above zero must reach a quarter of it.
    """
    low, high = extremes(values, name)
    is_whole = values.dtype.kind in "ui"
    if values.dtype == np.uint8 and (high >= _FEW_LEVELS or high == 0):
        return 255
    for white in (255, 65535) if is_whole else (1, 255):
        level = white / 255
        if -level / 2 <= low and high < white + level / 2:
            bright = np.count_nonzero(values >= (_FEW_LEVELS - 0.5) * level)
            if 100 * bright < np.count_nonzero(values):
                return None
            # Fractions up to 100 are rather percentages.
            is_percent = white == 255 and high < 128 and not is_whole and (values % 1).any()
            return None if is_percent else white
    return None


def standard_levels(values: np.ndarray, name: str) -> np.ndarray:
    """Reads floats in 0-1 or 0-255, or integers of 8 or 16 bits, as uint8 of the same shape."""
    if values.dtype == np.uint8:
        return values
    low, high = extremes(values, name)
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


def check_no_stray_pixel(values: np.ndarray, name: str) -> None:
    """Among floats in 0-1, one of 255 would have all others rounded to two levels."""
    if values.dtype.kind == "f" and (high := values.max()) >= 2:
        fractions = np.count_nonzero((values > 0) & (values < 1))
        if fractions > 100 * np.count_nonzero(values >= 2):
            raise InputError(f"{name} holds pixels in 0-1, and the value {high:g}; mend that.")


def file_values(image: np.ndarray, name: str, as_saved: bool) -> np.ndarray:
    """A decoded image file as 8-bit levels, or `as_saved` in float32."""
    if as_saved and image.dtype == np.uint8:
        raise InputError(
            f"{name} has 8-bit pixels, and the training data has values in units of its own; "
            "give an array of those, or a 16-bit or floating-point file."
        )
    if as_saved:
        return as_float32(image, name)
    if image.dtype == np.uint16:
        return (image >> 8).astype(np.uint8)
    if image.dtype.kind == "f" and 2 <= image.max() < 16 and (image % 1).any():
        raise InputError(
            f"{name} holds fractions up to {image.max():g}, which would be rounded to a few "
            "levels; scale it to 0-1."
        )
    return standard_levels(image, name)


def stretch(values: np.ndarray, low: float, high: float, name: str) -> np.ndarray:
    """Maps `low` to 0 and `high` to 255, clipping what lies beyond: uint8, shaped as [N, ...]."""
    least, most = extremes(values, name)
    if (least < low or most > high) and _mostly_outside(values, low, high):
        raise InputError(
            f"{name} holds values from {least:g} to {most:g}, most of them outside the training "
            f"data's {low:g} to {high:g}; give them in the same units as the training data."
        )
    levels = np.empty(values.shape, np.uint8)
    rows = max(1, _CHUNK_VALUES // values[0].size)
    for first in range(0, len(values), rows):
        shares = (values[first : first + rows].astype(np.float64) - low) / (high - low)
        levels[first : first + rows] = np.rint(255 * shares.clip(0, 1))
    return levels


def is_stretched(values: np.ndarray, low: float, high: float) -> bool:
    """Whether `values` are levels already, as `Split.read` gives, and not in `low` to `high`."""
    if values.dtype != np.uint8:
        return False
    if low != 0 or high % 1 or high >= _FEW_LEVELS:
        return True
    # Small counts come as uint8 too. Stretched, they lie four or more levels apart.
    steps = stretch(np.arange(high + 1), low, high, "The counts")
    return bool(np.isin(values, steps).all()) or _mostly_outside(values, low, high)


def as_float32(values: np.ndarray, name: str) -> np.ndarray:
    low, high = extremes(values, name)
    if max(-low, high) > float(np.finfo(np.float32).max):
        raise InputError(f"{name} holds values too large for float32; divide them by a constant.")
    return values.astype(np.float32, copy=False)


def extremes(values: np.ndarray, name: str) -> tuple[float, float]:
    """Returns the least and the greatest of `values`, which must be finite numbers."""
    if values.dtype.kind not in "buif":
        raise InputError(f"{name} holds {values.dtype} values; give pixels as numbers.")
    low, high = float(values.min()), float(values.max())
    if not np.isfinite([low, high]).all():
        raise InputError(f"{name} holds NaN or infinite pixels; mend or remove those images.")
    return low, high


def _mostly_outside(values: np.ndarray, low: float, high: float) -> bool:
    """Zeros are left out, since sparse data is mostly zeros in any units."""
    outside = ((values < low) | (values > high)) & (values != 0)
    return bool(2 * np.count_nonzero(outside) > np.count_nonzero(values))
