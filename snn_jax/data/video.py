"""Video, a frame at a time: from a file, a folder of them, or a folder of numbered frames."""

import hashlib
import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from snn_jax.data.files import files_under, is_image_name
from snn_jax.data.levels import file_values
from snn_jax.data.pixels import decode_image
from snn_jax.data.preprocessing import Preprocessing, resize_and_crop, stack_images
from snn_jax.errors import InputError

SUFFIXES = ".3gp .avi .flv .m2ts .m4v .mkv .mov .mp4 .mpeg .mpg .mts .ogv .ts .webm .wmv .y4m"
# FFmpeg picks its reader by content, and the others take text for video or follow playlists.
_CONTAINERS = "asf,avi,flv,gif,h264,hevc,matroska,mov,mpeg,mpegts,ogg,yuv4mpegpipe"
SYNTHETIC_FRAMES = 200


class Clip(NamedTuple):
    """Frames that follow one another: those at these `places` of what `decode` gives."""

    name: str
    decode: Callable[[], Iterable[np.ndarray]]  # each [h, w, c], at its saved size
    places: range
    files: tuple[str, ...] = ()
    damage: str = ""  # a warning, if the file goes on beyond what can be read

    def part(self, start: int, stop: int | None = None, step: int = 1) -> "Clip":
        return self._replace(places=self.places[start:stop:step])

    def frames(self, preprocessing: Preprocessing) -> Iterator[np.ndarray]:
        """Each as the network's input, [1, H, W, C]."""
        places = self.places
        for frame in itertools.islice(self.decode(), places.start, places.stop, places.step):
            yield stack_images([resize_and_crop(frame, preprocessing)], 1, preprocessing)


def read_video(
    path: str | os.PathLike[str] | None, preprocessing: Preprocessing
) -> Iterator[np.ndarray]:
    """Read a video as a network's input, a frame at a time and upright.

    Args:
        path: A video file, a folder of them or a folder of numbered frames. None is synthetic.
        preprocessing: How to cut the frames to size: a run's.

    Returns:
        Each frame as a batch of one, uint8 [1, H, W, C], as `step` takes it.

    Examples:
        >>> next(snn_jax.data.read_video(None, dataset.preprocessing)).shape
        (1, 28, 28, 1)
    """
    return itertools.chain.from_iterable(clip.frames(preprocessing) for clip in find_clips(path))


def find_clips(path: str | os.PathLike[str] | None) -> list[Clip]:
    """A clip for each video file at `path`, or if there are none, for each folder of images."""
    if not path:
        return [Clip("a synthetic video", _synthetic, range(SYNTHETIC_FRAMES))]
    path = Path(path).expanduser()
    if not path.exists():
        raise InputError(f"{path} does not exist; give a video file, or a folder of frames.")
    files = list(files_under(path)) if path.is_dir() else []
    videos = [file for file in files if Path(file).suffix.lower() in SUFFIXES.split()]
    if videos or not path.is_dir():
        return [_video_clip(file, os.path.getmtime(file)) for file in videos or [str(path)]]
    folders: dict[str, list[str]] = {}
    for file in filter(is_image_name, files):
        folders.setdefault(os.path.dirname(file), []).append(file)
    if not folders:
        raise InputError(f"{path} holds no videos and no images; give a folder of either.")
    return [
        Clip(name, partial(map, _read_image, images), range(len(images)), tuple(images))
        for name, images in folders.items()
    ]


def digest(clips: list[Clip]) -> str:
    """A SHA-256 of the files, since two machines may decode them a little differently."""
    total = hashlib.sha256(repr([clip.places for clip in clips]).encode())
    for name in itertools.chain.from_iterable(clip.files for clip in clips):
        with open(name, "rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()


def _read_image(file: str) -> np.ndarray:
    return file_values(decode_image(file, file), file, as_saved=False)


@lru_cache(maxsize=4096)
def _video_clip(file: str, modified: float) -> Clip:
    """A header may be wrong about the length, so the frames are decoded once to count them."""
    count, damage = 0, ""
    try:
        for _ in _decode(file):
            count += 1
    except InputError as error:
        if count == 0:
            raise
        damage = f"Only the first {count:,} frames are used. {error}"
    return Clip(file, partial(_decode, file), range(count), (file,), damage)


def _decode(name: str) -> Iterator[np.ndarray]:
    """uint8 [h, w, 3] in RGB, turned as a player would show it."""
    try:
        import av
    except ImportError as error:
        raise InputError(f"Reading {name} needs the package av; run: pip install av") from error
    try:
        with (
            open(name, "rb") as file,
            av.open(file, "r", container_options={"format_whitelist": _CONTAINERS}) as container,
        ):
            if not container.streams.video:
                raise InputError(f"{name} has no video in it; give a file that has.")
            for packet in container.demux(video=0):
                frames = [] if packet.is_corrupt else packet.decode()
                if packet.is_corrupt or any(frame.is_corrupt for frame in frames):
                    raise InputError(f"{name} is cut short or damaged; copy it again.")
                for frame in frames:
                    yield np.rot90(frame.to_ndarray(format="rgb24"), round(frame.rotation / 90))
    except (av.FFmpegError, OSError) as error:
        raise InputError(
            f"{name} is no video, or is cut short or damaged ({error.strerror}); give a whole "
            "file, such as an MP4."
        ) from error


def _synthetic() -> Iterator[np.ndarray]:
    """Two small discs fly over a still pattern, before a camera with a little noise."""
    random = np.random.default_rng(0)
    y, x = np.mgrid[:96, :128]
    background = random.uniform(60, 140, (12, 16, 3))[y // 8, x // 8]
    for t in range(SYNTHETIC_FRAMES):
        frame = background + random.normal(0, 1, background.shape)
        for speed, colour in (0.13, (250, 220, 40)), (-0.09, (20, 20, 230)):
            row, column = 48 + 36 * np.sin(1.7 * speed * t), 64 + 52 * np.cos(speed * t)
            frame[np.hypot(y - row, x - column) < 5] = colour
        yield frame.round().astype(np.uint8)
