"""Input that changes in time, as float32 frames [F, H, W, C].

A sequence's frame is a row, [1, channels, 1], as a table's example is. Where examples differ in
length, a batch pads the shorter ones with frames that are all NaN.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from snn_jax.data.events import (
    POLARITIES,
    Events,
    as_events,
    check_polarities,
    check_spread,
    count_events,
    frame_numbers,
    is_events,
)
from snn_jax.data.levels import as_float32
from snn_jax.data.preprocessing import Preprocessing
from snn_jax.data.sound import Sound, count_frames, log_mel
from snn_jax.errors import InputError
from snn_jax.kinds import MAX_TIMESTEPS

MAX_EXAMPLE_BYTES = 64 * 2**20
FEW_CHANNELS = 3  # An axis that is no longer than this may be the channels'.
_FORMS = "[example, time, height, width, channel], or sequences as [example, time, channel]"


def conform_frames(x: Any, preprocessing: Preprocessing) -> np.ndarray:
    """A batch of recordings, frames or sequences as [N, F, H, W, C], padded to the longest."""
    if is_events(x) and x.ndim == 1:
        raise InputError("This array is one recording; pass `[events]`.")
    if holds_events(x) and not preprocessing.time_bins:
        raise InputError(
            "Events need a number of frames; give Network(..., time_bins=10), or bin them "
            "with snn_jax.data.load_dataset(recordings=...)."
        )
    if holds_events(x) or is_ragged(x):
        return padded([as_frames(one, preprocessing, f"Recording {i}") for i, one in enumerate(x)])
    return _conformed(_as_array(x, "The array of frames"), preprocessing, "The array of frames")


def as_frames(recording: Any, how: Preprocessing, name: str, checked: bool = True) -> np.ndarray:
    """One recording as [F, H, W, C], without padding. If `checked`, odd events are refused."""
    recording = as_events(recording, name) if is_events(recording) else recording
    if not isinstance(recording, Events | Sound):
        frames = _conformed(_as_array(recording, name)[None], how, name)
        return frames[0, : lengths_of(frames)[0]]
    assert how.time_bins
    _check_kind(recording, how, name)
    if isinstance(recording, Sound):
        frame_ms = how.frame_ms or recording.duration_ms / how.time_bins
        length = count_frames(recording.duration_ms, frame_ms)
        check_size(length, how, name)
        return log_mel(recording, frame_ms * np.arange(1, length + 1), frame_ms, how.top_hz or 0)
    if checked:
        check_polarities(recording, how, name)
    if checked and not how.frame_ms and how.time_bins > 1:
        check_spread(recording, name)
    numbers = frame_numbers(recording, how)
    length = int(numbers.max(initial=0)) + 1 if how.frame_ms else how.time_bins
    check_size(length, how, name)
    return count_events(recording, numbers, length, how, name)


def live_frame(
    latest: np.ndarray, preprocessing: Preprocessing, sample_rate: float | None = None
) -> np.ndarray:
    """The next frame of a live stream, for `step`. Call it once every `preprocessing.frame_ms`.

    Args:
        latest: The events since the last call, as a structured array. Or sound up to now, as floats
            from −1 to 1, [samples] or [samples, channels]. Only its last window is read.
        preprocessing: A run's or a data set's.
        sample_rate: For sound, the samples in a second.

    Returns:
        float32 [1, H, W, C].

    Examples:
        >>> how = snn_jax.data.Preprocessing(4, 4, 2, values="real", time_bins=10, frame_ms=5.0)
        >>> events = np.rec.fromarrays([[0, 3], [1, 1], [70, 900], [1, 1]], names="x,y,t,p")
        >>> snn_jax.data.live_frame(events, how)[0, 1, :, 1].tolist()
        [1.0, 0.0, 0.0, 1.0]
    """
    name = "The stream"
    if not preprocessing.frame_ms:
        raise InputError("These frames have no fixed length; train with a number in data.frame_ms.")
    if is_events(latest):
        _check_kind(events := as_events(latest, name), preprocessing, name)
        return count_events(events, np.zeros(len(events.t)), 1, preprocessing, name)
    if not sample_rate or np.asarray(latest).dtype.kind != "f" or np.size(latest) == 0:
        raise InputError("Give events, or samples as floats from −1 to 1 with their sample_rate.")
    sound = Sound(np.reshape(latest, (len(latest), -1)).mean(1), sample_rate)
    _check_kind(sound, preprocessing, name)
    now = np.array([sound.duration_ms])
    return log_mel(sound, now, preprocessing.frame_ms, preprocessing.top_hz or 0)


def check_size(frames: int, how: Preprocessing, name: str) -> None:
    size = 4 * frames * math.prod(how.shape)
    if size > MAX_EXAMPLE_BYTES or frames > MAX_TIMESTEPS:
        raise InputError(
            f"{name} has {frames:,} frames of {how.width}×{how.height}, or {size / 2**20:,.0f} MiB "
            f"an example, over the limit of {MAX_TIMESTEPS:,} frames or "
            f"{MAX_EXAMPLE_BYTES // 2**20} MiB. Mend its times or cut it shorter, or train with a "
            "greater data.frame_ms, or a lower data.image_size or data.time_bins."
        )


def _check_kind(recording: Events | Sound, how: Preprocessing, name: str) -> None:
    if isinstance(recording, Sound):
        found, fits = "sound", bool(how.top_hz)
    else:
        found, fits = "events", bool(how.polarities) or how.channels == POLARITIES
    if not fits:
        raise InputError(
            f"{name} holds {found}, which this input is not made of; give data like the training "
            "data to the run's `predict`, or bin it with snn_jax.data.load_dataset."
        )


def holds_events(x: Any) -> bool:
    """Whether `x` is a batch of recordings, each a structured array."""
    return is_events(x) or (_is_list(x) and is_events(x[0]))


def is_ragged(x: Any) -> bool:
    """Whether `x` is a list of sequences that differ in length."""
    return _is_list(x) and np.ndim(x[0]) > 1 and len(set(map(len, x))) > 1


def padded(examples: Sequence[np.ndarray], shape: tuple[int, ...] | None = None) -> np.ndarray:
    """Examples [f, H, W, C] as float32 [N, *shape], or else padded to the longest."""
    shape = shape or max(example.shape for example in examples)
    batch = np.full((len(examples), *shape), np.nan, np.float32)
    for row, example in zip(batch, examples, strict=True):
        row[: len(example)] = example
    return batch


def padding_of(frames: Any) -> Any:
    """For frames [..., H, W, C] that have been checked, whether each is padding: bool [...]."""
    return frames.__array_namespace__().isnan(frames[..., 0, 0, 0])


def lengths_of(x: np.ndarray) -> np.ndarray:
    """int32 [N]: the frames of each example of [N, F, ...], up to the last that is not all NaN."""
    if x.dtype.kind != "f":
        return np.full(len(x), x.shape[1], np.int32)
    is_padding = np.isnan(x).all(tuple(range(2, x.ndim)))
    counted = np.where(is_padding, 0, np.arange(1, x.shape[1] + 1))
    return counted.max(1).astype(np.int32)


def check_axes(array: np.ndarray, name: str) -> None:
    if array.ndim not in (3, 4, 5) or array.size == 0:
        raise InputError(f"{name} has shape {array.shape}; give frames as {_FORMS}.")


def time_first(
    array: np.ndarray,
    name: str,
    expected: Preprocessing | None = None,
    sensor_size: tuple[int, ...] | None = None,
) -> np.ndarray:
    """Turns [N, F, C], [N, F, H, W], [N, F, H, W, C] or [N, F, C, H, W] into [N, F, H, W, C].

    The `expected` input, or a `sensor_size` (width, height), settles what could be read both ways.
    """
    check_axes(array, name)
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
    is_padding = frames.__array_namespace__().isnan(frames)
    return (is_padding | ((frames >= 0) & (frames % 1 == 0))).all((1, 2, 3, 4))


def stack_as_channels(frames: np.ndarray) -> np.ndarray:
    """[..., F, H, W, C] as [..., H, W, F·C]."""
    side_by_side = np.moveaxis(frames, -4, -2)
    return side_by_side.reshape(*side_by_side.shape[:-2], -1)


def _conformed(array: np.ndarray, preprocessing: Preprocessing, name: str) -> np.ndarray:
    frames = _shrunk(time_first(array, name, preprocessing), preprocessing)
    if frames.shape[2:] != preprocessing.shape:
        height, width, channels = preprocessing.shape
        frame = width if height == channels == 1 else f"{height}, {width}, {channels}"
        raise InputError(
            f"{name} was read as {frames.shape[1]} frames of shape {frames.shape[2:]}, but the "
            f"network's are {preprocessing.shape}; give [example, time, {frame}]."
        )
    for example, length in zip(frames, lengths_of(frames), strict=True):
        as_float32(example[: max(length, 1)], name)  # which refuses NaN
    return frames.astype(np.float32, copy=False)


def _is_list(x: Any) -> bool:
    is_list = isinstance(x, list | tuple) or getattr(x, "dtype", None) == np.dtype(object)
    return is_list and len(x) > 0


def _as_array(x: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(x)
    except ValueError as error:
        raise InputError(f"{name} has frames of different shapes; give them one.") from error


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
