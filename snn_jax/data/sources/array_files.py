"""NumPy's files: one `.npz` with every split, or several, as `x_test.npy` beside `y_test.npy`."""

import logging
import re
from pathlib import Path

from snn_jax.data.files import list_folder, subfolders
from snn_jax.data.numpy_files import load_array, sizes_by_key
from snn_jax.data.source import SPLIT_ALIASES, Reading, Source, split_in_name
from snn_jax.data.sources.arrays import check_size, source_from_arrays
from snn_jax.errors import InputError

logger = logging.getLogger(__name__)

_ROLES = {
    "images": ("x", "images", "image", "imgs", "data", "arr0"),
    "labels": ("y", "labels", "label", "targets", "target", "arr1"),
    "lengths": ("lengths", "length"),
}
_EXPECTED = "name them x_train, y_train, x_test and y_test, or x and y"

Place = tuple[Path, str]  # a file, and the key of an array in it
Meaning = tuple[str, str]  # a split, and a role


def recognises(path: Path) -> bool:
    """Whether `path` is a NumPy file, or a folder with those of one data set."""
    return bool(_files(path))


def read(path: Path, reading: Reading) -> Source:
    """Names say what the arrays hold. Given a file with one array, its companions are read too."""
    files = _files(path)
    places = _places(files, path)
    needed = {"images", "labels"} if reading.needs_labels else {"images"}
    if reading.for_training and "train" not in places:
        if len(places) != 1 or any(len(sizes_by_key(file)) > 1 for file in files):
            raise InputError(f"{path} has no training arrays; {_EXPECTED}.")
        logger.info("%s has only a %s split, so all splits are drawn from it.", path, *places)
        places = {"train": next(iter(places.values()))}
    if not places:
        raise InputError(f"{path} holds no arrays of examples and labels; {_EXPECTED}.")
    wanted = {split: places[split] for split in reading.wanted(places)}
    for split, roles in wanted.items():
        if missing := needed - roles.keys():
            raise InputError(f"{path} has no {split} {min(missing)}; {_EXPECTED}.")
    arrays = [place for roles in wanted.values() for place in roles.values()]
    check_size(sum(sizes_by_key(file)[key] for file, key in arrays), path)
    repeats_run = reading.for_training or not reading.frames
    skips_lengths = repeats_run and reading.known and not reading.known.takes_lengths
    splits, lengths = {}, {}
    for split, roles in wanted.items():
        labels = load_array(*roles["labels"]) if "labels" in roles else None
        splits[split] = load_array(*roles["images"]), labels
        if "lengths" in roles and not skips_lengths:
            lengths[split] = load_array(*roles["lengths"])
    if lengths and not reading.frames:
        raise InputError(f"{path} has lengths, and so holds sequences; use --config=sequences.")
    if lengths and len(lengths) < len(splits) and reading.frames:
        raise InputError(f"{path} has no {min(splits.keys() - lengths)} lengths; add them.")
    return source_from_arrays(splits, path, reading, lengths)


def _files(path: Path) -> list[Path]:
    """The files of the data set at `path`."""
    if not path.is_dir():
        if not _is_numpy(path):
            return []
        has_companions = _meaning_of(path.stem) and len(sizes_by_key(path)) == 1
        return (has_companions and _named_files(path.parent)) or [path]
    if subfolders(path):
        return []
    if len(named := _named_files(path)) > 1:
        return named
    archives = [Path(x) for x in list_folder(path) if x.name.lower().endswith(".npz")]
    return archives if len(archives) == 1 else named


def _is_numpy(file: Path) -> bool:
    return file.suffix.lower() in (".npy", ".npz")


def _named_files(folder: Path) -> list[Path]:
    files = filter(_is_numpy, map(Path, list_folder(folder)))
    return [file for file in files if _meaning_of(file.stem) or split_in_name(file.stem)]


def _places(files: list[Path], path: Path) -> dict[str, dict[str, Place]]:
    """Where each split's "images" and "labels" are."""
    places: dict[str, dict[str, Place]] = {}
    for file in files:
        for key, meaning in _meanings(file, is_alone=len(files) == 1).items():
            if meaning is None:
                logger.warning("Skipped the array %r of %s.", key, file)
                continue
            split, role = meaning
            first = places.setdefault(split, {}).setdefault(role, (file, key))
            if first != (file, key):
                both = [first[1], key] if first[0] == file else [first[0].name, file.name]
                raise InputError(
                    f"{path} has {split} {role} in both {both[0]!r} and {both[1]!r}; keep one."
                )
    return places


def _meanings(file: Path, is_alone: bool) -> dict[str, Meaning | None]:
    """Of each of its arrays: by the file's name if it has only one, and otherwise by their keys."""
    keys = list(sizes_by_key(file))
    split = None if is_alone else split_in_name(file.stem)
    if len(keys) == 1:
        return {keys[0]: _meaning_of(file.stem) or (split or "train", "images")}
    meanings = {key: _meaning_of(key) for key in keys}
    return {key: own and (split or own[0], own[1]) for key, own in meanings.items()}


def _meaning_of(key: str) -> Meaning | None:
    """Reads names like `x_train`, `testLabels` or `images`."""
    word = re.sub(r"[-_ ]", "", key.lower())
    for role, names in _ROLES.items():
        if word in names:
            return "train", role
        for split, aliases in SPLIT_ALIASES.items():
            if any(word in (name + alias, alias + name) for name in names for alias in aliases):
                return split, role
    return None
