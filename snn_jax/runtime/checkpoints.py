"""The saved progress of one stage: a folder of numbered Orbax checkpoints.

A checkpoint holds named arrays and JSON notes, under a checksum. It gets its number only once it
is complete, so a kill or a full disk cannot leave half of one.
"""

import json
import logging
import math
import re
import shutil
import sys
import time
import zlib
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from snn_jax.errors import InputError
from snn_jax.runtime import devices
from snn_jax.runtime.interruption import uninterrupted

logger = logging.getLogger(__name__)

Tree = TypeVar("Tree")
ORBAX = re.compile("orbax|OCDBT|tensorstore")  # in a task's name, or in its error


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
        self._last_good: Path | None = None
        self._save_seconds = save_seconds
        self._saved_at = time.monotonic()

    def due(self) -> bool:
        return time.monotonic() - self._saved_at >= self._save_seconds

    def save(self, trees: dict[str, Any], notes: dict[str, Any]) -> None:
        if self.folder and devices.is_first_host():
            arrays = {key: np.asarray(x) for key, x in named_arrays(trees).items()}
            with uninterrupted():
                self._last_good = _add(self.folder, Checkpoint(arrays, notes), self._last_good)
        self._saved_at = time.monotonic()

    def latest(self) -> Checkpoint | None:
        """The newest checkpoint that is whole."""
        self._saved_at = time.monotonic()
        found = devices.from_first_host(self._read_newest)
        return Checkpoint(**found) if found else None

    def _read_newest(self) -> dict[str, Any] | None:
        for path in reversed(_numbered(self.folder)) if self.folder else ():
            try:
                checkpoint = _read(path)
            except Exception:  # damage shows as almost any error, from JSON, Orbax or TensorStore
                logger.warning("Checkpoint %s is damaged; falling back to the one before.", path)
            else:
                self._last_good = path
                return checkpoint._asdict()
        return None


def named_arrays(trees: dict[str, Any]) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(trees)
    return {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in leaves}


def _numbered(folder: Path) -> list[Path]:
    return sorted((p for p in folder.glob("*") if p.name.isdecimal()), key=lambda p: int(p.name))


def _checksum(checkpoint: Checkpoint) -> int:
    total = zlib.crc32(json.dumps(checkpoint.notes).encode())
    for key in sorted(checkpoint.arrays):
        total = zlib.crc32(checkpoint.arrays[key].tobytes(), total)
    return total


@cache
def _quieten_orbax() -> None:
    """Orbax logs each save, and each failure that is reported here in one line.

    At its first failed read or write it also abandons the others. At any later time, those print a
    traceback: through asyncio's log if they had failed too, or else on finding their loop closed.
    """
    logging.getLogger("absl").setLevel(logging.CRITICAL)
    logging.getLogger("asyncio").addFilter(lambda record: not ORBAX.search(record.getMessage()))
    report = sys.unraisablehook

    def report_others(unraisable: Any) -> None:
        if str(unraisable.exc_value) != "Event loop is closed":
            report(unraisable)

    sys.unraisablehook = report_others


def _orbax() -> Any:
    import orbax.checkpoint as ocp

    _quieten_orbax()
    alone = ocp.options.MultiprocessingOptions(primary_host=0, active_processes={0})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def _add(folder: Path, checkpoint: Checkpoint, previous: Path | None) -> Path:
    """Write a new checkpoint, then remove all others but `previous`."""
    earlier, unfinished = _numbered(folder), folder / "unfinished"
    path = folder / str(int(earlier[-1].name) + 1 if earlier else 1)
    shutil.rmtree(unfinished, ignore_errors=True)
    try:
        unfinished.mkdir(parents=True)
        _orbax().save(unfinished / "arrays", checkpoint.arrays)
        record = {"checksum": _checksum(checkpoint), "notes": checkpoint.notes}
        (unfinished / "notes.json").write_text(json.dumps(record))
        unfinished.rename(path)
    except (OSError, ValueError) as error:  # TensorStore reports a failed write as a ValueError
        shutil.rmtree(unfinished, ignore_errors=True)
        cause = getattr(error, "strerror", None) or str(error).split(" [")[0]
        raise InputError(
            f"Could not save to {folder} ({cause}). Earlier checkpoints are intact: "
            "free some disk space and run the same command again."
        ) from error
    for old in earlier:
        if old != previous:
            shutil.rmtree(old, ignore_errors=True)
    return path


def _read(path: Path) -> Checkpoint:
    record = json.loads((path / "notes.json").read_text())
    arrays = {key: np.asarray(x) for key, x in _orbax().restore(path / "arrays").items()}
    checkpoint = Checkpoint(arrays, record["notes"])
    if _checksum(checkpoint) != record["checksum"]:
        raise ValueError("wrong checksum")
    return checkpoint
