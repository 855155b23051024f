"""The saved progress of one stage: a folder of numbered Orbax checkpoints.

A checkpoint holds named arrays and JSON notes, under a checksum. It gets its number only once it
is complete, so a kill or a full disk cannot leave half of one. It is deleted only once two later
ones have been written or read whole.
"""

import json
import logging
import math
import os
import shutil
import signal
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from snn_jax.errors import InputError
from snn_jax.runtime import devices, orbax_io

logger = logging.getLogger(__name__)

Tree = TypeVar("Tree")
Result = TypeVar("Result")
RETRY_SECONDS = (0.5, 1.5)
_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Checkpoint(NamedTuple):
    arrays: dict[str, np.ndarray]
    notes: dict[str, Any]

    def get(self, name: str, template: Tree) -> Tree:
        """The tree saved as `name`, in the structure of `template`."""
        leaves = [self.arrays[key] for key in named_arrays({name: template})]
        return jax.tree.unflatten(jax.tree.structure(template), leaves)


class Checkpoints:
    """Saves to `folder`, or nowhere if that is None. Only the first host touches the disk."""

    def __init__(self, folder: Path | None = None, save_seconds: float = math.inf) -> None:
        self.folder = folder and folder.absolute()
        self._save_seconds = save_seconds
        self._saved_at = time.monotonic()
        self._writing: Future[None] | None = None
        self._searched = False
        self._line: list[Path] = []  # what led here; the last of them is known to be whole
        self._damaged: list[Path] = []

    def due(self) -> bool:
        """Whether `save_seconds` have passed since the last write ended. Raises if that failed."""
        if self._writing and self._writing.done():
            self.wait()
        idle = 0.0 if self._writing else time.monotonic() - self._saved_at
        return idle >= self._save_seconds

    def save(self, trees: dict[str, Any], notes: dict[str, Any]) -> None:
        """Add a checkpoint, and return once it is on the disk."""
        with uninterrupted():
            self.save_in_background(trees, notes)
            self.wait()

    def save_in_background(self, trees: dict[str, Any], notes: dict[str, Any]) -> None:
        """Begin to add a checkpoint. `trees` and `notes` must stay as they are until `wait`."""
        with uninterrupted():
            self.wait()
            self._saved_at = time.monotonic()
            if self.folder and devices.is_first_host():
                arrays = {key: np.asarray(x) for key, x in named_arrays(trees).items()}
                writer = ThreadPoolExecutor(1, "checkpoint")
                self._writing = writer.submit(self._add, self.folder, Checkpoint(arrays, notes))
                writer.shutdown(wait=False)

    def wait(self) -> None:
        """Return once nothing is being written. Raises if the last write failed."""
        with uninterrupted():
            writing, self._writing = self._writing, None
            if writing:
                writing.result()

    def latest(self) -> Checkpoint | None:
        """The newest checkpoint that is whole. Raises if the disk does not let it find out."""
        self.wait()
        found = devices.from_first_host(self._read_newest)
        self._saved_at = time.monotonic()
        return Checkpoint(**found) if found else None

    def within(self, name: str) -> "Checkpoints":
        """For a part of this stage. It writes nothing unless that part outlasts `save_seconds`."""
        return _OnlyWhenDue(self.folder and self.folder / name, self._save_seconds)

    def _read_newest(self) -> dict[str, Any] | None:
        if not self.folder:
            return None
        self._searched, self._line, self._damaged = True, [], []
        paths, damaged = _patiently(_numbered, self.folder) or [], []
        while paths and not (checkpoint := _patiently(_read, paths[-1])):
            damaged.append(paths.pop())
        # Two that fail together point to the disk, and the stage may have taken days.
        if not paths and len(damaged) > 1:
            raise InputError(
                f"Every checkpoint in {self.folder} is damaged. Restore that folder from a copy, "
                "or delete it to begin this stage again."
            )
        for path in damaged:
            instead = "falling back to the one before" if paths else "there is none before it"
            logger.warning("Checkpoint %s is damaged; %s.", path, instead)
        self._line, self._damaged = paths, damaged
        return checkpoint._asdict() if paths and checkpoint else None

    def _add(self, folder: Path, checkpoint: Checkpoint) -> None:
        earlier = _patiently(_numbered, folder) or []
        number = int(earlier[-1].name) + 1 if earlier else 1
        known = [int(path.name) for path in self._line + self._damaged]
        # A mount may have listed too little. A fresh start must not bury what it left out.
        if self._searched and number > max(known, default=0) + 1:
            raise _unreadable(earlier[-1], "it was not read when this stage began")
        path = folder / str(max(number, max(known, default=0) + 1))
        _write(path, checkpoint)
        for old in self._line[:-1]:
            shutil.rmtree(old, ignore_errors=True)
        for old in self._damaged:
            with suppress(OSError):
                old.rename(old.with_name(f"damaged-{old.name}"))
        self._line, self._damaged = [*self._line[-1:], path], []
        self._saved_at = time.monotonic()


