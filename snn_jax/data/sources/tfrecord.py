"""Random access to TFRecord files, without TensorFlow.

A record is its length in 8 bytes, a checksum in 4, the content, and another checksum in 4.
"""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from snn_jax.errors import InputError

_HEADER, _FOOTER = 12, 4


def index_records(files: Sequence[Path]) -> np.ndarray:
    """Returns the file number, offset and length of each record's content, int64 [N, 3]."""
    rows = ((number, *span) for number, file in enumerate(files) for span in _spans(file))
    return np.fromiter(rows, np.dtype((np.int64, 3)))


class Records:
    """The records of `files`, at the places that `index_records` found."""

    def __init__(self, files: Sequence[Path], index: np.ndarray) -> None:
        self._files, self._index = files, index

    def __len__(self) -> int:
        return len(self._index)

    def __iter__(self) -> Iterator[bytes]:
        return (self[row] for row in range(len(self)))

    def __getitem__(self, row: int) -> bytes:
        number, offset, length = self._index[row].tolist()
        with open(self._files[number], "rb", buffering=0) as file:
            content = os.pread(file.fileno(), length, offset)
        if len(content) < length:
            raise _damaged(self._files[number])
        return content


def _spans(path: Path) -> Iterator[tuple[int, int]]:
    size, start = path.stat().st_size, 0
    with open(path, "rb", buffering=0) as file:
        while start < size:
            length = int.from_bytes(os.pread(file.fileno(), 8, start), "little")
            if start + _HEADER + length + _FOOTER > size:
                raise _damaged(path)
            yield start + _HEADER, length
            start += _HEADER + length + _FOOTER


def _damaged(path: Path) -> InputError:
    return InputError(f"{path} is damaged or cut short; delete {path.parent} to prepare it again.")
