"""A grid of runs, each in a folder of its own."""

import functools
import itertools
import json
import logging
import math
import os
import re
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import filelock
from flax.traverse_util import unflatten_dict
from ml_collections import ConfigDict

from snn_jax.data import load_dataset
from snn_jax.errors import InputError
from snn_jax.kinds import plain, whole
from snn_jax.runs import folders, identity, pipeline, preparation, run
from snn_jax.runs.ann_sources import Found, OtherRun
from snn_jax.runs.comparison import Comparison, compare
from snn_jax.runs.experiment import Experiment
from snn_jax.runs.settings.config import as_stored, flatten, resolve
from snn_jax.runtime import compiling, devices, memory
from snn_jax.runtime.files import write_figure

logger = logging.getLogger(__name__)

SWEEP_FILE = "sweep.json"
MAX_RUNS = 1000
MAX_NAME_LENGTH = 100


def sweep(
    config: ConfigDict | str | os.PathLike[str],
    over: Mapping[str, Iterable[Any]],
    workdir: str | os.PathLike[str],
    *,
    index: int | None = None,
    module: Any = None,
) -> Comparison:
    """Run or resume every combination of some fields' values, up to 1,000 of them.

    All are checked before the first starts. Runs on the same data that differ only after the ANN
    share one ANN, and all have the same splits unless `data.split_seed` varies. A run that fails
    stops no other.

    Args:
        config: What the runs share: a config, a preset's name or a config file.
        over: The values of each field that varies, by its dotted name.
        workdir: The sweep's folder. It gets a folder for each run, and the table of all.
        index: Runs only this combination, as a job of a cluster's array does. They count from 0,
            and the last field varies fastest.
        module: As for `train_and_evaluate`.

    Returns:
        The comparison of the finished runs, whose `failed` has the cause for each run that failed.

    Examples:
        >>> config = snn_jax.load("runs/quickstart").config
        >>> config.ann.checkpoint, config.finetune.epochs = "runs/quickstart", 0
        >>> snn_jax.sweep(config, {"snn.timesteps": [2, 4]}, "runs/steps").fields
        ('snn.timesteps',)
    """
    folder = folders.local_path(workdir)
    configs = _combinations(pipeline.as_config(config), over)
    chosen = list(configs)
    if index is not None:
        chosen = [chosen[whole(0, len(chosen) - 1).check("The index", index)]]
    folders.check_free_or_marked(folder, SWEEP_FILE)
    prepared = _prepare(configs, chosen, folder, module)

    folder.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(folder / ".lock"):
        folders.write_text(folder / SWEEP_FILE, json.dumps({"runs": list(configs)}, indent=1))
    failed = {}
    for number, name in enumerate(chosen, 1):
        if name not in prepared:
            continue
        logger.info("Run %d of %d: %s", number, len(chosen), name)
        try:
            _run(prepared.pop(name))
        except Exception as error:  # One combination may diverge, or run out of memory.
            failed[name] = str(error) or type(error).__name__
            logger.warning("%s failed: %s", name, error, exc_info=not isinstance(error, InputError))
        compiling.forget_programs()

    with filelock.FileLock(folder / ".lock"):
        finished = [folder / name for name in configs if (folder / name / "results.json").exists()]
        comparison = compare(*finished) if finished else Comparison({})
        if finished and devices.is_first_host():
            folders.write_text(folder / "table.csv", comparison.csv())
            folders.write_text(folder / "table.tex", comparison.latex())
            write_figure(folder / "accuracy_by_energy.png", comparison.figure())
    return Comparison(comparison.runs, failed)