class _OnlyWhenDue(Checkpoints):
    def save(self, trees: dict[str, Any], notes: dict[str, Any]) -> None:
        if self.due():
            super().save(trees, notes)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and SIGTERM until the block ends."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    before = [signal.signal(number, lambda number, _: held.append(number)) for number in _SIGNALS]
    try:
        yield
    finally:
        for number, handler in zip(_SIGNALS, before, strict=True):
            signal.signal(number, handler)
    if held:
        signal.raise_signal(held[0])


def named_arrays(trees: dict[str, Any]) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(trees)
    return {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in leaves}


def _patiently(read: Callable[[Path], Result], path: Path) -> Result | None:
    """`read(path)`, or None if it fails every time although the disk delivers every byte."""
    errors = []
    for pause in (0, *RETRY_SECONDS):
        time.sleep(pause)
        try:
            return read(path)
        except Exception as error:  # damage shows as almost any error, from JSON to TensorStore
            if orbax_io.is_failed_access(error):
                errors.append(orbax_io.cause(error))
    try:
        if not errors:
            _touch_every_byte(path)  # Orbax takes some failed reads for missing files
            return None
    except OSError as error:
        errors.append(orbax_io.cause(error))
    raise _unreadable(path, errors[-1])


def _unreadable(path: Path, cause: str) -> InputError:
    return InputError(
        f"Could not read {path} ({cause}). Nothing was deleted: "
        "check the disk or mount, and run the same command again."
    )


def _touch_every_byte(folder: Path) -> None:
    for entry in list(os.scandir(folder)):
        if entry.is_dir(follow_symlinks=False):
            _touch_every_byte(Path(entry))
        else:
            with open(entry, "rb") as file:
                while file.read(2**20):
                    pass


def _numbered(folder: Path) -> list[Path]:
    try:
        names = os.listdir(folder)  # Path.glob would take an error for an empty folder
    except (FileNotFoundError, NotADirectoryError):
        return []
    return [folder / name for name in sorted(filter(str.isdecimal, names), key=int)]


def _checksum(checkpoint: Checkpoint) -> int:
    total = zlib.crc32(json.dumps(checkpoint.notes).encode())
    for key in sorted(checkpoint.arrays):
        total = zlib.crc32(checkpoint.arrays[key].ravel().view(np.uint8).data, total)
    return total


def _write(path: Path, checkpoint: Checkpoint) -> None:
    unfinished = path.with_name("unfinished")
    shutil.rmtree(unfinished, ignore_errors=True)
    try:
        unfinished.mkdir(parents=True)
        orbax_io.write(unfinished / "arrays", checkpoint.arrays)
        record = {"checksum": _checksum(checkpoint), "notes": checkpoint.notes}
        (unfinished / "notes.json").write_text(json.dumps(record))
        unfinished.rename(path)
    except Exception as error:
        shutil.rmtree(unfinished, ignore_errors=True)
        if not (isinstance(error, OSError | ValueError) or orbax_io.is_failed_access(error)):
            raise
        raise InputError(
            f"Could not save to {path.parent} ({orbax_io.cause(error)}). Earlier checkpoints are "
            "intact: free some disk space or check the mount, and run the same command again."
        ) from error


def _read(path: Path) -> Checkpoint:
    record = json.loads((path / "notes.json").read_text())
    checkpoint = Checkpoint(orbax_io.read(path / "arrays"), record["notes"])
    if _checksum(checkpoint) != record["checksum"]:
        raise ValueError("wrong checksum")
    return checkpoint
