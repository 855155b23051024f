"""NumPy's `.npz` files, with the array names that people commonly choose."""

import logging
import re
import zipfile
import zlib
from pathlib import Path

import numpy as np

from snn_jax.data.files import list_folder, subfolders
from snn_jax.data.source import SPLIT_ALIASES, Reading, Source
from snn_jax.data.sources.arrays import check_size, source_from_arrays
from snn_jax.errors import InputError

logger = logging.getLogger(__name__)

_ROLES = {
    "images": ("x", "images", "image", "imgs", "data", "arr0"),
    "labels": ("y", "labels", "label", "targets", "target", "arr1"),
}
_EXPECTED = "name them x_train, y_train, x_test and y_test, or images and labels"


def recognises(path: Path) -> bool:
    """Whether `path` is an `.npz` file, or a folder that holds some and no other folders."""
    return bool(_files(path)) and not (path.is_dir() and subfolders(path))


def read(path: Path, reading: Reading) -> Source:
    """Reads the images and labels of every split. Pickled arrays are refused."""
    file, *others = _files(path)
    if others:
        raise InputError(f"{path} holds several .npz files; give one that holds every split.")
    try:
        with zipfile.ZipFile(file) as archive:
            check_size(sum(member.file_size for member in archive.infolist()), file)
        with np.load(file, allow_pickle=False) as arrays:
            keys = _find_keys(arrays.files, file, reading)
            splits = {
                split: (
                    _load(arrays, keys[split]["images"], file),
                    _load(arrays, keys[split]["labels"], file) if "labels" in keys[split] else None,
                )
                for split in reading.wanted(keys)
            }
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise InputError(f"{file} is damaged ({error}); save it again with np.savez.") from error
    return source_from_arrays(splits, file, reading)


def _files(path: Path) -> list[Path]:
    candidates = [Path(entry) for entry in list_folder(path)] if path.is_dir() else [path]
    return [file for file in candidates if file.suffix.lower() == ".npz"]


def _find_keys(keys: list[str], file: Path, reading: Reading) -> dict[str, dict[str, str]]:
    """Returns the key of each split's "images" and "labels"."""
    found: dict[str, dict[str, str]] = {}
    unused = []
    for key in keys:
        meaning = meaning_of(key)
        if meaning is None:
            unused.append(key)
            continue
        split, role = meaning
        if (first := found.setdefault(split, {}).setdefault(role, key)) != key:
            raise InputError(f"{file} has {split} {role} in both {first!r} and {key!r}; keep one.")
    lacks_train = reading.for_training and "train" not in found
    needed = set(_ROLES) if reading.needs_labels else {"images"}
    if not found or lacks_train or any(needed - set(roles) for roles in found.values()):
        raise InputError(f"{file} holds the arrays {keys}; {_EXPECTED}.")
    if unused:
        logger.warning("Skipped the arrays %s of %s.", unused, file)
    return found


def meaning_of(key: str) -> tuple[str, str] | None:
    """Reads keys like `x_train`, `testLabels` or `images` as (split, role)."""
    word = re.sub(r"[-_ ]", "", key.lower())
    for role, names in _ROLES.items():
        if word in names:
            return "train", role
        for split, aliases in SPLIT_ALIASES.items():
            if any(word in (name + alias, alias + name) for name in names for alias in aliases):
                return split, role
    return None


def _load(arrays: np.lib.npyio.NpzFile, key: str, file: Path) -> np.ndarray:
    try:
        return np.asarray(arrays[key])
    except (ValueError, MemoryError) as error:
        raise InputError(
            f"The array {key!r} of {file} is damaged or holds Python objects, which are not read; "
            "save it as numbers, or as text with .astype(str)."
        ) from error
