"""A CSV table with a row for each example: its features, and its label."""

import dataclasses
import itertools
import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from snn_jax.data.files import list_folder, subfolders
from snn_jax.data.source import Reading, Source
from snn_jax.data.sources.arrays import source_from_arrays
from snn_jax.data.tables import Table, is_table_name, read_table, split_of_table
from snn_jax.errors import InputError

logger = logging.getLogger(__name__)

# Rows are often sorted by class, so a column that numbers them would give the answer away.
_ROW_NUMBERS = ("", "id", "index", "unnamed: 0")
_SURVEYED_ROWS = 2000
_TRUTH = {"true": "1", "false": "0"}
_OTHER_MARK = {".": ",", ",": "."}


def recognises(path: Path) -> bool:
    """Whether `path` is a table, or a folder that holds some and no other folders."""
    return bool(tables_in(path)) and not (path.is_dir() and subfolders(path))


def tables_in(path: Path) -> list[Path]:
    """Without Kaggle's sample of a submission, whose labels are made up."""
    if not path.is_dir():
        return [path] if is_table_name(path.name) else []
    files = (Path(entry) for entry in list_folder(path) if is_table_name(entry.name))
    return [file for file in files if "submission" not in file.name.lower()]


def read(path: Path, reading: Reading) -> Source:
    """One table, or a folder's `train.csv` and its companions. Features are always real values."""
    takes_pixels = reading.preprocessing and reading.preprocessing.values == "pixels"
    if reading.has_time_axis or takes_pixels:
        raise InputError(
            f"{path} is a table, with no images and no time axis; learn it with --config=table."
        )
    files = _by_split(path)
    tables = {split: read_table(file, reading.label_column) for split, file in files.items()}
    first = tables.get("train") or next(iter(tables.values()))
    label = first.columns[first.label_column(reading.label_column)]
    for split, table in list(tables.items()):
        if table.has_header and table.find(label) is None:
            logger.warning("Skipped %s, which has no column %r.", table.path, label)
            del tables[split]
    if reading.for_training and "train" not in tables:
        raise InputError(f"{path} has no train.csv; add it, or give one table as data.path.")
    names = _feature_names(first, label)
    trained = reading.preprocessing and reading.preprocessing.columns
    is_named = trained and not all(name.isdigit() for name in trained)
    names = trained if trained and is_named and first.has_header else names
    splits = {}
    for split in reading.wanted(tables):
        table = tables[split]
        if table.has_header != first.has_header:
            raise InputError(f"Only one of {table.path} and {first.path} has a header; add it.")
        features = _numbers(table, _places(table, names))
        splits[split] = features, table.labels(_places(table, [label])[0])
    source = source_from_arrays(splits, path, dataclasses.replace(reading, values="real"))
    return dataclasses.replace(source, columns=names)


def _by_split(path: Path) -> dict[str, Path]:
    files = tables_in(path)
    if len(files) == 1:
        return {"train": files[0]}
    by_split = {split_of_table(file): file for file in files}
    if None in by_split or len(by_split) < len(files):
        raise InputError(
            f"{path} holds the tables {', '.join(file.name for file in files[:5])}; give one of "
            "them, or keep only train.csv, test.csv and perhaps val.csv."
        )
    return {str(split): file for split, file in by_split.items()}


def _feature_names(table: Table, label: str) -> tuple[str, ...]:
    names = [name for name in table.columns if name != label]
    if skipped := [name for name in names if name.casefold() in _ROW_NUMBERS]:
        logger.info("Skipped the column(s) %s of %s, as numbers of rows.", skipped, table.path.name)
    if len(skipped) == len(names):
        raise InputError(
            f"{table.path} has no column of features beside its labels; separate its cells by "
            "commas, semicolons or tabs."
        )
    return tuple(name for name in names if name not in skipped)


def _places(table: Table, names: Sequence[str]) -> list[int]:
    """Columns go by name, so that another table may have them in another order."""
    own = [name.casefold() for name in table.columns]
    is_plain = len(set(own)) == len(own)
    known = {name: place for place, name in enumerate(own)}
    places = []
    for name in names:
        if (place := known.get(name.casefold()) if is_plain else table.find(name)) is None:
            raise InputError(f"{table.path} lacks the training data's column {name!r}; add it.")
        places.append(place)
    return places


def _numbers(table: Table, places: list[int]) -> np.ndarray:
    """float32 [rows, features]."""
    mark = _decimal_mark(table, places)
    rows = []
    for line, row in table.rows():
        cells = [row[place] for place in places]
        try:
            values = np.array(cells, float) if mark == "." else None
        except ValueError:
            values = None
        if values is None:
            values = np.array([_number(cell, mark) for cell in cells])
        if not (is_number := np.abs(values) <= np.finfo(np.float32).max).all():
            place = places[is_number.argmin()]
            found = f"{row[place]!r:.40}" if row[place] else "an empty cell"
            raise InputError(
                f"{table.path}, line {line} has {found} under {table.columns[place]!r}, where a "
                f"number like 1{mark}5 belongs. Mend it or remove that line or column; if the "
                "column holds the labels, name it in data.label_column."
            )
        rows.append(values.astype(np.float32))
    return np.stack(rows)


def _number(cell: str, mark: str) -> float:
    """With this decimal mark, and perhaps groups of three digits. Anything else gives NaN."""
    cell = _TRUTH.get(cell.lower(), cell).replace("−", "-")
    group = rf"[{_OTHER_MARK[mark]}\s'’]"
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+([{mark}]\d*)?", cell):
        cell = re.sub(group, "", cell)
    try:
        return np.nan if _OTHER_MARK[mark] in cell else float(cell.replace(mark, "."))
    except ValueError:
        return np.nan


def _decimal_mark(table: Table, places: list[int]) -> str:
    """The mark by which more of the first rows' cells are numbers."""
    marked = {
        row[place]: line
        for line, row in itertools.islice(table.rows(), _SURVEYED_ROWS)
        for place in places
        if "," in row[place] or "." in row[place]
    }
    cells = list(itertools.islice(marked, 10 * _SURVEYED_ROWS))
    read = {mark: sum(not np.isnan(_number(cell, mark)) for cell in cells) for mark in ".,"}
    has_comma = any("," in cell for cell in cells)
    if read["."] == read[","] == len(cells) > 0 and (has_comma or table.separator == ";"):
        raise InputError(
            f"{table.path}, line {marked[cells[0]]} has {cells[0]!r}, whose mark could begin the "
            "decimals or part the thousands; save the table with commas between its cells, decimal "
            "points and no separator of thousands."
        )
    return max(read, key=read.__getitem__)
