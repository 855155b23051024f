"""From a data set's recordings to its frames: find their shape, then bin each recording once."""

import dataclasses
import itertools
import logging
import math
import sys
import zlib
from collections.abc import Iterator, Sequence

import numpy as np
from tqdm import tqdm

from snn_jax.data import sound
from snn_jax.data.cache import ImageCache
from snn_jax.data.events import POLARITIES, Events, check_spread
from snn_jax.data.frames import (
    FEW_CHANNELS,
    as_frames,
    check_axes,
    check_size,
    lengths_of,
    time_first,
)
from snn_jax.data.options import LoadOptions
from snn_jax.data.preprocessing import Preprocessing
from snn_jax.data.source import LabelledImages, Recording
from snn_jax.data.targets import padded_targets
from snn_jax.errors import InputError

logger = logging.getLogger(__name__)

CAMERA_BINS, CHANNEL_BINS = 10, 100  # unless another number is asked for
_SURVEYED_SOUNDS = 500


def find_input(
    parts: Sequence[LabelledImages], options: LoadOptions, known: Preprocessing | None
) -> Preprocessing:
    """The input for these splits of recordings. A sensor over `image_size` is shrunk to it."""
    known = known if known and known.time_bins else None
    _, content = parts[0].read(0)
    if isinstance(content, Events):
        found = _input_of_events(parts, options, known)
    elif isinstance(content, sound.Sound):
        found = _input_of_sound(parts[0], options, known)
    else:
        found = _input_of_frames(parts[0], options, known)
    if options.image_size and found.height > 1:
        shrink = math.ceil(max(found.height, found.width) / options.image_size)
        height, width = math.ceil(found.height / shrink), math.ceil(found.width / shrink)
        found = dataclasses.replace(found, height=height, width=width, shrink=shrink)
    if found.shrink > 1:
        logger.info("Adding up squares of %d×%d pixels, for data.image_size.", shrink, shrink)
    check_size(found.time_bins or 1, found, "The data")
    return found


def binned(part: LabelledImages, how: Preprocessing, checked: bool = True) -> LabelledImages:
    """The same split as frames. Each recording is read once, and none stays in memory."""
    assert how.time_bins
    lengths = np.zeros(len(part), np.int32)

    def packed() -> Iterator[np.ndarray]:
        for index, (name, content) in enumerate(_each([part], "Binning")):
            frames = as_frames(content, how, name, checked)
            lengths[index] = len(frames)
            # Frames of events are mostly zeros, so they pack to a few percent of their size.
            yield np.frombuffer(zlib.compress(frames.tobytes(), 1), np.uint8)

    def read(index: int) -> np.ndarray:
        unpacked = zlib.decompress(cache.read(index).tobytes())
        return np.frombuffer(unpacked, np.float32).reshape(-1, *how.shape)

    cache = ImageCache(packed(), 1, 1)
    if lengths.max() > 4 * how.time_bins:
        name, _ = part.read(int(lengths.argmax()))
        logger.warning("%s has %d frames, and its split is padded to that.", name, lengths.max())
    targets = part.targets
    if part.by_step and targets is not None:
        targets = padded_targets(targets, lengths, max(how.time_bins, lengths.max()))
    return dataclasses.replace(part, read=read, targets=targets, lengths=lengths)


def _input_of_events(
    parts: Sequence[LabelledImages], options: LoadOptions, known: Preprocessing | None
) -> Preprocessing:
    train = parts[0]
    durations: list[float] = []
    reaches, found = [], set()
    for name, events in _each(parts, "Measuring", Events):
        if not (known or options.frame_ms or options.time_bins == 1):
            check_spread(events, name)
        reaches.append(events.sensor_size)
        if len(durations) < len(train):
            durations.append(events.duration_ms)
            found.update(np.unique(events.p).tolist())
    width, height = (options.sensor_size or np.max(reaches, 0).tolist())[:2]
    if not found:
        raise InputError("Every recording is empty; give some that hold events.")
    # Polarities of 1 and 2 are OFF and ON, as 0 and 1 are. One recording may have only either.
    off_polarity = max(0.0, float(min(found))) if len(found) == POLARITIES else 0.0
    # A run that took events with no y for a camera's has its polarities in `channels`.
    if train.read(0).content.has_y or (known and known.channels == POLARITIES):
        shape, polarities, time_bins = (height, width, POLARITIES), None, CAMERA_BINS
    else:
        polarities, time_bins = min(len(found), POLARITIES), CHANNEL_BINS
        shape = 1, polarities * width, 1

    longest = _usual_longest(durations)
    if known and not options.frame_ms and options.time_bins in (None, known.time_bins):
        frame_ms, time_bins = known.frame_ms, known.time_bins or time_bins
    elif options.frame_ms == "relative":
        frame_ms, time_bins = None, options.time_bins or time_bins
    elif options.frame_ms:
        frame_ms = float(options.frame_ms)
        time_bins = options.time_bins or int(longest / frame_ms) + 1
        if longest < frame_ms and options.time_bins != 1:
            raise InputError(
                f"The recordings last {longest:g} ms, and data.frame_ms is "
                f"{frame_ms:g}; give their times t in microseconds, or lower it."
            )
    else:
        time_bins = options.time_bins or time_bins
        frame_ms = _rounded_up(longest / time_bins, digits=len(str(time_bins)) + 1)
    return Preprocessing(
        *shape,
        values="real",
        time_bins=time_bins,
        frame_ms=frame_ms,
        off_polarity=known.off_polarity if known else off_polarity,
        polarities=polarities,
    )


