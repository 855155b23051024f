"""Several runs in one table: the fields that differ, and the mean and deviation over seeds."""

from __future__ import annotations

import dataclasses
import json
import logging
import os
import re
import statistics
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from snn_jax.errors import InputError
from snn_jax.kinds import plain
from snn_jax.report import formats
from snn_jax.report.figures import BLUE, panels
from snn_jax.report.results import (
    ACCURACY,
    ENERGY,
    GRU,
    RATIOS,
    SCORES,
    Results,
    Score,
    energy_ratio,
    final_stage,
    mean_spikes,
    scores_of,
)
from snn_jax.runs.settings.config import flatten
from snn_jax.runs.settings.fields import DEFAULTS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

logger = logging.getLogger(__name__)

_IGNORED_FIELDS = ("seed", "save_seconds")


class Column(NamedTuple):
    read: Callable[[Results], float | None]
    write: Callable[[float], str] = formats.rounded


def accuracy_of(key: str | None, score: Score = ACCURACY) -> Column:
    """Of one stage, or with None of the network that the run stores."""

    def read(results: Results) -> float | None:
        stage = results.get(key or final_stage(results))
        return score.value(stage) if stage else None

    return Column(read, score.text)


def energy_by(count: str, ann: str | None = None) -> Column:
    return Column(lambda run: energy_ratio(run, final_stage(run), count, ann), formats.times)


