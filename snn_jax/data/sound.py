"""Sound files, and their log-mel frames.

Windows are measured in seconds and bands in hertz, and a band's power is a share of full scale. So
the frames do not depend on the sample rate, and nothing needs resampling.
"""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from snn_jax.errors import InputError

FRAME_MS = 20.0
MAX_SAMPLES = 2**28
FLOOR = 1e-9  # 90 dB below full scale, and 20 dB above a band's share of 16-bit rounding noise
LOWEST_HZ, TELEPHONE_HZ = 40.0, 4000.0
_TELEPHONE_BANDS = 40
_WINDOW_MS = 32.0
_SURVEYED_WINDOWS = 40  # of each file
_UNKNOWN_SIZE = 2**31 - 2**16  # A recorder that cannot rewind writes at least this in the header.


class Sound(NamedTuple):
    samples: np.ndarray  # [n], from −1 to 1
    rate: float  # samples a second

    @property
    def duration_ms(self) -> float:
        return 1000 * len(self.samples) / self.rate


def is_sound_name(name: str) -> bool:
    return name.lower().endswith((".wav", ".flac"))


def read_sound(path: Path) -> Sound:
    """The mean of a file's channels."""
    import soundfile

    try:
        with path.open("rb") as stream, soundfile.SoundFile(stream) as file:
            if file.frames * file.channels > MAX_SAMPLES:
                raise InputError(f"{path} has over {MAX_SAMPLES:,} samples; cut it into examples.")
            samples = file.read(dtype="float32", always_2d=True).mean(1)
            # libsndfile reads what is left of a WAV file, and tells only its log.
            declared = re.search(r"^data *: (\d+) \(should be", file.extra_info, re.MULTILINE)
    except soundfile.LibsndfileError as error:
        raise InputError(
            f"{path} cannot be read as sound ({error.error_string}); replace it or remove it."
        ) from error
    if len(samples) < file.frames or (declared and int(declared[1]) < _UNKNOWN_SIZE):
        raise InputError(f"{path} is cut short; replace it or remove it.")
    if len(samples) == 0 or not np.isfinite(samples).all():
        raise InputError(f"{path} holds no samples, or NaN; replace it or remove it.")
    return Sound(samples, file.samplerate)


def count_frames(duration_ms: float, frame_ms: float) -> int:
    """A last frame that is not complete is left out, as it would be on a live stream."""
    return max(1, int(duration_ms / frame_ms + 1e-6))


def band_corners(top_hz: float) -> np.ndarray:
    """[bands + 2] frequencies, evenly spaced in mel = 2595 · log₁₀(1 + f / 700).

    There are 40 bands up to 4 kHz. A higher top keeps those, and adds more.
    """
    lowest, telephone, top = np.log(700 + np.array([LOWEST_HZ, TELEPHONE_HZ, top_hz]))
    spacing = (telephone - lowest) / (_TELEPHONE_BANDS + 1)
    return np.exp(np.arange(lowest, top + spacing / 2, spacing)) - 700


def log_mel(sound: Sound, ends_ms: np.ndarray, frame_ms: float, top_hz: float) -> np.ndarray:
    """ln(power + FLOOR) in triangular bands, [F, 1, bands, 1], of windows up to `ends_ms` [F]."""
    corners = np.lib.stride_tricks.sliding_window_view(band_corners(top_hz), 3)
    window_ms = max(_WINDOW_MS, 1.5 * frame_ms)  # so that no sample falls between two windows
    frames = []
    for some in np.array_split(ends_ms, 1 + len(ends_ms) // 1000):
        hertz, power = _spectra(sound, some, window_ms)
        triangles = [np.interp(hertz, three, [0, 1, 0]) for three in corners]
        frames.append(np.log(power @ np.transpose(triangles) + FLOOR))
    return np.concatenate(frames, dtype=np.float32)[:, None, :, None]


def top_frequency(sounds: Iterable[Sound]) -> float:
    """The first of 4, 8, 16, … kHz above which fewer than one frame in a hundred holds anything.

    The sample rate would not tell, since sound that was upsampled has nothing in its upper part.
    """
    highest: list[float] = []
    for sound in sounds:
        ends_ms = np.linspace(_WINDOW_MS, max(_WINDOW_MS, sound.duration_ms), _SURVEYED_WINDOWS)
        hertz, power = _spectra(sound, ends_ms, _WINDOW_MS)
        above = power[:, ::-1].cumsum(1)[:, ::-1]
        # Upsampling leaves echoes 40 dB below the sound, and a skirt a sixth beyond its top.
        is_heard = above > np.maximum(1e-4 * above[:, :1], 10 * FLOOR)
        highest.extend(np.where(is_heard, hertz, 0).max(1) * 6 / 7)
    needed = max(np.percentile(highest, 99), TELEPHONE_HZ)
    return float(TELEPHONE_HZ * 2 ** np.ceil(np.log2(needed / TELEPHONE_HZ)))


def _spectra(sound: Sound, ends_ms: np.ndarray, window_ms: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies [K], and the power at each in Hann windows [F, K]. Silence precedes the sound."""
    from scipy.signal import periodogram

    size = max(2, round(window_ms * sound.rate / 1000))
    places = np.rint(ends_ms * sound.rate / 1000).astype(int)[:, None] + np.arange(-size, 0)
    is_inside = (places >= 0) & (places < len(sound.samples))
    windows = np.where(is_inside, sound.samples.take(places, mode="clip"), 0)
    hertz, density = periodogram(windows, sound.rate, "hann")
    return hertz, density * sound.rate / size
