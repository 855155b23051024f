"""A run's folder: whose it is, and the record in run.json that says so."""

import dataclasses
import importlib.metadata
import itertools
import json
import logging
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import filelock
import numpy as np
from ml_collections import ConfigDict

from snn_jax.data import Dataset
from snn_jax.data.files import is_stray
from snn_jax.errors import InputError
from snn_jax.experiment.config import flatten, resolve
from snn_jax.runtime import devices

logger = logging.getLogger(__name__)

FORMAT = 1
RUNS = "runs"
Record = dict[str, Any]
_LIBRARIES = ("snn-jax", "jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy", "pillow")
# Images may move between machines, so they are compared by fingerprint instead of by path.
_FREE_FIELDS = ("save_seconds", "data.path")
_ANN_FIELDS = ("seed", "precision", "data.", "model.", "ann.")


def describe(config: ConfigDict, dataset: Dataset, own_module: bool) -> Record:
    """The content of run.json."""
    splits = dataset.train, dataset.validation, dataset.test
    return {
        "format": FORMAT,
        "config": config.to_dict(),
        "own_module": own_module,
        "class_names": list(dataset.class_names),
        "preprocessing": dataclasses.asdict(dataset.preprocessing),
        "fingerprint": {
            "labels": [zlib.crc32(split.labels.astype("<i4").tobytes()) for split in splits],
            "brightness": [
                round(float(image.mean()), 1)
                for split in splits
                for image in split.read(np.arange(min(8, len(split))))
            ],
        },
        "versions": {name: _version(name) for name in _LIBRARIES},
    }


def read_record(folder: Path) -> Record:
    """run.json, with its config checked and completed."""
    try:
        record = json.loads((folder / "run.json").read_text("utf-8-sig"))
        version, config = int(record["format"]), dict(record["config"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{folder} is not a run folder: it has no readable run.json. Check the path."
        ) from error
    if version > FORMAT:
        raise InputError(f"{folder} has format {version}, from a later release; upgrade snn-jax.")
    return {**record, "config": resolve(config)}


def check_usable(folder: Path, config: ConfigDict) -> None:
    """Refuse a folder that holds anything but a run of this config."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give a folder as --workdir.")
    if not (folder / "run.json").exists():
        if others := sorted(path.name for path in folder.glob("*") if not is_stray(path.name)):
            raise InputError(
                f"{folder} holds other files ({', '.join(others[:3])}); "
                "choose a new or empty --workdir."
            )
    elif changes := _changes(read_record(folder)["config"], config):
        same_ann = not any(name.startswith(_ANN_FIELDS) for name in changes)
        reuse = f", with --config.ann.checkpoint={folder} to reuse its ANN" if same_ann else ""
        raise InputError(
            f"{folder} holds a run of another config: {'; '.join(changes.values())}. "
            f"Choose another --workdir{reuse}."
        )


def default_workdir(name: str, config: ConfigDict) -> Path:
    """runs/NAME, or the first of runs/NAME-2, -3, … that is free or holds this config's run."""
    for number in itertools.count(1):
        folder = Path(RUNS, name if number == 1 else f"{name}-{number}")
        try:
            check_usable(folder, config)
            if not (folder / "run.json").exists():
                return folder
            if (path := read_record(folder)["config"].data.path) == config.data.path:
                return folder
            logger.info("%s holds a run with data.path=%s.", folder, path)
        except InputError as refusal:
            logger.info("%s.", str(refusal).split(". Choose")[0].split("; choose")[0])
    raise AssertionError


@contextmanager
def claim(folder: Path, record: Record) -> Iterator[None]:
    """Hold the folder for this run alone, and write its record if it is new."""

    def take() -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            held.enter_context(filelock.FileLock(folder / ".lock", timeout=0))
        except filelock.Timeout:
            raise InputError(
                f"{folder} is in use by another run; wait for it, or choose another --workdir."
            ) from None
        except OSError as error:
            raise InputError(
                f"Cannot write to {folder} ({error.strerror}); choose another --workdir."
            ) from error
        check_usable(folder, resolve(record["config"]))
        if not (folder / "run.json").exists():
            write_text(folder / "run.json", json.dumps(record, indent=2))
        earlier = read_record(folder)
        if not _same_images(earlier, record):
            raise InputError(
                f"{folder} holds a run on other images (data.path was "
                f"{earlier['config'].data.path}); choose another --workdir."
            )

    with ExitStack() as held:
        devices.from_first_host(take)
        yield


def runs_with_same_ann(folder: Path, record: Record) -> Iterator[Path]:
    """The other runs in the same runs/ folder that train the very ANN that this one would."""
    if folder.absolute().parent.name != RUNS or record["own_module"]:
        return
    for other in sorted(folder.absolute().parent.glob("*/")):
        try:
            theirs = read_record(other)
        except InputError:
            continue
        changes = _changes(theirs["config"], resolve(record["config"]))
        alike = _same_images(theirs, record) and not theirs["own_module"]
        if alike and not any(name.startswith(_ANN_FIELDS) for name in changes):
            yield other


def write_text(path: Path, text: str) -> None:
    """Write all of `text`, or leave the file as it was."""
    unfinished = path.with_name(f".{path.name}")
    try:
        unfinished.write_text(text + "\n", "utf-8", "replace")
        unfinished.replace(path)
    except OSError as error:
        raise InputError(
            f"Could not write {path} ({error.strerror}); "
            "free some disk space and run the same command again."
        ) from error


def _changes(stored: ConfigDict, wanted: ConfigDict) -> dict[str, str]:
    before = flatten(stored)
    return {
        name: f"{name} is {before[name]!r} there and {value!r} here"
        for name, value in flatten(wanted).items()
        if value != before[name] and name not in _FREE_FIELDS
    }


def _same_images(a: Record, b: Record) -> bool:
    mine, theirs = a["fingerprint"], b["fingerprint"]
    return (
        all(a[key] == b[key] for key in ("class_names", "preprocessing"))
        and mine["labels"] == theirs["labels"]
        # JPEG decoders differ a little between machines.
        and np.allclose(mine["brightness"], theirs["brightness"], atol=0.5)
    )


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None
