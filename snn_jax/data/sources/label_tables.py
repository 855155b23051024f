"""Images that are not sorted by class, with a CSV table of their labels, as Kaggle's sets are."""

import collections
import itertools
import logging
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from snn_jax.data.files import images_under, subfolders
from snn_jax.data.source import Reading, Source, source_from_listings, split_in_name, split_of_file
from snn_jax.data.sources.feature_tables import tables_in
from snn_jax.data.sources.folders import list_images, loose_images
from snn_jax.data.tables import Table, is_older_run, own_rows, read_table
from snn_jax.errors import InputError

logger = logging.getLogger(__name__)

_IMAGE_FOLDER = re.compile(r"(images?|imgs?|photos|pictures|data)([-_ ]?\d+)?", re.IGNORECASE)
_SURVEYED_ROWS = 200

Index = dict[str, list[str]]  # the images that each name could stand for


def recognises(path: Path, reading: Reading) -> bool:
    """Whether a table lies beside images whose folders are no classes, or is asked for."""
    root = path if path.is_dir() else path.parent
    if not (tables := _tables(path)):
        return False
    flat = [folder for folder in subfolders(root) if loose_images(_innermost(folder))]
    if not path.is_dir():
        images = loose_images(root) + [x for f in flat for x in loose_images(_innermost(f))]
        return bool(images) and _names_images(read_table(path), images, root)
    are_classes = any(not (split_in_name(f.name) or _IMAGE_FOLDER.fullmatch(f.name)) for f in flat)
    if len(flat) > 1 and are_classes and not reading.label_column:
        logger.info("The folders are the classes; set data.label_column to use %s.", tables[0].name)
        return False
    if len(flat) == 1 and flat[0].name in reading.class_names:
        return False
    return bool(flat or (loose_images(root) and not subfolders(root)))


def read(path: Path, reading: Reading) -> Source:
    """A table named after a split labels that split. Under any other, an image's folder decides."""
    root = path if path.is_dir() else path.parent
    images = loose_images(root) + [x for folder in subfolders(root) for x in images_under(folder)]
    labelled: dict[str, dict[str, Any]] = collections.defaultdict(dict)  # by split and image
    sources: dict[str, Path] = {}
    label_column = None
    for file in sorted(_tables(path), key=lambda file: _split_of_table(file, root) != "train"):
        split = _split_of_table(file, root)
        table, index = read_table(file), _index(images, root, split)
        names = _column_of_names(table, index)
        splits = None if is_older_run(reading) else table.split_column()
        if names is None or len(table.columns) < 2:
            column = None
        elif label_column and table.has_header:
            column = table.find(label_column)
        else:
            column = table.label_column(reading, {names, splits})
        if names is None or column is None:
            logger.warning("Skipped %s, which does not give images their labels.", file)
            continue
        label_column = table.columns[column]
        own = [split] * len(table.lines) if splits in (None, column) else table.splits(splits)
        labels = table.targets(column, reading.targets).tolist()
        for image, label, given in _rows(table, names, labels, own, index, root):
            given = given or _split_of_image(image, root) or "train"
            if sources.setdefault(given, file) != file:
                raise InputError(f"{sources[given]} and {file} both hold labels; give one of them.")
            labelled[given][image] = label
    if not labelled:
        raise InputError(
            f"No table in {root} names its images; give one a column of file names, such as "
            f"{os.path.basename(images[0])!r}, and a column of labels."
        )
    if len(labelled) == 1:
        labelled = {"train": next(iter(labelled.values()))}
    if reading.for_training and "train" not in labelled:
        raise InputError(f"{root} has no labels for training images; add a train.csv.")
    if not is_older_run(reading):
        for split, is_own in own_rows(labelled, root).items():
            labelled[split] = dict(itertools.compress(labelled[split].items(), is_own))
    if unlisted := [x for x in images if not any(x in some for some in labelled.values())]:
        logger.warning("Skipped %d image(s) with no label: %s, ...", len(unlisted), unlisted[0])
    listings = {}
    for split in reading.wanted(labelled):
        paths = [image for image in images if image in labelled[split]]  # however rows are sorted
        listings[split] = list_images(paths, [labelled[split][path] for path in paths], root)
    return source_from_listings(listings, reading.targets, root, label_column=label_column)


def _tables(path: Path) -> list[Path]:
    """Those in `path`, or else those in its splits' folders, as `train/metadata.csv` is."""
    if not path.is_dir() or tables_in(path):
        return tables_in(path)
    return [file for f in subfolders(path) if split_in_name(f.name) for file in tables_in(f)]


def _innermost(folder: Path) -> Path:
    """An archive's train/ often unpacks to train/train/ or train/images/."""
    inner = subfolders(folder)
    is_wrapper = len(inner) == 1 and (
        inner[0].name == folder.name or _IMAGE_FOLDER.fullmatch(inner[0].name)
    )
    return inner[0] if is_wrapper else folder


def _split_of_table(file: Path, root: Path) -> str | None:
    return split_of_file(file) if file.parent == root else split_in_name(file.parent.name)


def _split_of_image(image: str, root: Path) -> str | None:
    *folders, _ = Path(image).relative_to(root).parts
    return split_in_name(folders[0]) if folders else None


def _key(name: str) -> str:
    return unicodedata.normalize("NFC", name).replace("\\", "/").removeprefix("./").casefold()


def _index(images: list[str], root: Path, split: str | None) -> Index:
    """By every ending of its path, with and without its suffix. A split has its own folder."""
    own = [image for image in images if split and _split_of_image(image, root) == split]
    index = collections.defaultdict(list)
    for image in own or images:
        parts = _key(os.path.relpath(image, root)).split("/")
        for ending in ("/".join(parts[first:]) for first in range(len(parts))):
            index[ending].append(image)
            index[ending.rpartition(".")[0]].append(image)
    return dict(index)


def _column_of_names(table: Table, index: Index) -> int | None:
    """The column that names the most images, if it does so in most rows."""
    rows = table.cells[:_SURVEYED_ROWS]
    columns = [{_key(cell.strip()) for cell in column} for column in rows.T]
    named = [len(column & index.keys()) for column in columns]
    best = int(np.argmax(named))
    return best if 2 * named[best] > len(columns[best]) else None


def _names_images(table: Table, images: list[str], root: Path) -> bool:
    return _column_of_names(table, _index(images, root, None)) is not None


def _rows(
    table: Table, names: int, labels: list, splits: Iterable[str | None], index: Index, root: Path
) -> Iterator[tuple[str, Any, str | None]]:
    """Each row's image, label and split."""
    found: dict[str, Any] = {}
    for line, name, label, split in zip(
        table.lines, table.texts(names), labels, splits, strict=True
    ):
        place = f"{table.path}, line {line} names {name!r:.80}"
        images = index.get(_key(name), [])
        images = [x for x in images if _split_of_image(x, root) == (split or "train")] or images
        if not images:
            raise InputError(f"{place}, which is no image in {root}; mend or remove that line.")
        if len(images) > 1:
            raise InputError(f"{place}, which could be {images[0]} or {images[1]}; give its path.")
        if (first := found.setdefault(images[0], label)) != label:
            raise InputError(f"{place} again, as {label!r} after {first!r}; give it one label.")
        yield images[0], label, split and str(split)
