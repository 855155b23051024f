"""CSV tables: their cells, their numbers, and which columns hold the labels and the splits."""

import dataclasses
import functools
import io
import logging
import re
import unicodedata
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from snn_jax.data.source import Reading, split_in_name
from snn_jax.data.targets import are_whole
from snn_jax.errors import InputError
from snn_jax.kinds import nearest

logger = logging.getLogger(__name__)

MAX_TABLE_BYTES = 512 * 2**20
LABEL_NAMES = ("label", "labels", "class", "classes", "target", "targets", "outcome")
_SPLIT_NAMES = ("split", "is_train", "is_training", "is_valid", "is_test")
_SEPARATORS = "\t;|,"  # A tie goes to the first, since a comma may be a decimal one.
_SURVEYED_ROWS = 2000
_FEW_ROWS = 10  # So few numbers may count up by chance.
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null")
_TOTALS = ("total", "totals", "sum", "mean", "average")
_TRUTH = {"true": "1", "false": "0"}
_OTHER_MARK = {".": ",", ",": "."}


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """Cells of text [rows, columns], and the line on which each row begins.

    Without a header, the columns are named by their numbers from 1.
    """

    path: Path
    separator: str
    columns: tuple[str, ...]
    has_header: bool
    cells: np.ndarray
    lines: np.ndarray

    def find(self, name: str) -> int | None:
        """The place of the column with this name, in any letter case."""
        places = self._places.get(name.casefold(), [])
        if len(places) > 1:
            raise InputError(f"{self.path} has {len(places)} columns named {name!r}; rename one.")
        return places[0] if places else None

    def texts(self, column: int) -> list[str]:
        return [cell.strip() for cell in self.cells[:, column]]

    def targets(self, column: int, asked: str | None) -> np.ndarray:
        """Its classes, or its numbers if values are `asked` for or it plainly holds some."""
        labels = self._labels(column)
        if labels.dtype.kind == "f":
            are_values = not are_whole(labels)
        else:  # Amounts may have units, separators of thousands, or a stray word among them.
            amounts = [x for x in set(labels.tolist()) if re.fullmatch(r"\W*\d[\d\W]*", x)]
            are_values = len(amounts) > max(_FEW_ROWS, len(labels) / 10)
        if asked == "values" or (are_values and asked is None):
            return self.numbers([column], marked_as=range(len(self.columns)))[:, 0]
        return labels

    def _labels(self, column: int) -> np.ndarray:
        """Floats if all are numbers, so that 1 and 1.0 are one class, and otherwise text."""
        cells = self.texts(column)
        first_lines = dict(zip(cells[::-1], self.lines[::-1], strict=True))
        spellings: dict[str, str] = {}
        for label in dict.fromkeys(cells):
            if label.casefold() in _MISSING:
                raise InputError(
                    f"{self.path}, line {first_lines[label]} has no label under "
                    f"{self.columns[column]!r}; give it one, or remove that line."
                )
            other = spellings.setdefault(_as_spoken(label), label)
            if other != label:
                raise InputError(
                    f"{self.path} has the label {other!r} in line {first_lines[other]} and "
                    f"{label!r} in line {first_lines[label]}, which differ only in spelling; "
                    "spell them alike."
                )
        if all(map(_is_number, first_lines)):
            return np.array([cell.replace(",", ".") for cell in cells], float)
        return np.array(cells)

    def numbers(self, columns: Sequence[int], marked_as: Sequence[int] = ()) -> np.ndarray:
        """float32 [rows, columns], with their own decimal mark or that of other columns."""
        mark = _decimal_mark(self, marked_as or columns)
        values = np.empty((len(self.cells), len(columns)), np.float32)
        for place, column in enumerate(columns):
            numbers = _numbers(self.cells[:, column], mark)
            if not (is_number := np.abs(numbers) <= np.finfo(np.float32).max).all():
                row = is_number.argmin()
                cell = self.cells[row, column].strip()
                found = f"{cell!r:.40}" if cell else "an empty cell"
                raise InputError(
                    f"{self.path}, line {self.lines[row]} has {found} under "
                    f"{self.columns[column]!r}, where a number like 1{mark}5 belongs. Mend it or "
                    "remove that line or column; if the column holds the labels, name it in "
                    "data.label_column."
                )
            values[:, place] = numbers
        return values

    def numbers_rows(self, column: int) -> bool:
        """Whether a column only tells the rows apart. In a sorted table it would tell the class."""
        name, count = self.columns[column], len(self.cells)
        if name.casefold() in ("id", "index", "unnamed: 0") or (column == 0 and not name):
            return True
        if len(set(self.cells[:, column])) < count:
            return False
        if re.search(r"([\W_](?i:id)|[a-z]I[dD])$", name):  # sample_id, PassengerId
            return True
        numbers = _numbers(self.cells[:, column], ".")
        counts_up = are_whole(numbers) and np.ptp(numbers) < 2 * count
        are_names = all(re.fullmatch(r"[^\W\d][^.,]*", cell) for cell in self.cells[:, column])
        return count >= _FEW_ROWS and bool(counts_up or are_names)

    def is_remark(self, column: int) -> bool:
        """Whether a column has the same words in every row."""
        return len(set(self.cells[:, column])) == 1 and self._is_text(column)

    def split_column(self) -> int | None:
        """The column that says which split each row belongs to."""
        for column, name in enumerate(self.columns):
            if name.casefold() in _SPLIT_NAMES:
                return column
            if split_in_name(self.cells[0, column]):
                splits = set(map(split_in_name, set(self.texts(column))))
                if None not in splits:
                    return column
        return None

    def splits(self, column: int) -> np.ndarray:
        cells = self.texts(column)
        splits = {cell: split_in_name(cell) for cell in dict.fromkeys(cells)}
        if unknown := [cell for cell, split in splits.items() if split is None]:
            raise InputError(
                f"{self.path}, line {self.lines[cells.index(unknown[0])]} has {unknown[0]!r:.40} "
                f"under {self.columns[column]!r}; write train, val or test there, or if the column "
                "says nothing of splits, rename it."
            )
        return np.array([splits[cell] for cell in cells])

    def named_labels(self, reading: Reading, apart_from: Collection[int | None]) -> int | None:
        """The column that is asked for, or else that the run stored, or else of a usual name."""
        stored = reading.known.label_column if reading.known else None
        if (name := reading.label_column or stored) and (found := self.find(name)) is not None:
            return found
        usual = [x for x in map(self.find, LABEL_NAMES) if x is not None and x not in apart_from]
        if len(usual) > 1:
            raise self._undecided(usual)
        return usual[0] if usual else None

    def label_column(self, reading: Reading, apart_from: Collection[int | None]) -> int | None:
        """The column that is named, or else the only one that can hold classes, if there is one."""
        if (asked := reading.label_column) and reading.for_training and self.find(asked) is None:
            raise InputError(
                f"data.label_column is {asked!r}, which {self.path} lacks; did you mean "
                f"{nearest(asked, self.columns)!r}?"
            )
        if (named := self.named_labels(reading, apart_from)) is not None:
            return named
        others = [x for x in range(len(self.columns)) if x not in apart_from]
        if others and is_older_run(reading):
            return others[-1]
        others = [x for x in others if not self.numbers_rows(x)]
        if len(others) == 1 and any(x is not None for x in apart_from):
            return others[0]
        if reading.targets == "values":
            raise self._undecided(others)
        able = [x for x in others if self._can_hold_classes(x)]
        # Words can be no feature, and the last column is where labels usually are.
        if able and [x for x in able if self._is_text(x)] == others[-1:]:
            return able[-1]
        if len(able) > 1:
            raise self._undecided(able)
        if not able and reading.needs_labels:
            raise InputError(
                f"{self.path} has no column of classes, which are words or whole numbers that "
                "recur; name the column of classes or values in data.label_column."
            )
        return able[0] if able else None

    @functools.cached_property
    def _places(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for place, name in enumerate(self.columns):
            places.setdefault(name.casefold(), []).append(place)
        return places

    def _can_hold_classes(self, column: int) -> bool:
        distinct = np.array(list(set(self.cells[:, column])), object)
        is_whole = are_whole(_numbers(distinct, "."))
        return 2 <= len(distinct) <= len(self.cells) / 2 and (is_whole or self._is_text(column))

    def _is_text(self, column: int) -> bool:
        cells = self.cells[:_SURVEYED_ROWS, column]
        return bool(np.mean(np.isnan(_numbers(cells, ".")) & np.isnan(_numbers(cells, ","))) > 0.5)

    def _undecided(self, columns: list[int]) -> InputError:
        names = [repr(self.columns[column]) for column in columns]
        names = names if len(names) <= 6 else [*names[:3], "…", *names[-2:]]
        return InputError(
            f"The labels of {self.path} could be its column {', '.join(names[:-1])} or "
            f"{names[-1]}; set data.label_column."
        )


def is_older_run(reading: Reading) -> bool:
    """A run that stored no label column took the last, and every row that it was given."""
    return reading.for_training and reading.known is not None and reading.known.label_column is None


def own_rows(examples: Mapping[str, Iterable[Hashable]], path: Path) -> dict[str, np.ndarray]:
    """For each split, which of its `examples` no later one has. Test is the last."""
    seen: set[Hashable] = set()
    is_own = {}
    for split in filter(examples.__contains__, ("test", "validation", "train")):
        is_own[split] = np.array([example not in seen for example in examples[split]])
        if not is_own[split].any():
            raise InputError(f"Every {split} row of {path} is in another split too; keep one copy.")
        if left_out := np.sum(~is_own[split]):
            logger.info("Left out %d %s row(s) that a later split has.", left_out, split)
        seen.update(examples[split])
    return is_own


def read_table(path: Path) -> Table:
    """Titles above the header are left out, as are empty rows and columns."""
    cells, lines, separator = _parse(path)
    is_filled = cells != ""
    widths = is_filled.sum(axis=1)
    if not widths.any():
        raise InputError(f"{path} has no rows of data; give one row for each example.")
    first = _first_row(cells, is_filled)
    used = is_filled[first:].any(axis=0)
    top = [cell.strip() for cell in cells[first, used]]
    has_header = _is_header(cells, first)
    if has_header:
        is_data = (cells != cells[first]).any(axis=1) & (np.arange(len(cells)) > first)
    else:  # Rows above the first full one are data with gaps, or titles.
        is_data = np.array([row >= first or _has_numbers(x) for row, x in enumerate(cells)])
    is_data &= widths > 0
    if not is_data.any():
        raise InputError(f"{path} has no rows of data; give one row for each example.")
    last = np.flatnonzero(is_data)[-1]
    if cells[last, 0].strip().casefold() in _TOTALS and cells[last, 0] not in cells[:last, 0]:
        raise InputError(f"{path}, line {lines[last]} sums up the other rows; remove it.")
    width = np.flatnonzero(is_filled[first])[-1] + 1
    if (is_long := is_data & is_filled[:, width:].any(axis=1)).any():
        raise InputError(
            f"{path}, line {lines[is_long.argmax()]} has more cells than the table has columns. "
            f"Name every column, or quote each cell that holds a {separator!r}."
        )
    columns = top if has_header else [str(number) for number in range(1, len(top) + 1)]
    return Table(
        path, separator, tuple(columns), has_header, cells[np.ix_(is_data, used)], lines[is_data]
    )


def _first_row(cells: np.ndarray, is_filled: np.ndarray) -> int:
    """The header's row, or without one the first that is full."""
    widths = is_filled.sum(axis=1)
    counts = np.bincount(widths[widths > 0])
    usual = np.flatnonzero(counts == counts.max())[-1]
    # A title fills fewer cells than a header does, which may leave only its first one empty.
    is_full = (widths + ~is_filled[:, 0] >= max(usual, min(2, widths.max()))) & (widths > 0)
    first = int(is_full.argmax())
    for row in range(first, min(len(cells), first + 20)):
        if _has_numbers(cells[row]):
            break
        if is_full[row] and _has_label_name(cells, row):
            return row
    return first


def _parse(path: Path) -> tuple[np.ndarray, np.ndarray, str]:
    """Every row's cells, the line on which it begins, and the separator."""
    import pandas as pd

    if (size := path.stat().st_size) > MAX_TABLE_BYTES:
        raise InputError(
            f"{path} has {size / 2**20:,.0f} MiB, over the limit of {MAX_TABLE_BYTES // 2**20} MiB "
            "for a table; save it as an .npz file."
        )
    try:
        text = path.read_text("utf-8-sig")
    except UnicodeDecodeError as error:
        raise InputError(f'{path} is not UTF-8 text; save it as "CSV UTF-8".') from error
    if "\0" in text:
        raise InputError(f'{path} has NUL bytes, and so is no text; save it as "CSV UTF-8".')
    text = unicodedata.normalize("NFC", text).replace("\N{NO-BREAK SPACE}", " ")
    rows = text.split("\n")
    separator = max(_SEPARATORS, key=lambda x: sum(x in row for row in rows[:_SURVEYED_ROWS]))
    width = 1 + max(row.count(separator) for row in rows)
    try:
        cells = pd.read_csv(
            io.BytesIO(text.encode() + b"\n"),
            sep=separator,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).to_numpy()
    except pd.errors.ParserError as error:
        line = next((number for number, row in enumerate(rows, 1) if row.count('"') % 2), 1)
        raise _open_quote(path, line) from error
    breaks = np.zeros(len(cells), int)
    if len(cells) < len(rows):  # Some quoted cell spans lines.
        for (row, _), cell in np.ndenumerate(cells):
            if "\n" in cell and cell.count(separator) >= max(1, width - 1):
                raise _open_quote(path, 1 + row + breaks[:row].sum())
            breaks[row] += cell.count("\n")
    return cells, 1 + np.arange(len(cells)) + np.cumsum(breaks) - breaks, separator


def _open_quote(path: Path, line: int) -> InputError:
    return InputError(f"{path}, line {line} opens a quote and does not close it; mend that.")


def _is_number(cell: str) -> bool:
    return re.fullmatch(r"\s*[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?\s*", cell) is not None


def _has_numbers(row: np.ndarray) -> bool:
    return any(map(_is_number, row))


def _recurs(cells: np.ndarray, row: int, column: int) -> bool:
    """Whether a later row, which is no copy of this one, has the same cell."""
    later = row + 1 + np.flatnonzero(cells[row + 1 :, column] == cells[row, column])
    return any((cells[other] != cells[row]).any() for other in later)


def _has_label_name(cells: np.ndarray, row: int) -> bool:
    """One that recurs is a class, such as "target"."""
    named = (i for i, cell in enumerate(cells[row]) if cell.strip().casefold() in LABEL_NAMES)
    return any(not _recurs(cells, row, column) for column in named)


def _is_header(cells: np.ndarray, row: int) -> bool:
    """Whether it names the labels, or counts from 0, or ends in a word that does not recur."""
    filled = [cell.strip() for cell in cells[row] if cell]
    counts_up = len(filled) > 2 and filled == [str(number) for number in range(len(filled))]
    last = int(np.flatnonzero(cells[row] != "")[-1])
    ends_in_name = not (_is_number(filled[-1]) or _recurs(cells, row, last))
    return _has_label_name(cells, row) or counts_up or ends_in_name


def _numbers(cells: np.ndarray, mark: str) -> np.ndarray:
    """float64, with this decimal mark. What is no number gives NaN."""
    try:
        if mark == ".":
            return cells.astype(float)
    except ValueError:
        pass
    return np.array([_number(cell, mark) for cell in cells])


def _number(cell: str, mark: str) -> float:
    """It may have groups of three digits, or be TRUE or FALSE."""
    cell = _TRUTH.get(cell.strip().lower(), cell.strip()).replace("−", "-")
    group = rf"[{_OTHER_MARK[mark]}\s'’]"
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+([{mark}]\d*)?", cell):
        cell = re.sub(group, "", cell)
    try:
        return np.nan if _OTHER_MARK[mark] in cell else float(cell.replace(mark, "."))
    except ValueError:
        return np.nan


def _decimal_mark(table: Table, columns: Sequence[int]) -> str:
    """The mark by which more cells are numbers. If all are like 1.005, their column must tell."""
    head = table.cells[:_SURVEYED_ROWS, columns]
    marked = [cell for cell in dict.fromkeys(head.flat) if "," in cell or "." in cell]
    marked = marked[: 10 * _SURVEYED_ROWS]
    read = {mark: sum(not np.isnan(_number(cell, mark)) for cell in marked) for mark in ".,"}
    if not read["."] == read[","] == len(marked) > 0:
        return max(read, key=read.__getitem__)
    marks = {mark for mark in ".," if any(mark in cell for cell in marked)}
    if marks == {"."} and table.separator == ",":
        return "."
    own = [{cell.strip(" +-") for cell in column} for column in head.T if set(column) & {*marked}]
    hundreds = [cells for cells in own if any(len(x) == 3 and x.isdigit() for x in cells)]
    # No format writes both 995 and 1.050 with a decimal mark.
    if len(marks) == 1 and any(len(x) > 4 and x[-1] == "0" for cells in hundreds for x in cells):
        return _OTHER_MARK[marks.pop()]
    if marks == {"."} and table.separator != ";" and not hundreds:
        return "."
    raise InputError(
        f"{table.path}, line {table.lines[(head == marked[0]).any(axis=1).argmax()]} has "
        f"{marked[0]!r}, whose mark could begin the decimals or part the thousands; save the table "
        "with commas between its cells, decimal points and no separator of thousands."
    )


def _as_spoken(label: str) -> str:
    """Without letter case, wide letters and a full stop. A single letter is a class as it is."""
    if len(label) == 1 or not any(map(str.isalpha, label)):
        return label
    return unicodedata.normalize("NFKC", label).casefold().removesuffix(".")
