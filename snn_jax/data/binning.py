"""From a data set's recordings to its frames: find their shape, then bin each recording once."""

import dataclasses
import logging
import math
import sys
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from tqdm import tqdm

from snn_jax.data.cache import ImageCache
from snn_jax.data.events import MAX_SENSOR_SIDE, POLARITIES, Events
from snn_jax.data.frames import FEW_CHANNELS, as_frames, check_axes, lengths_of, time_first
from snn_jax.data.preprocessing import Preprocessing
from snn_jax.data.source import LabelledImages, Recording
from snn_jax.data.targets import padded_targets
from snn_jax.errors import InputError
from snn_jax.kinds import Kind, whole

logger = logging.getLogger(__name__)

TIME_BINS = 10  # for events, unless another number is asked for
MAX_EXAMPLE_BYTES = 64 * 2**20
_SURVEYED_RECORDINGS = 100
SENSOR_SIZE = Kind(
    f"(width, height), each from 1 to {MAX_SENSOR_SIDE}",
    lambda x: (
        type(x) is tuple
        and len(x) in (2, 3)  # Tonic's sensor_size ends with the polarities
        and all(map(whole(1, MAX_SENSOR_SIDE).accepts, x))
    ),
)


def find_shape(
    parts: Sequence[LabelledImages],
    time_bins: int | None,
    sensor_size: tuple[int, int] | None,
    largest_side: int | None,
    known: Preprocessing | None,
) -> Preprocessing:
    """The input for these splits of recordings. A sensor over `largest_side` is shrunk to it."""
    name, content = _read(parts[0], 0)
    off_polarity = 0.0
    if isinstance(content, Events):
        width, height = sensor_size or _sensor_size(parts)
        off_polarity = known.off_polarity if known else _off_polarity(parts[0])
        time_bins, channels = time_bins or TIME_BINS, POLARITIES
    else:
        frames = time_first(np.asarray(content)[None], name, sensor_size=sensor_size)
        height, width, channels = frames.shape[2:]
        if not known:
            _check_are_frames(np.asarray(content), channels, time_bins, name)
        own_bins = max(map(_length, _each(parts[:1], "Measuring")))
        if time_bins not in (None, own_bins) and not known:
            raise InputError(
                f"data.time_bins is {time_bins}, but the data comes binned into {own_bins} frames; "
                "leave it unset. snn.timesteps sets the steps that the frames share."
            )
        if sensor_size not in (None, (width, height)):
            raise InputError(
                f"data.sensor_size is {sensor_size}, but {name} comes binned into frames of "
                f"{(width, height)}; leave it unset."
            )
        time_bins = (known and known.time_bins) or own_bins
    shrink = math.ceil(max(height, width) / largest_side) if largest_side and height > 1 else 1
    if shrink > 1:
        logger.info("Adding up squares of %d×%d pixels, for data.image_size.", shrink, shrink)
    height, width = math.ceil(height / shrink), math.ceil(width / shrink)
    if (size := 4 * time_bins * height * width * channels) > MAX_EXAMPLE_BYTES:
        raise InputError(
            f"{time_bins} frames of {width}×{height} take {size / 2**20:,.0f} MiB an example, over "
            f"the limit of {MAX_EXAMPLE_BYTES // 2**20}; lower data.image_size or data.time_bins."
        )
    return Preprocessing(
        height,
        width,
        channels,
        values="real",
        time_bins=time_bins,
        shrink=shrink,
        off_polarity=off_polarity,
    )


def binned(
    parts: Sequence[LabelledImages], preprocessing: Preprocessing, checked: bool = True
) -> list[LabelledImages]:
    """The same splits as frames. Each recording is read once, and none stays in memory."""
    return [_binned(part, preprocessing, checked) for part in parts]


def _binned(part: LabelledImages, preprocessing: Preprocessing, checked: bool) -> LabelledImages:
    lengths = np.zeros(len(part), np.int32)

    def packed() -> Iterator[np.ndarray]:
        for index, (name, content) in enumerate(_each([part], "Binning")):
            frames = as_frames(content, preprocessing, name, checked)
            lengths[index] = len(frames)
            # Frames of events are mostly zeros, so they pack to a few percent of their size.
            yield np.frombuffer(zlib.compress(frames.tobytes(), 1), np.uint8)

    cache = ImageCache(packed(), 1, 1)

    def read(index: int) -> np.ndarray:
        unpacked = zlib.decompress(cache.read(index).tobytes())
        return np.frombuffer(unpacked, np.float32).reshape(-1, *preprocessing.shape)

    targets = part.targets
    if part.by_step and targets is not None:
        targets = padded_targets(targets, lengths, max(preprocessing.time_bins or 1, lengths.max()))
    return dataclasses.replace(part, read=read, targets=targets, lengths=lengths)


def _length(recording: Recording) -> int:
    name, content = recording
    if isinstance(content, Events):
        raise InputError(f"{name} holds events, and other files frames; give only one kind.")
    check_axes(content[None], name)
    return int(lengths_of(content[None])[0])


def _check_are_frames(x: np.ndarray, channels: int, time_bins: int | None, name: str) -> None:
    """Refuses an example whose first axis is not its time."""
    if x.ndim == 4 and len(x) <= FEW_CHANNELS < channels and time_bins is None:
        raise InputError(
            f"{name} has shape {x.shape}, which looks like polarity first. Put time first: "
            "x.transpose(0, 4, 1, 2, 3) for [N, 2, H, W, T], or x.swapaxes(1, 2) for "
            f"[N, 2, T, H, W]. If it does have {len(x)} frames, set data.time_bins={len(x)}."
        )
    if x.ndim == 2 and x.shape[1] == 4:
        counts = np.array([len(np.unique(column)) for column in x.T])
        is_time = (x[1:] >= x[:-1]).all(axis=0) & (counts > 8)
        if is_time.any() and counts.min() <= POLARITIES:
            raise InputError(
                f"{name} looks like a list of events, whose four columns have no names. Name them "
                'in their order, as in np.rec.fromarrays(events.T, names="x,y,p,t"). If it is a '
                "sequence, give it the shape [time, 1, 4]."
            )


def _off_polarity(train: LabelledImages) -> float:
    """Polarities of 1 and 2 are OFF and ON, as 0 and 1 are. One recording may have only either."""
    found: set[float] = set()
    for index in range(min(len(train), _SURVEYED_RECORDINGS)):
        if len(found) < POLARITIES and isinstance(content := _read(train, index).content, Events):
            found.update(np.unique(content.p).tolist())
    return max(0.0, float(min(found))) if len(found) == POLARITIES else 0.0


def _sensor_size(parts: Sequence[LabelledImages]) -> tuple[int, int]:
    width = height = 0
    for name, content in _each(parts, "Finding the sensor's size"):
        if not isinstance(content, Events):
            raise InputError(f"{name} holds frames, and other files events; give only one kind.")
        width, height = max(width, content.sensor_size[0]), max(height, content.sensor_size[1])
    if not width:
        raise InputError("Every recording is empty; give some that hold events.")
    return width, height


def _read(part: LabelledImages, index: int) -> Recording:
    recording: Any = part.read(index)
    return recording


def _each(parts: Sequence[LabelledImages], title: str) -> Iterator[Recording]:
    recordings = (_read(part, index) for part in parts for index in range(len(part)))
    interval = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 15
    yield from tqdm(recordings, title, sum(map(len, parts)), unit="recording", mininterval=interval)
