"""Input that changes in time, as float32 frames [F, H, W, C].

A sequence's frame is a row, [1, channels, 1], as a table's example is.
"""

from typing import Any

import numpy as np

from snn_jax.data.events import POLARITIES, Events, as_events, check_events, count_events, is_events
from snn_jax.data.levels import as_float32
from snn_jax.data.preprocessing import Preprocessing
from snn_jax.errors import InputError

FEW_CHANNELS = 3  # An axis that is no longer than this may be the channels'.
_FORMS = "[example, time, height, width, channel], or sequences as [example, time, channel]"


def conform_frames(x: Any, preprocessing: Preprocessing, any_length: bool = False) -> np.ndarray:
    """A batch of recordings, frames or sequences as the network's input, [N, F, H, W, C]."""
    if is_events(x) and x.ndim == 1:
        raise InputError("This array is one recording; pass `[events]`.")
    if holds_events(x):
        if not preprocessing.time_bins:
            raise InputError(
                "Events need a number of frames; give Network(..., time_bins=10), or bin them "
                "with snn_jax.data.load_dataset(recordings=...)."
            )
        names = (f"Recording {number}" for number in range(len(x)))
        return np.stack([as_frames(r, preprocessing, n) for r, n in zip(x, names, strict=True)])
    name = "The array of frames"
    frames = _shrunk(time_first(_as_array(x, name), name, preprocessing), preprocessing)
    _check_shape(frames.shape[1:], preprocessing, name, any_length)
    return as_float32(frames, name)


def as_frames(
    recording: Any, preprocessing: Preprocessing, name: str, checked: bool = True
) -> np.ndarray:
    """One recording's events or frames as [F, H, W, C]. If `checked`, odd events are refused."""
    recording = as_events(recording, name) if is_events(recording) else recording
    if not isinstance(recording, Events):
        frames = time_first(_as_array(recording, name)[None], name, preprocessing)
        frames = _shrunk(frames, preprocessing)[0]
        _check_shape(frames.shape, preprocessing, name)
        return as_float32(frames, name)
    assert preprocessing.time_bins
    height, width, channels = preprocessing.shape
    if channels != POLARITIES:
        raise InputError(f"{name} holds events, but the training data was frames; give those.")
    if checked:
        check_events(recording, preprocessing.time_bins, preprocessing.off_polarity, name)
    shape = preprocessing.time_bins, height, width
    return count_events(recording, shape, preprocessing.shrink, preprocessing.off_polarity, name)


def holds_events(x: Any) -> bool:
    """Whether `x` is a batch of recordings, each a structured array."""
    is_list = isinstance(x, list | tuple) or getattr(x, "dtype", None) == np.dtype(object)
    return is_events(x) or (is_list and len(x) > 0 and is_events(x[0]))


def time_first(
    array: np.ndarray,
    name: str,
    expected: Preprocessing | None = None,
    sensor_size: tuple[int, int] | None = None,
) -> np.ndarray:
    """Turns [N, F, C], [N, F, H, W], [N, F, H, W, C] or [N, F, C, H, W] into [N, F, H, W, C].

    The `expected` input, or a `sensor_size` (width, height), settles what could be read both ways.
    """
    if array.ndim not in (3, 4, 5) or array.size == 0:
        raise InputError(f"{name} has shape {array.shape}; give frames as {_FORMS}.")
    if array.ndim == 3:
        return array[:, :, None, :, None]
    if array.ndim == 4:
        return array[..., None]
    moved = np.moveaxis(array, 2, -1)
    for candidate in array, moved:
        if expected and _shrunk_shape(candidate.shape[2:], expected.shrink) == expected.shape:
            return candidate
        if sensor_size and candidate.shape[2:4] == sensor_size[::-1]:
            return candidate
    first, middle, last = array.shape[2:]
    if first > FEW_CHANNELS or (first == 1 and last <= FEW_CHANNELS):
        return array
    if last > FEW_CHANNELS:
        return moved
    raise InputError(
        f"{name} has frames of shape {array.shape[2:]}, which could be [height, width, channel] or "
        f"[channel, height, width]; set data.sensor_size to ({middle},{first}) for the first, or "
        f"to ({last},{middle}) for the second."
    )


def are_counts(frames: Any) -> Any:
    """For each example [N, F, H, W, C], whether all its values could be counts of events."""
    return ((frames >= 0) & (frames % 1 == 0)).all((1, 2, 3, 4))


def stack_as_channels(frames: np.ndarray) -> np.ndarray:
    """[..., F, H, W, C] as [..., H, W, F·C]."""
    side_by_side = np.moveaxis(frames, -4, -2)
    return side_by_side.reshape(*side_by_side.shape[:-2], -1)


def _as_array(x: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(x)
    except ValueError as error:
        raise InputError(f"{name} has examples of different shapes; pad them to one.") from error


def _shrunk_shape(shape: tuple[int, ...], shrink: int) -> tuple[int, ...]:
    height, width, channels = shape
    return -(-height // shrink), -(-width // shrink), channels


def _shrunk(frames: np.ndarray, preprocessing: Preprocessing) -> np.ndarray:
    """Add up each square of `shrink` × `shrink` pixels, unless that has been done."""
    shrink, shape = preprocessing.shrink, frames.shape[2:]
    if shape == preprocessing.shape or _shrunk_shape(shape, shrink) != preprocessing.shape:
        return frames
    for axis in 2, 3:
        corners = range(0, frames.shape[axis], shrink)
        frames = np.add.reduceat(frames, corners, axis, dtype=np.float32)
    return frames


def _check_shape(
    shape: tuple[int, ...], preprocessing: Preprocessing, name: str, any_length: bool = False
) -> None:
    if shape[1:] != preprocessing.shape:
        height, width, channels = preprocessing.shape
        frame = width if height == channels == 1 else f"{height}, {width}, {channels}"
        raise InputError(
            f"{name} was read as {shape[0]} frames of shape {shape[1:]}, but the network's are "
            f"{preprocessing.shape}; give [example, time, {frame}]."
        )
    if not any_length and shape[0] != preprocessing.time_bins:
        raise InputError(
            f"{name} has {shape[0]} frames, and the training data {preprocessing.time_bins}; "
            "cut or pad all examples to one length."
        )