COLUMNS = {
    "ANN (%)": accuracy_of("ann"),
    "GRU (%)": accuracy_of(GRU),
    "converted (%)": accuracy_of("converted"),
    "fine-tuned (%)": accuracy_of("hybrid"),
    **{score.title: accuracy_of(None, score) for score in SCORES if score is not ACCURACY},
    "spikes per neuron": Column(lambda results: mean_spikes(results, final_stage(results))),
    **{title: energy_by(count) for title, count in RATIOS.items()},
}


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` and `sweep` return. It prints as its table.

    Runs that differ in nothing but `seed` share a row, which has their mean and their sample
    standard deviation. Spikes and energy are those of each run's final network.

    Attributes:
        runs: The content of each run's results.json, by its name.
        failed: From a sweep, the cause for each run that failed, by its name.
        fields: The config fields that differ between the rows.
    """

    runs: Mapping[str, Results]
    failed: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        return self.text()

    @cached_property
    def fields(self) -> tuple[str, ...]:
        configs = list(self._configs.values())
        differing = (key for key in DEFAULTS if any(x[key] != configs[0][key] for x in configs))
        return tuple(key for key in differing if key not in _IGNORED_FIELDS)

    def text(self) -> str:
        """Returns the table, aligned for a terminal."""
        return "\n".join(formats.aligned(self._cells())) if self.runs else "No run has finished."

    def csv(self) -> str:
        """Returns the table as CSV, unrounded, with each deviation in a column of its own."""
        headings = (x for name in self._columns for x in (name, f"{name} std"))
        rows: list[list[Any]] = [[*self._label_names, "runs", *headings]]
        for labels, group in self._groups:
            spreads = (_spread(column, group) for column in self._columns.values())
            rows.append([*labels, len(group), *(x for spread in spreads for x in spread)])
        return formats.as_csv(rows)

    def latex(self) -> str:
        """Returns the table as a LaTeX `tabular`, which needs no package."""
        return formats.as_latex(self._cells(), left_columns=len(self._label_names))

    def figure(self) -> Figure:
        """Returns a figure of accuracy against energy, with bars of one deviation over seeds.

        It leaves out older runs whose energy was not counted with memory.
        """
        score = scores_of(results[final_stage(results)] for results in self.runs.values())[0]
        figure, ((axes,),) = panels(4.0, width=8.0)
        for labels, group in self._groups:
            energy, energy_spread = _spread(energy_by(ENERGY), group)
            accuracy, accuracy_spread = _spread(accuracy_of(None, score), group)
            if accuracy is None or energy is None:
                continue
            axes.errorbar(energy, accuracy, accuracy_spread, energy_spread, "o", color=BLUE, lw=1)
            name = formats.shortened(", ".join(map(str, labels)), 40)
            style = {"textcoords": "offset points", "fontsize": 8, "parse_math": False}
            axes.annotate(name, (energy, accuracy), (5, 5), **style)
        axes.margins(0.15)
        axes.set_xlabel("estimated energy / the ANN's, with memory")
        axes.set_ylabel("test accuracy (%)" if score is ACCURACY else score.title)
        axes.set_title(formats.shortened(", ".join(self._label_names), 90), size=10)
        return figure

    @cached_property
    def _configs(self) -> dict[str, dict[str, Any]]:
        """An older run lacks later fields, whose defaults are what it did.

        A field that was left to the data is None here, as it was set: its value follows the seed.
        """
        return {
            name: DEFAULTS | plain(flatten(run["config"])) | dict.fromkeys(run.get("fitted", ()))
            for name, run in self.runs.items()
        }

    @cached_property
    def _names_by_row(self) -> list[list[str]]:
        rows: dict[str, list[str]] = {}
        for name, config in self._configs.items():
            kind = self.runs[name]["title"], [config[field] for field in self.fields]
            rows.setdefault(json.dumps(kind), []).append(name)
        return list(rows.values())

    @cached_property
    def _label_names(self) -> list[str]:
        """The runs are named too, unless their names only repeat the fields, as a sweep's do."""
        firsts = [self._configs[names[0]] for names in self._names_by_row]
        distinct = {json.dumps([config[field] for field in self.fields]) for config in firsts}
        is_grid = self.fields and len(distinct) == len(firsts) and all("=" in x for x in self.runs)
        return [*self.fields] if is_grid else ["run", *self.fields]

    @cached_property
    def _groups(self) -> list[tuple[list[Any], list[Results]]]:
        """Each row's labels, and its runs."""
        groups = []
        for names in self._names_by_row:
            run = f"{names[0]}, …" if len(names) > 1 else names[0]
            known = {"run": run, **self._configs[names[0]]}
            labels = [_label(known[key]) for key in self._label_names]
            groups.append((labels, [self.runs[name] for name in names]))
        return groups

    @cached_property
    def _columns(self) -> dict[str, Column]:
        """Those that some run has."""
        runs = self.runs.values()
        return {
            name: column
            for name, column in COLUMNS.items()
            if any(column.read(results) is not None for results in runs)
        }

    def _cells(self) -> list[list[str]]:
        rows = [[*self._label_names, "runs", *self._columns]]
        for labels, group in self._groups:
            figures = (cell(column, group) for column in self._columns.values())
            rows.append([*map(str, labels), str(len(group)), *figures])
        return rows


def compare(*paths: str | os.PathLike[str]) -> Comparison:
    """Set finished runs side by side, those of earlier releases too.

    Args:
        paths: Run folders, folders of them such as a sweep's, or results.json files.

    Returns:
        The comparison, with its `text`, `csv`, `latex` and `figure`.

    Examples:
        >>> snn_jax.compare("runs/quickstart").csv().splitlines()[0].split(",")[:3]
        ['run', 'runs', 'ANN (%)']
    """
    if not paths:
        raise InputError("Name the runs to compare, or a folder that holds them.")
    files = {
        file.resolve(): file for path in paths for file in _results_files(Path(path).expanduser())
    }
    runs: dict[str, Results] = {}
    for resolved, file in files.items():
        results = _read(file)
        if final_stage(results) not in results:
            logger.warning("%s was made by snn_jax.save, and has no figures.", file.parent)
            continue
        name = resolved.parent.name if file.name == "results.json" else file.stem
        runs[str(file) if name in runs else name] = results
    if not runs:
        raise InputError(
            "None of these runs was tested, since snn_jax.save made them; compare runs that "
            "snn-jax --config made, or measure one of these with snn-jax evaluate RUN DATA."
        )
    return Comparison(runs)


def cell(column: Column, group: list[Results]) -> str:
    """The mean over the runs of a row, and with several the deviation."""
    mean, deviation = _spread(column, group)
    if mean is None:
        return "-"
    text = column.write(mean)
    decimals = len(text.partition(".")[2])
    return text if deviation is None else f"{text} ± {deviation:.{max(decimals, 2)}f}"


def _spread(column: Column, group: list[Results]) -> tuple[float | None, float | None]:
    values = [value for value in map(column.read, group) if value is not None]
    if len(values) < len(group):
        return None, None
    return statistics.fmean(values), statistics.stdev(values) if len(values) > 1 else None


def _label(value: Any) -> Any:
    return value if type(value) in (int, float) else formats.shortened(str(value), 200)


def _results_files(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    is_run = (path / "run.json").exists() or (path / "results.json").exists()
    inner = {file.parent for name in ("run", "results") for file in path.glob(f"*/{name}.json")}
    folders = [path] if is_run else sorted(inner, key=_by_numbers)
    files = [folder / "results.json" for folder in folders if (folder / "results.json").exists()]
    if not files:
        fix = f"finish it with: snn-jax --workdir={path}" if is_run else "check the path."
        raise InputError(f"{path} holds no finished run; {fix}")
    if len(files) < len(folders):
        logger.warning(
            "%s has %d unfinished run(s), which are left out.", path, len(folders) - len(files)
        )
    return files


def _by_numbers(folder: Path) -> list[Any]:
    """So that T=2 comes before T=10."""
    parts = re.split(r"([0-9]+)", folder.name)
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]


def _read(file: Path) -> Results:
    try:
        results = json.loads(file.read_text("utf-8-sig"))
        flatten(results["config"]), results["title"]
        for column in COLUMNS.values() if final_stage(results) in results else ():
            column.read(results)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{file} is not the results.json of a run; check the path.") from error
    return results
