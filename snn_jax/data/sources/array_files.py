"""Arrays in files of their own: `x_test.npz` beside `y_test.npz`, `.npy` files, or `train.npz`."""

import logging
import zipfile
import zlib
from pathlib import Path

import numpy as np

from snn_jax.data.files import list_folder, subfolders
from snn_jax.data.source import Reading, Source, split_in_name
from snn_jax.data.sources.arrays import check_size, source_from_arrays
from snn_jax.data.sources.npz import meaning_of
from snn_jax.errors import InputError

logger = logging.getLogger(__name__)

_SUFFIXES = (".npy", ".npz")
_EXPECTED = "name them x_train, y_train, x_test and y_test, or x and y"

Place = tuple[Path, str | None]  # a file, and in an .npz file a key


def recognises(path: Path) -> bool:
    """Whether `path` is an `.npy` file, or one of the files of a data set, or their folder."""
    if path.is_dir():
        files = _files(path)
        has_names = any(meaning_of(file.stem) or split_in_name(file.stem) for file in files)
        return len(files) > 1 and has_names and not subfolders(path)
    if path.suffix.lower() == ".npz":
        return (
            bool(meaning_of(path.stem)) and len(_files(path.parent)) > 1 and len(_keys(path)) == 1
        )
    return path.suffix.lower() == ".npy"


def read(path: Path, reading: Reading) -> Source:
    """A file's name says what it holds. Given one such file, its companions are read too."""
    is_lone = not path.is_dir() and not meaning_of(path.stem)
    folder = path if path.is_dir() else path.parent
    lone: dict[str, dict[str, Place]] = {"train": {"images": (path, None)}}
    places = lone if is_lone else _places(folder, path)
    for split, roles in places.items():
        if "images" not in roles:
            raise InputError(f"{folder} has {split} labels and no examples for them; {_EXPECTED}.")
    if reading.for_training and "train" not in places:
        if len(places) > 1:
            raise InputError(f"{folder} has no training examples; {_EXPECTED}.")
        logger.warning("%s has only a %s split, so all splits are drawn from it.", folder, *places)
        places = {"train": next(iter(places.values()))}
    wanted = {split: places[split] for split in reading.wanted(places)}
    for split, roles in wanted.items():
        if "labels" not in roles and reading.needs_labels:
            raise InputError(f"{roles['images'][0]} has no {split} labels beside it; {_EXPECTED}.")
    files = {file for roles in wanted.values() for file, _ in roles.values()}
    check_size(sum(map(_unpacked_size, files)), path)
    splits = {
        split: (_load(*roles["images"]), _load(*roles["labels"]) if "labels" in roles else None)
        for split, roles in wanted.items()
    }
    return source_from_arrays(splits, path, reading)


def _places(folder: Path, given: Path) -> dict[str, dict[str, Place]]:
    """Where each split's "images" and "labels" are."""
    places: dict[str, dict[str, Place]] = {}
    for file in _files(folder):
        if not (held := _held_by(file)) and given.is_dir():
            logger.warning("Skipped %s, whose name does not say what it holds.", file)
        for (split, role), key in held:
            first = places.setdefault(split, {}).setdefault(role, (file, key))
            if first != (file, key):
                raise InputError(f"Both {first[0]} and {file} hold {split} {role}; keep one.")
    if not places:
        raise InputError(f"{folder} holds no arrays of examples and labels; {_EXPECTED}.")
    return places


def _held_by(file: Path) -> list[tuple[tuple[str, str], str | None]]:
    """The (split, role) of each of its arrays, with the array's key."""
    meaning, split = meaning_of(file.stem), split_in_name(file.stem)
    if not (meaning or split):
        return []
    keys = _keys(file)
    if len(keys) == 1:
        return [(meaning or (str(split), "images"), keys[0])]
    meanings = ((meaning_of(str(key)), key) for key in keys)
    return [((split or own[0], own[1]), key) for own, key in meanings if own]


def _files(folder: Path) -> list[Path]:
    return [Path(x) for x in list_folder(folder) if x.name.lower().endswith(_SUFFIXES)]


def _keys(file: Path) -> list[str | None]:
    if not zipfile.is_zipfile(file):
        return [None]
    try:
        with zipfile.ZipFile(file) as archive:
            return [name.removesuffix(".npy") for name in archive.namelist()]
    except zipfile.BadZipFile:
        return [None]  # which `_load` refuses


def _unpacked_size(file: Path) -> int:
    if _keys(file) == [None]:
        return file.stat().st_size
    with zipfile.ZipFile(file) as archive:
        return sum(member.file_size for member in archive.infolist())


def _load(file: Path, key: str | None) -> np.ndarray:
    try:
        if key is None:
            return np.array(np.lib.format.open_memmap(file, "r"))  # which checks its length first
        with np.load(file, allow_pickle=False) as arrays:
            return np.asarray(arrays[key])
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, MemoryError) as error:
        raise InputError(
            f"{file} is damaged or holds Python objects, which are not read; save it again with "
            "np.save, as numbers or as text with .astype(str)."
        ) from error
