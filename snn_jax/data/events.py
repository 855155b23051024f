"""Recordings of events: reading their files, and counting them into frames.

A recording is a structured array with the fields x, y, t and p, as Tonic has it, with t in
microseconds. A cochlea's events have no y, and may have no p.
"""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from snn_jax.data.numpy_files import load_array, sizes_by_key
from snn_jax.data.preprocessing import Preprocessing
from snn_jax.data.sound import Sound, is_sound_name, read_sound
from snn_jax.errors import InputError

MAX_FILE_BYTES = 2**30
MAX_SENSOR_SIDE = 4096
POLARITIES = 2
EVENT = np.dtype([("x", np.int32), ("y", np.int32), ("t", np.int64), ("p", np.int8)])
OTHER_FORMATS = (
    "Save sound as WAV or FLAC. Read other recordings with their own library, such as Tonic, and "
    "save each as <class>/<name>.npz with np.savez(file, t=t, x=x, y=y, p=p), or a sequence "
    "[time, channel] with np.save."
)

_FIELD_NAMES = {"t": ("t", "ts", "time", "timestamp"), "p": ("p", "on", "polarity")}
_FEW_EVENTS = 16  # So few may happen at once.
_RECORDING_NAME = re.compile(r".*\.(bin|aedat4?|np[yz])", re.IGNORECASE | re.DOTALL)
_BIN_EVENT_BYTES = 5
_OVERFLOW_ROW = 240  # in a .bin file, this y marks no event but a jump in time
_OVERFLOW_MICROSECONDS = 2**13
_TEXT_BYTES = bytes(range(32, 127)) + b"\t\r\n"


class Events(NamedTuple):
    """One checked recording. Each array has one entry per event, in any order."""

    x: np.ndarray
    y: np.ndarray
    t: np.ndarray
    p: np.ndarray
    sensor_size: tuple[int, int]  # (width, height): as its file says, or as far as its events reach
    has_y: bool

    @property
    def elapsed(self) -> np.ndarray:
        """Microseconds since the first event."""
        return self.t - self.t.min() if len(self.t) else self.t

    @property
    def duration_ms(self) -> float:
        return float(self.elapsed.max(initial=0)) / 1000


def is_recording_name(name: str) -> bool:
    return _RECORDING_NAME.fullmatch(name) is not None


def is_events(value: Any) -> bool:
    """Whether `value` is a structured array, as events come."""
    return bool(getattr(getattr(value, "dtype", None), "names", None))


def read_recording(path: str | os.PathLike[str]) -> Events | Sound | np.ndarray:
    """The events or the sound in a file, or its frames if they come binned."""
    path = Path(path)
    readers = {".bin": _read_bin, ".npz": _read_numpy, ".npy": _read_numpy}
    try:
        _check_size(path.stat().st_size, path)
        if is_sound_name(path.name):
            return read_sound(path)
        return readers.get(path.suffix.lower(), _read_aedat)(path)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror or error}); check it.") from error


def as_events(
    columns: np.ndarray | Mapping[str, np.ndarray],
    name: str,
    sensor_size: tuple[int, int] | None = None,
) -> Events:
    """Check a structured array, or its columns by name."""
    fields = (columns.dtype.names or ()) if isinstance(columns, np.ndarray) else tuple(columns)
    time, polarity = (next((x for x in _FIELD_NAMES[key] if x in fields), None) for key in "tp")
    if not ("x" in fields and time and (polarity or len(fields) == 2)):
        raise InputError(f"{name} holds {list(fields)}; give events with the fields x, y, t and p.")
    x, t = (np.asarray(columns[field]).ravel() for field in ("x", time))
    p = np.asarray(columns[polarity]).ravel() if polarity else np.ones(len(x), int)
    y = np.asarray(columns["y"]).ravel() if "y" in fields else np.zeros(len(x), int)
    if not len(x) == len(y) == len(t) == len(p):
        raise InputError(f"{name} has x, y, t and p of different lengths; give one each per event.")
    for field, values in zip("xytp", (x, y, t, p), strict=True):
        if values.dtype.kind not in "buif" or not np.isfinite(values).all():
            raise InputError(f"{name} has a {field} that is no finite number; mend or remove it.")
    for field, values in ("x", x), ("y", y):
        is_whole = values.dtype.kind != "f" or not (values % 1).any()
        if (
            not is_whole
            or values.min(initial=0) < 0
            or int(values.max(initial=0)) >= MAX_SENSOR_SIDE
        ):
            raise InputError(
                f"{name} has {field} from {values.min():g} to {values.max():g}; give whole "
                f"numbers from 0 to {MAX_SENSOR_SIDE - 1}."
            )
    x, y = x.astype(np.int64), y.astype(np.int64)
    t = t.astype(np.float64 if t.dtype.kind == "f" else np.int64)
    reach = int(x.max(initial=-1)) + 1, int(y.max(initial=-1)) + 1
    return Events(x, y, t, p, sensor_size or reach, "y" in fields)


def check_polarities(events: Events, how: Preprocessing, name: str) -> None:
    """Refuses events that would lose their polarity as they are counted."""
    polarities = np.unique(events.p)
    is_on = polarities > how.off_polarity
    if is_on.sum() > 1 or (~is_on).sum() > 1 or len(polarities) > (how.polarities or POLARITIES):
        raise InputError(
            f"{name} has the polarities {polarities[:6].tolist()}; give the training data's one, "
            f"or one value for OFF, of at most {how.off_polarity:g}, and one above that for ON."
        )


