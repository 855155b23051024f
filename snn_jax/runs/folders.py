"""A run's folder: whose it is, and the record in run.json that says so."""

import dataclasses
import importlib.metadata
import itertools
import json
import logging
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import filelock
from ml_collections import ConfigDict

from snn_jax.data import Preprocessing
from snn_jax.data.files import is_stray
from snn_jax.data.targets import BY_STEP
from snn_jax.errors import InputError
from snn_jax.graph.fingerprint import difference
from snn_jax.graph.network import Network
from snn_jax.graph.nodes import Graph
from snn_jax.kinds import plain
from snn_jax.runs import identity
from snn_jax.runs.settings.config import as_stored, flatten, resolve
from snn_jax.runtime import devices
from snn_jax.runtime.files import write_whole

logger = logging.getLogger(__name__)

FORMAT = 6
RUNS = "runs"
Record = dict[str, Any]
_LIBRARIES = ("snn-jax", "jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy", "pillow")
# Data may move between machines, so it is compared by fingerprint instead of by path.
_FREE_FIELDS = ("save_seconds", "data.path", "prices.")


def local_path(place: str | os.PathLike[str]) -> Path:
    """`place` as a path. A URL would become a local folder named after its scheme."""
    if not isinstance(place, str | os.PathLike):
        raise InputError(f"A folder is given as a {type(place).__name__}; give its path.")
    if re.match(r"[A-Za-z][\w+.-]+:/", os.fspath(place)):
        raise InputError(
            f"{place} is a URL, and run folders must be on a file system; mount the bucket "
            "(as with gcsfuse) and give that path, or work in a local folder and copy it."
        )
    return Path(place).expanduser()


def describe(
    config: ConfigDict,
    network: Network,
    class_names: tuple[str, ...],
    preprocessing: Preprocessing,
    own_module: bool,
) -> Record:
    """The content of run.json. A run that trains adds its data's `fingerprint`."""
    return {
        "format": FORMAT,
        "config": as_stored(config),
        "own_module": own_module,
        "class_names": list(class_names),
        "preprocessing": dataclasses.asdict(preprocessing),
        "versions": {name: _version(name) for name in _LIBRARIES},
        "graph": network.with_graded(False).graph,
    }


def read_record(folder: Path) -> Record:
    """run.json, with later fields at their defaults. The `graph` of format 1 is None."""
    return _parse_record(folder, _record_text(folder))


def shared_record(folder: Path) -> Record | None:
    """The record of a run that has begun, as the first host reads it."""
    text = devices.from_first_host(lambda: _record_text(folder))
    return _parse_record(folder, text) if text else None


def _record_text(folder: Path) -> str:
    try:
        return (folder / "run.json").read_text("utf-8-sig", "replace")
    except (FileNotFoundError, NotADirectoryError):
        return ""


def _parse_record(folder: Path, text: str) -> Record:
    try:
        record = json.loads(text)
        version, config = int(record["format"]), dict(record["config"])
        if version <= FORMAT:
            record["graph"] = Graph.from_json(record["graph"]) if version > 1 else None
            record["preprocessing"] = dataclasses.asdict(Preprocessing(**record["preprocessing"]))
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{folder} is not a run folder: it has no readable run.json. Check the path."
        ) from error
    if version > FORMAT:
        raise InputError(f"{folder} has format {version}, from a later release; upgrade snn-jax.")
    return {**record, "config": resolve(config)}


def stored_graph(folder: Path, record: Record, module: Any) -> Graph | None:
    """The graph that stands in for the run's own module, if that is needed and not given."""
    if module is not None or not record["own_module"]:
        return None
    if record["graph"] is None:
        raise InputError(
            f"{folder} trained its own module, and format 1 does not store it; give it as module= "
            "to snn_jax.load or train_and_evaluate. The latter stores it for good."
        )
    return record["graph"]


def check_same_network(folder: Path, record: Record, network: Network) -> None:
    if record["graph"] and (change := difference(record["graph"], network.graph)):
        raise another_network(folder, change)


