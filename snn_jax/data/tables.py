"""CSV tables, as spreadsheets save them: their header, their rows, and their column of labels."""

import collections
import csv
import dataclasses
import io
import itertools
import json
import logging
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from snn_jax.data.source import split_in_name
from snn_jax.errors import InputError
from snn_jax.kinds import nearest

logger = logging.getLogger(__name__)

MAX_TABLE_BYTES = 512 * 2**20
SUFFIXES = (".csv", ".tsv")
LABEL_NAMES = ("label", "class", "target")
_SEPARATORS = "\t;|,"  # A tie goes to the first, since a comma may be a decimal one.
_SURVEYED_ROWS = 200
_TITLE_ROWS = 20  # The header is among this many first rows.
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null")

Row = tuple[int, list[str]]  # a line's number, and its cells


@dataclasses.dataclass(frozen=True)
class Table:
    """A table's text, which is parsed anew at each pass, since its cells would fill the memory.

    Without a header, the columns are named by their numbers from 1.
    """

    path: Path
    text: str
    separator: str
    columns: tuple[str, ...]
    has_header: bool
    first_line: int  # of the data

    def rows(self) -> Iterator[Row]:
        """Each row of data, with one cell for each column."""
        width = len(self.columns)
        for line, cells in _rows(self.text, self.separator, self.path):
            if line < self.first_line or tuple(cells[:width]) == self.columns * self.has_header:
                continue
            if len(cells) < width or any(cells[width:]):
                raise InputError(
                    f"{self.path}, line {line} has {len(cells)} cell(s), and the table {width} "
                    f"columns. Remove it, or quote each cell that holds a {self.separator!r}."
                )
            yield line, cells[:width]

    def find(self, name: str) -> int | None:
        """The place of the column with this name, in any letter case."""
        places = [i for i, own in enumerate(self.columns) if own.casefold() == name.casefold()]
        if len(places) > 1:
            raise InputError(f"{self.path} has {len(places)} columns named {name!r}; rename one.")
        return places[0] if places else None

    def label_column(self, asked: str | None, apart_from: int | None = None) -> int:
        """The one that is `asked` for, or else the one with a label's name, or else the last."""
        if asked is not None and self.find(asked) is None:
            raise InputError(
                f"data.label_column is {asked!r}, which {self.path} lacks; did you mean "
                f"{nearest(asked, self.columns)!r}?"
            )
        named = [self.find(name) for name in (LABEL_NAMES if asked is None else [asked])]
        found = [place for place in named if place is not None]
        if len(found) > 1:
            names = " or ".join(self.columns[place] for place in found)
            raise InputError(f"The labels of {self.path} could be {names}; set data.label_column.")
        place = found[0] if found else max(set(range(len(self.columns))) - {apart_from})
        logger.info(
            "The labels of %s are its column %r; data.label_column chooses another.",
            *(self.path.name, self.columns[place]),
        )
        return place

    def labels(self, column: int) -> np.ndarray:
        """Floats if all are numbers, so that 1 and 1.0 are one class, and otherwise text."""
        cells = []
        first_lines: dict[str, int] = {}
        for line, row in self.rows():
            if row[column].casefold() in _MISSING:
                raise InputError(
                    f"{self.path}, line {line} has no label under {self.columns[column]!r}; "
                    "give it one, or remove that line."
                )
            cells.append(row[column])
            first_lines.setdefault(row[column], line)
        if all(map(_NUMBER.fullmatch, first_lines)):
            return np.array([cell.replace(",", ".") for cell in cells], float)
        spellings: dict[str, str] = {}
        for label, line in first_lines.items():
            # Single letters are classes of their own in either case.
            other = spellings.setdefault(label.casefold() if len(label) > 1 else label, label)
            if other != label:
                raise InputError(
                    f"{self.path} has the label {other!r} in line {first_lines[other]} and "
                    f"{label!r} in line {line}, which differ only in letter case; spell them alike."
                )
        return np.array(cells)


def is_table_name(name: str) -> bool:
    return name.lower().endswith(SUFFIXES)


def split_of_table(path: Path) -> str | None:
    """The split that a word of its name stands for, as in `mnist_train.csv`."""
    splits = {split_in_name(word) for word in re.split(r"[\W_]+", path.stem)} - {None}
    return splits.pop() if len(splits) == 1 else None