def _input_of_sound(
    train: LabelledImages, options: LoadOptions, known: Preprocessing | None
) -> Preprocessing:
    if known and not options.frame_ms:
        frame_ms, time_bins = known.frame_ms, known.time_bins
    elif options.frame_ms == "relative":
        frame_ms, time_bins = None, CHANNEL_BINS
    else:
        frame_ms = float(options.frame_ms or sound.FRAME_MS)
        durations = [x.duration_ms for _, x in _each([train], "Measuring", sound.Sound)]
        time_bins = sound.count_frames(_usual_longest(durations), frame_ms)
    some = (train.read(index).content for index in range(min(len(train), _SURVEYED_SOUNDS)))
    top_hz = known.top_hz if known and known.top_hz else sound.top_frequency(some)
    bands = len(sound.band_corners(top_hz)) - 2
    logger.info("Sound becomes %d mel bands of up to %g Hz.", bands, top_hz)
    time_bins = options.time_bins or time_bins
    return Preprocessing(
        1, bands, 1, values="real", time_bins=time_bins, frame_ms=frame_ms, top_hz=top_hz
    )


def _input_of_frames(
    train: LabelledImages, options: LoadOptions, known: Preprocessing | None
) -> Preprocessing:
    longest = 0
    for own_name, content in _each([train], "Measuring", np.ndarray):
        check_axes(content[None], own_name)
        if (length := int(lengths_of(content[None])[0])) >= longest:
            longest, name, example = length, own_name, content[: max(length, 1)]
    sensor_size = options.sensor_size[:2] if options.sensor_size else None
    height, width, channels = time_first(example[None], name, sensor_size=sensor_size).shape[2:]
    if not known:
        _check_are_frames(example, channels, options.time_bins, name)
    unfit = {
        "time_bins": not known and options.time_bins not in (None, longest),
        "sensor_size": sensor_size not in (None, (width, height)),
        "frame_ms": options.frame_ms is not None,
    }
    for field in itertools.compress(unfit, unfit.values()):
        raise InputError(
            f"data.{field} is {getattr(options, field)}, but {name} comes binned into {longest} "
            f"frames of {(width, height)}; leave it unset."
        )
    time_bins, takes_lengths = (known.time_bins, known.takes_lengths) if known else (longest, True)
    return Preprocessing(
        height, width, channels, values="real", time_bins=time_bins, takes_lengths=takes_lengths
    )


def _usual_longest(durations: Sequence[float]) -> float:
    """The longest of those that last up to twice as long as nine in ten do."""
    lasting = [duration for duration in durations if duration > 0] or [0.0]
    limit = 2 * np.percentile(lasting, 90, method="lower")
    return max(duration for duration in lasting if duration <= limit)


def _rounded_up(value: float, digits: int) -> float:
    """The next number of so many digits, so that a recording ends just within its last frame."""
    decimals = digits - 1 - math.floor(math.log10(value or 1.0))
    return round((math.floor(value * 10**decimals + 1e-6) + 1) / 10**decimals, decimals)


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


def _each(parts: Sequence[LabelledImages], title: str, kind: type = object) -> Iterator[Recording]:
    recordings = (part.read(index) for part in parts for index in range(len(part)))
    interval = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 15
    total = sum(map(len, parts))
    for recording in tqdm(recordings, title, total, unit="recording", mininterval=interval):
        if not isinstance(recording.content, kind):
            raise InputError(f"{recording.name} is unlike the others; give only events or frames.")
        yield recording