def _prepare(
    configs: dict[str, ConfigDict], chosen: list[str], folder: Path, module: Any
) -> dict[str, Experiment]:
    """The chosen runs that have work left. Finished ones are checked too: they are in the table."""
    load = functools.lru_cache(maxsize=len(chosen) + 1)(load_dataset)
    waiting: dict[str, Experiment] = {}
    starts: dict[str, Found] = {}  # one copy for all runs that import the same ANN
    for name, config in configs.items():
        if name not in chosen and not (folder / name / "results.json").exists():
            continue
        try:
            experiment = preparation.prepare(config, folder / name, module, load)
        except InputError as error:
            raise InputError(f"No run was started, since {name} cannot run: {error}") from error
        if found := experiment.found:
            ann = identity.of_ann(experiment.record)
            if ann not in starts:
                starts[ann] = found._replace(weights=memory.set_aside(found.weights))
            experiment.found = starts[ann]
        if name in chosen and not _is_finished(folder / name, config):
            waiting[name] = experiment
    return waiting


def _combinations(base: ConfigDict, over: Mapping[str, Iterable[Any]]) -> dict[str, ConfigDict]:
    """Each run's checked config, by the name of its folder."""
    grid = {}
    for field, values in over.items():
        is_list = isinstance(values, Iterable) and not isinstance(values, str)
        grid[field] = list(values) if is_list else []
    if not grid or not all(grid.values()):
        raise InputError("A sweep needs fields with a list of values, as in --over=seed=1,2,3.")
    if (count := math.prod(map(len, grid.values()))) > MAX_RUNS:
        raise InputError(f"This sweep has {count:,} runs; give at most {MAX_RUNS:,} at once.")
    shared = flatten(base)
    if shared["data.split_seed"] is None:
        shared["data.split_seed"] = shared["seed"]
    configs = {}
    for combination in itertools.product(*grid.values()):
        changes = dict(zip(grid, combination, strict=True))
        try:
            config = resolve(unflatten_dict(shared | changes, sep="."))
        except InputError as error:
            raise InputError(
                f"No run was started, since {_name(changes)} cannot run: {error}"
            ) from error
        stored = flatten(as_stored(config))
        name = _name({field: stored[field] for field in grid})
        if name in configs:
            raise InputError(f"The sweep has {name} twice; give each value once.")
        configs[name] = config
    return configs


def _name(changes: Mapping[str, Any]) -> str:
    """A folder's name. It does not depend on the other runs, so a sweep can gain values later.

    >>> _name({"seed": 3, "snn.timesteps": 2}), _name({"data.path": "a/b"})[:-8]
    ('seed=3,snn.timesteps=2', 'data.path=a_b-')
    """
    text = ",".join(f"{field}={plain(value)}" for field, value in changes.items())
    safe = re.sub(r"[^A-Za-z0-9_.,=+-]+", "_", text)[:MAX_NAME_LENGTH]
    return text if safe == text else f"{safe}-{zlib.crc32(ascii(text).encode()):08x}"


def _is_finished(folder: Path, config: ConfigDict) -> bool:
    """A finished run with other prices is run again, which only prices it anew."""
    if not (file := folder / "results.json").exists():
        return False
    prices = json.loads(file.read_text("utf-8-sig"))["config"].get("prices")
    return prices == config.prices.to_dict()


def _run(experiment: Experiment) -> None:
    """Of the jobs that need the same ANN at the same time, one trains it and the others wait."""
    folder, ann = experiment.folder, identity.of_ann(experiment.record)
    lock = filelock.FileLock(folder.parent / f".ann-{ann[:16]}.lock")
    try:
        if devices.is_first_host():
            lock.acquire()
        if not run.trained_ann(folder) and (other := _run_with_ann(folder.parent, ann)):
            experiment.found = other.ann(experiment.network)
        pipeline.run_prepared(experiment, lock.release)
    finally:
        lock.release()


def _run_with_ann(sweep_folder: Path, ann: str) -> OtherRun | None:
    """A run of the sweep that has finished the ANN of this identity."""
    files = devices.from_first_host(lambda: sorted(map(str, sweep_folder.glob("*/run.json"))))
    for folder in (Path(file).parent for file in files):
        record = folders.shared_record(folder)
        if record and identity.of_ann(record) == ann and run.trained_ann(folder):
            return OtherRun(folder, record)
    return None