def read_table(path: Path, label_column: str | None = None) -> Table:
    """Find the separator and the header. A title above that is left out, as are empty rows."""
    text = _text_of(path)
    separator = max(_SEPARATORS, key=lambda separator: _regularity(text, separator, path))
    rows = list(itertools.islice(_rows(text, separator, path), _SURVEYED_ROWS))
    width = _commonest([_filled_width(cells) for _, cells in rows])
    names = {name.casefold() for name in (*LABEL_NAMES, label_column or "label")}
    # A title fills fewer cells than a header does, which may leave only the first one empty.
    full = [row for row in rows if sum(map(bool, row[1])) >= max(min(width, 2), width - 1)]
    named = (row for row in full[:_TITLE_ROWS] if names & {cell.casefold() for cell in row[1]})
    header = next(named, None)
    if header and header is not full[0] and not _are_titles(full[: full.index(header)]):
        header = None  # A class is called "target".
    first_line, cells = header or (full or rows or [(0, [])])[0]
    width = max(width, _filled_width(cells))
    columns = tuple(map(str, range(1, width + 1)))
    table = Table(path, text, separator, columns, has_header=False, first_line=first_line)
    if header or (cells and _is_header(table, cells[:width])):
        columns = (*cells, *columns[len(cells) :])[:width]
        table = Table(path, text, separator, columns, has_header=True, first_line=first_line + 1)
    elif above := [line for line, cells in rows if line < first_line and any(cells[1:])]:
        table = dataclasses.replace(table, first_line=above[0])  # rows of data with gaps
    if next(table.rows(), None) is None:
        raise InputError(f"{path} has no rows of data; give one row for each example.")
    return table


def _text_of(path: Path) -> str:
    if (size := path.stat().st_size) > MAX_TABLE_BYTES:
        raise InputError(
            f"{path} has {size / 2**20:,.0f} MiB, over the limit of {MAX_TABLE_BYTES // 2**20} MiB "
            "for a table; save it as an .npz file."
        )
    content = path.read_bytes()
    try:
        text = content.decode(json.detect_encoding(content))  # UTF-8, or UTF-16 or -32
    except UnicodeDecodeError:
        logger.warning("%s is not UTF-8, and is read as Windows-1252.", path)
        text = content.decode("cp1252", "replace")
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path} is not text; save it from the spreadsheet as CSV.")
    return unicodedata.normalize("NFC", text).replace("\N{NO-BREAK SPACE}", " ")


def _rows(text: str, separator: str, path: Path) -> Iterator[Row]:
    """The rows that hold anything, with no space around their cells."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and not cells[0].lower().startswith("sep="):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(
            f"{path}, line {reader.line_num} cannot be read ({error}); look for an open quote."
        ) from error


def _regularity(text: str, separator: str, path: Path) -> int:
    """How many of the first rows this separator cuts into the same number of cells, above one."""
    try:
        rows = itertools.islice(_rows(text[: 2**22], separator, path), _SURVEYED_ROWS)
        widths = [len(cells) for _, cells in rows if len(cells) > 1]
    except InputError:
        return 0
    return widths.count(_commonest(widths))


def _commonest(widths: list[int]) -> int:
    counts = collections.Counter(widths)
    return max(sorted(counts, reverse=True), key=counts.__getitem__, default=0)


def _filled_width(cells: list[str]) -> int:
    return max(place for place, cell in enumerate(cells, 1) if cell) if any(cells) else 0


def _are_titles(rows: list[Row]) -> bool:
    return not any(_NUMBER.fullmatch(cells[0]) or _NUMBER.fullmatch(cells[-1]) for _, cells in rows)


def _is_header(table: Table, cells: list[str]) -> bool:
    """Whether a first row ends in a word that is no later row's, or numbers its columns from 0."""
    numbers = [cell for cell in cells if cell]
    if len(numbers) > 2 and numbers == list(map(str, range(len(numbers)))):
        return True
    if not cells[-1] or _NUMBER.fullmatch(cells[-1]):
        return False
    later = (row for _, row in itertools.islice(table.rows(), 1, None) if row != cells)
    return all(row[-1] != cells[-1] for row in later)
