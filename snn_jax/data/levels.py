"""Brings numbers of any range to the 256 levels of uint8."""

import numpy as np

from snn_jax.errors import InputError

_FEW_LEVELS = 64
_CHUNK_VALUES = 2**22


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


def standard_white(values: np.ndarray, name: str) -> float | None:
    """Returns 1, 255 or 65535 if `values` make fair use of that range, and otherwise None."""
    low, high = extremes(values, name)
    if values.dtype.kind in "ui":
        if low >= 0 and _FEW_LEVELS <= high < 2**8:
            return 255
        return 65535 if low >= 0 and _FEW_LEVELS * 2**8 <= high < 2**16 else None
    if low * 255 >= -0.5 and _FEW_LEVELS - 0.5 <= high * 255 < 255.5:
        return 1
    if low < -0.5 or not _FEW_LEVELS <= high < 255.5:
        return None
    # Whole numbers lose nothing as they are, but percentages would lose most of their levels.
    return 255 if high >= 128 or not (values % 1).any() else None


def range_to_stretch(values: np.ndarray, name: str) -> tuple[float, float] | None:
    """Returns the values that should become 0 and 255, or None if a standard range suits them."""
    low, high = extremes(values, name)
    if low == high or standard_white(values, name):
        return None
    # Zero means "no events" or "no light", so it stays black unless the data is far from it.
    return (0.0 if 0 <= low <= high / 2 else low), high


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
