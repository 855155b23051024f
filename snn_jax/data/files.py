"""Finds image files among whatever else people's folders hold."""

import logging
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from snn_jax.data.events import is_recording_name
from snn_jax.data.sound import is_sound_name
from snn_jax.errors import InputError

logger = logging.getLogger(__name__)

_IMAGE_NAME = re.compile(
    r".*\.(png|jpe?g|jfif|bmp|tiff?|webp|gif|p[bgp]m)", re.IGNORECASE | re.DOTALL
)
_STRAYS = ("thumbs.db", "desktop.ini", "__macosx", "__pycache__", "@eadir")


def find_images(paths: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """Lists the given files, and the images at any depth in the given folders, without strays.

    Of a folder with no image, it lists the recordings or the sound files.
    """
    given = [Path(path).expanduser() for path in paths]
    found: list[Path] = []
    for path in given:
        if path.is_dir():
            is_example = filter_for(files_under(path))
            if is_example in (None, is_image_name):
                found += map(Path, images_under(path))
            else:
                found += map(Path, filter(is_example, files_under(path)))
        elif not path.exists():
            raise InputError(f"{path} does not exist; give image files or folders of them.")
        elif not is_stray(path.name):
            found.append(path)
    if not found:
        raise InputError(
            f"No images in {', '.join(map(str, given))}; give PNG, JPEG, BMP, TIFF or WebP files."
        )
    return found


def filter_for(files: Iterable[str]) -> Callable[[str], bool] | None:
    """What tells an example by its name: images go before recordings, and those before sound."""
    names = list(files)
    tests = is_image_name, is_recording_name, is_sound_name
    return next((is_example for is_example in tests if any(map(is_example, names))), None)


def images_under(folder: Path) -> list[str]:
    """Lists the images at any depth in `folder`, and logs what else it holds.

    The paths are strings, which take a quarter of the memory of `Path`s.
    """
    images: list[str] = []
    others: list[str] = []
    for path in files_under(folder):
        (images if is_image_name(path) else others).append(path)
    if others:
        logger.warning("Skipped %d file(s) of no known image type: %s, ...", len(others), others[0])
    return images


def files_under(folder: Path) -> Iterator[str]:
    """The files at any depth in `folder`, without strays."""
    return _walk(str(folder), ancestors=())


def list_folder(folder: str | Path) -> list[os.DirEntry[str]]:
    """Lists a folder without its strays, with `2.png` before `10.png`."""
    try:
        with os.scandir(folder) as entries:
            return sorted((entry for entry in entries if not is_stray(entry.name)), key=_by_number)
    except OSError as error:
        raise InputError(
            f"{folder} cannot be listed ({error.strerror}); check its permissions."
        ) from error


def subfolders(folder: Path) -> list[Path]:
    """Lists the folders directly in `folder`, without strays."""
    return [Path(entry) for entry in list_folder(folder) if entry.is_dir()]


def stamp_of(path: str, root: Path) -> str:
    """A file's name below `root` and its size, which are the same in every copy of the folder."""
    name = unicodedata.normalize("NFC", Path(path).relative_to(root).as_posix())
    return f"{name!a} {os.path.getsize(path)}"


def is_image_name(name: str) -> bool:
    """Whether a file name ends like an image's, in any letter case."""
    return _IMAGE_NAME.fullmatch(name) is not None


def is_stray(name: str) -> bool:
    """Whether a file or folder is hidden, or one that operating systems leave behind."""
    return name.startswith(".") or name.lower() in _STRAYS


def _walk(folder: str, ancestors: tuple[str, ...]) -> Iterator[str]:
    real_path = os.path.realpath(folder)
    if real_path in ancestors:  # A link back up the tree.
        return
    for entry in list_folder(folder):
        if entry.is_dir():
            yield from _walk(entry.path, (*ancestors, real_path))
        else:
            yield entry.path


def _by_number(entry: os.DirEntry[str]) -> tuple[str, str]:
    name = unicodedata.normalize("NFC", entry.name)
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), name), name