def check_spread(events: Events, name: str) -> None:
    """Refuses times that are all equal, or of which a few are far from the rest."""
    if len(events.t) < _FEW_EVENTS:
        return
    few = max(1, len(events.t) // 100)
    places = [0, few, -1 - few, -1]
    first, early, late, last = np.partition(events.t, places)[places].tolist()
    if 10 * (late - early) <= last - first:
        raise InputError(
            f"{name} lasts from t={first} to {last}, with nearly all its events between {early} "
            f"and {late}, so they would fall into one frame; mend its times, or remove it, or "
            "set data.frame_ms to a number."
        )


def frame_numbers(events: Events, how: Preprocessing) -> np.ndarray:
    """The frame of each event, as a float. With the first at t₀ and the last at t₁, that is

    ⌊(t − t₀) / frame_ms⌋,  or without it  min(⌊time_bins · (t − t₀) / (t₁ − t₀)⌋, time_bins − 1)
    """
    elapsed = events.elapsed
    if how.frame_ms:
        return elapsed // float(f"{1000 * how.frame_ms:.12g}")
    assert how.time_bins
    return np.minimum(how.time_bins * elapsed // (elapsed.max(initial=0) or 1), how.time_bins - 1)


def count_events(
    events: Events, numbers: np.ndarray, frames: int, how: Preprocessing, name: str
) -> np.ndarray:
    """float32 [frames, H, W, C]: the events in the frames of these `numbers`, OFF before ON."""
    polarities = how.polarities or POLARITIES
    height, width = how.height, how.width // (how.polarities or 1)
    rows, columns = events.y // how.shrink, events.x // how.shrink
    if rows.max(initial=0) >= height or columns.max(initial=0) >= width:
        raise InputError(
            f"{name} has events out to x={events.x.max()} and y={events.y.max()}, beyond a sensor "
            f"of {width * how.shrink}×{height * how.shrink}; remove it, or train with a "
            "data.sensor_size (width, height) that holds them."
        )
    polarity = np.where(events.p > how.off_polarity, polarities - 1, 0)
    shape = frames, height, width, polarities
    places = np.ravel_multi_index((numbers.astype(np.int64), rows, columns, polarity), shape)
    counts = np.bincount(places, minlength=np.prod(shape)).reshape(shape).astype(np.float32)
    return counts.swapaxes(2, 3).reshape(frames, *how.shape) if how.polarities else counts


def _read_bin(path: Path) -> Events:
    """N-MNIST's format: x, y, then one bit of polarity and 23 bits of microseconds."""
    content = path.read_bytes()
    if len(content) % _BIN_EVENT_BYTES:
        raise InputError(
            f"{path} has {len(content):,} bytes, and an event has {_BIN_EVENT_BYTES}, so it is cut "
            "short or is not in N-MNIST's format; replace it or remove it."
        )
    x, y, high, middle, low = np.frombuffer(content, np.uint8).reshape(-1, _BIN_EVENT_BYTES).T
    is_text = content and not content.translate(None, _TEXT_BYTES)
    if is_text or y.max(initial=0) > _OVERFLOW_ROW:
        cause = "it is text" if is_text else f"it has an event in row {y.max()}"
        raise InputError(f"{path} is not in N-MNIST's format: {cause}; replace it or remove it.")
    t = (high & 0x7F).astype(np.int64) << 16 | middle.astype(np.int64) << 8 | low
    is_event = y != _OVERFLOW_ROW
    t += _OVERFLOW_MICROSECONDS * np.cumsum(~is_event)
    columns = {"x": x, "y": y, "t": t, "p": high >> 7}
    return as_events({field: values[is_event] for field, values in columns.items()}, str(path))


def _read_numpy(path: Path) -> Events | np.ndarray:
    """SpikingJelly's `t`, `x`, `y` and `p`, or one array: its `frames`, or Tonic's events."""
    sizes = sizes_by_key(path)
    _check_size(sum(sizes.values()), path)
    arrays = {key: load_array(path, key) for key in sizes}
    if "frames" not in arrays and len(arrays) != 1:
        return as_events(arrays, str(path))
    array = arrays.get("frames", next(iter(arrays.values())))
    return as_events(array, str(path)) if is_events(array) else array


def _read_aedat(path: Path) -> Events:
    with path.open("rb") as file:
        first_line = file.readline(20).strip()
    if first_line != b"#!AER-DAT4.0":
        version = re.fullmatch(rb"#!AER-DAT([\d.]+)", first_line)
        cause = f"is AEDAT {version[1].decode()}" if version else "does not begin as AEDAT does"
        raise InputError(f"{path} {cause}, and only AEDAT 4 is read. {OTHER_FORMATS}")
    try:
        import aedat
    except ImportError as error:
        raise InputError(
            f"Reading {path} needs the package aedat; run: pip install 'aedat>=2.3'"
        ) from error
    packets, size = [], 0
    try:
        decoder = aedat.Decoder(path)
        cameras = [s for s in decoder.id_to_stream().values() if s["type"] == "events"]
        for packet in decoder:
            if "events" in packet:
                packets.append(packet["events"])
                size += packet["events"].nbytes
                _check_size(size, path)
    except RuntimeError as error:
        raise InputError(
            f"{path} is cut short or damaged ({error}); replace it or remove it."
        ) from error
    if len(cameras) != 1:
        raise InputError(f"{path} has {len(cameras)} streams of events; give files with one.")
    events = np.concatenate(packets) if packets else np.zeros(0, EVENT)
    return as_events(events, str(path), (cameras[0]["width"], cameras[0]["height"]))


def _check_size(size: int, path: Path) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{path} holds more than {MAX_FILE_BYTES / 2**30:g} GiB, the limit for one recording; "
            "cut it into one file for each example."
        )
