"""A CSV table with a row for each example: its features, and its label."""

import dataclasses
import logging
from pathlib import Path

import numpy as np

from snn_jax.data.events import OTHER_FORMATS
from snn_jax.data.files import list_folder, subfolders
from snn_jax.data.source import Reading, Source, files_by_split
from snn_jax.data.sources.arrays import source_from_arrays
from snn_jax.data.tables import Table, is_older_run, own_rows, read_table
from snn_jax.errors import InputError

logger = logging.getLogger(__name__)

Rows = tuple[np.ndarray, np.ndarray | None]  # features [N, F], and labels [N]


def recognises(path: Path) -> bool:
    """Whether `path` is a table, or a folder that holds some and no other folders."""
    return bool(tables_in(path)) and not (path.is_dir() and subfolders(path))


def tables_in(path: Path) -> list[Path]:
    """Without Kaggle's sample of a submission, whose labels are made up."""
    files = [path]
    if path.is_dir():
        files = [Path(x) for x in list_folder(path) if "submission" not in x.name.lower()]
    return [file for file in files if file.suffix.lower() in (".csv", ".tsv")]


def read(path: Path, reading: Reading) -> Source:
    """One table, or a folder's `train.csv` and its companions. Features are always real values."""
    if reading.frames or (reading.known and reading.known.values == "pixels"):
        raise InputError(
            f"{path} is read as a table, with no images and no time axis; learn it with "
            f"--config=table. {OTHER_FORMATS if reading.frames else ''}".strip()
        )
    files = files_by_split(tables_in(path), path)
    tables = {split: read_table(file) for split, file in files.items()}
    first = tables.get("train") or next(iter(tables.values()))
    features, label = _columns(first, reading)
    splits: dict[str, Rows] = {}
    for split, table in tables.items():
        if table.has_header != first.has_header:
            raise InputError(f"Only one of {table.path} and {first.path} has a header; add it.")
        if label is not None and table.find(label) is None:
            logger.warning("Skipped %s, which has no column %r.", table.path, label)
            continue
        x = table.numbers(_places(table, features))
        y = None if label is None else table.targets(_places(table, (label,))[0], reading.targets)
        splits[split] = x, y
    column = first.split_column()
    if column is not None and first.columns[column] not in (label, *features) and len(splits) == 1:
        (whole,), own = splits.values(), first.splits(column)
        splits = {str(split): _take(whole, own == split) for split in dict.fromkeys(own)}
    if reading.for_training and "train" not in splits:
        raise InputError(f"{path} has no training rows; add a train.csv, or rows of that split.")
    if reading.for_training and not is_older_run(reading):
        rows = {split: [row.tobytes() for row in x] for split, (x, _) in splits.items()}
        # Where rows recur within the training split, equal features do not make the same example.
        if len(set(rows["train"])) >= 0.95 * len(rows["train"]):
            splits = {key: _take(splits[key], own) for key, own in own_rows(rows, path).items()}
    source = source_from_arrays(splits, path, dataclasses.replace(reading, values="real"))
    return dataclasses.replace(source, columns=features, label_column=label or "")


def _take(rows: Rows, chosen: np.ndarray) -> Rows:
    x, y = rows
    return x[chosen], None if y is None else y[chosen]


def _columns(table: Table, reading: Reading) -> tuple[tuple[str, ...], str | None]:
    """The names of the features, and of the labels if there are any."""
    if reading.known and (features := reading.known.columns):
        choose = table.label_column if reading.known.label_column is None else table.named_labels
        label = choose(reading, _places(table, features))
        return features, None if label is None else table.columns[label]
    splits = table.split_column()
    label = table.label_column(reading, {splits})
    others = [column for column in range(len(table.columns)) if column not in (label, splits)]
    skipped = [table.columns[x] for x in others if table.numbers_rows(x) or table.is_remark(x)]
    if skipped:
        logger.info("The column(s) %s of %s are no features.", skipped, table.path.name)
    if len(skipped) == len(others):
        raise InputError(
            f"{table.path} has no column of features beside its labels and its numbers of rows; "
            "add some, or separate its cells by commas, semicolons or tabs."
        )
    if label is not None:
        logger.info("The labels of %s are its column %r.", table.path.name, table.columns[label])
    features = tuple(table.columns[x] for x in others if table.columns[x] not in skipped)
    return features, None if label is None else table.columns[label]


def _places(table: Table, names: tuple[str, ...]) -> list[int]:
    """Columns go by name, so that another table may have them in another order."""
    places = []
    for name in names:
        if (place := table.find(name)) is None:
            raise InputError(f"{table.path} lacks the training data's column {name!r}; add it.")
        places.append(place)
    return places