def another_network(folder: Path, change: str) -> InputError:
    return InputError(
        f"{folder} holds another network: {change}. "
        "Use the model that it was trained with, or a new workdir and no ann.checkpoint."
    )


def other_data(folder: Path, record: Record) -> InputError:
    data = record["config"].data
    return InputError(
        f"{folder} holds a run on other data: the examples or labels are not those that it read "
        f"from {data.path or data.name}. Restore those, or choose another --workdir."
    )


def other_source(folder: Path, name: str) -> InputError:
    return InputError(
        f"{folder} holds a run that began from another trained network: {name} has changed. "
        "Restore it, or choose another --workdir."
    )


def check_free_or_marked(folder: Path, marker: str) -> None:
    """Refuse a file, or a folder that is neither empty nor has the file `marker`."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give a folder as --workdir.")
    if (folder / marker).exists():
        return
    if others := sorted(path.name for path in folder.glob("*") if not is_stray(path.name)):
        raise InputError(
            f"{folder} holds other files ({', '.join(others[:3])}); "
            "choose a new or empty --workdir."
        )


def check_usable(folder: Path, config: ConfigDict) -> None:
    """Refuse a folder that holds anything but a run of this config."""
    check_free_or_marked(folder, "run.json")
    if not (folder / "run.json").exists():
        return
    record, wanted = read_record(folder), flatten(config)
    before = _compared(record["config"])
    changes = {
        name: f"{name} is {before[name]!r} there and {value!r} here"
        for name, value in _compared(config).items()
        if value != before[name] and not name.startswith(_FREE_FIELDS)
    }
    for name in record.get("fitted", ()):
        if wanted[name] == plain(record.get("asked", {}).get(name)):  # as it was asked for there
            changes.pop(name, None)
    leaks = before["snn.readout_leak"], wanted["snn.readout_leak"]
    if leaks == (1, None) and record["preprocessing"]["targets"] not in BY_STEP:  # None would be 1
        changes.pop("snn.readout_leak", None)
    if changes:
        same_ann = not any(name.startswith(identity.ANN_FIELDS) for name in changes)
        reuse = f", with --config.ann.checkpoint={folder} to reuse its ANN" if same_ann else ""
        raise InputError(
            f"{folder} holds a run of another config: {'; '.join(changes.values())}. "
            f"Choose another --workdir{reuse}, or resume that run with: snn-jax --workdir={folder}"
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
            if (folder / "run.json").exists() and not (folder / "results.json").exists():
                logger.info("That run is unfinished; snn-jax --workdir=%s resumes it.", folder)
    raise AssertionError


@contextmanager
def claim(folder: Path, record: Record) -> Iterator[None]:
    """Hold the folder for this run alone, and write its record."""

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
        latest = _continued(folder, record) if (folder / "run.json").exists() else record
        write_text(folder / "run.json", json.dumps(latest, indent=1, default=Graph.to_json))

    with ExitStack() as held:
        devices.from_first_host(take)
        yield


def write_text(path: Path, text: str) -> None:
    write_whole(path, f"{text}\n".encode("utf-8", "replace"))


def _continued(folder: Path, record: Record) -> Record:
    """The record of a later start, with today's format, `data.path` and prices."""
    earlier, digests = read_record(folder), record["fingerprint"]["digests"]
    if earlier["fingerprint"].get("digests", digests) != digests:
        raise other_data(folder, earlier)  # It began while this run was being prepared.
    # An older format's fingerprint stays, to show that the digests were not taken at the start.
    fingerprint = earlier["fingerprint"] | record["fingerprint"]
    return record | {"fingerprint": fingerprint, "versions": earlier["versions"]}


def _compared(config: ConfigDict) -> dict[str, Any]:
    """`fused` is the `binary` neuron made faster, so a run may go on with either."""
    values = flatten(as_stored(config))
    return values | {"snn.neuron": re.sub(r"\bfused\b", "binary", str(values["snn.neuron"]))}


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None
