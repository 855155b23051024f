"""The commands: train, sweep, compare, classify, evaluate and export."""

import argparse
import dataclasses
import json
import logging
from pathlib import Path

from scipy import special

from snn_jax.data import read_images
from snn_jax.data.files import find_images
from snn_jax.errors import InputError
from snn_jax.graph.checks import check_finite
from snn_jax.interop import nir_export
from snn_jax.kinds import NOT_NEGATIVE
from snn_jax.report import summary
from snn_jax.runs import comparison, folders, measuring, sweeps, video
from snn_jax.runs.cli import parsers
from snn_jax.runs.cli.options import parse_config, parse_grid
from snn_jax.runs.pipeline import train_and_evaluate
from snn_jax.runs.run import Run, load
from snn_jax.runs.settings.files import import_file, split_variant
from snn_jax.runtime import devices
from snn_jax.runtime.files import write_figure

logger = logging.getLogger(__name__)

CLASSIFY_AT_ONCE = 256
FIGURE_FORMATS = (".png", ".pdf", ".svg")


def train(words: list[str]) -> None:
    options, config = parse_config(parsers.train_parser(), words)
    if options.coordinator:
        devices.join_hosts(options.coordinator, options.hosts, options.host)
    elif options.hosts is not None or options.host is not None:
        raise InputError("--hosts and --host need --coordinator=ADDRESS:PORT.")
    if not (workdir := options.workdir):
        file, variant = split_variant(options.config)
        name = f"{file.stem}_{variant}" if variant else file.stem
        workdir = devices.from_first_host(lambda: str(folders.default_workdir(name, config)))
    results = train_and_evaluate(config, workdir)
    if devices.is_first_host():
        print(f"\n{summary.table(results)}\n\nReport: {Path(workdir, 'report.html')}")


def sweep(words: list[str]) -> None:
    options, config = parse_config(parsers.sweep_parser(), words)
    table = sweeps.sweep(config, parse_grid(options.over), options.workdir, index=options.index)
    print(f"\n{table.text()}")
    if table.runs:
        print(f"\n{options.workdir} has table.csv, table.tex and accuracy_by_energy.png.")
    if table.failed:
        causes = "".join(f"\n  {name}: {cause}" for name, cause in table.failed.items())
        raise InputError(
            f"{len(table.failed)} run(s) failed; the same command tries again.{causes}"
        )


def compare(words: list[str]) -> None:
    options = parsers.compare_parser().parse_intermixed_args(words)
    if options.figure and options.figure.suffix.lower() not in FIGURE_FORMATS:
        raise InputError(f"Give --figure a file that ends in one of {', '.join(FIGURE_FORMATS)}.")
    table = comparison.compare(*options.runs)
    if options.figure:
        write_figure(options.figure, table.figure())
    print(table.csv() if options.csv else table.latex() if options.latex else table.text())


def classify(words: list[str]) -> None:
    options = parsers.classify_parser().parse_args(words)
    paths = find_images(options.images)
    run = _load(options)
    if not run.class_names or run.preprocessing.targets != "classes":
        raise InputError(
            f"The network of {options.run} gives no class for each file; get its outputs in "
            "Python, from snn_jax.load(RUN).predict(x)."
        )
    for first in range(0, len(paths), CLASSIFY_AT_ONCE):
        some = paths[first : first + CLASSIFY_AT_ONCE]
        confidences = special.softmax(run.predict(read_images(some, run.preprocessing)), axis=1)
        for path, row in zip(some, confidences, strict=True):
            cells = str(path), run.class_names[row.argmax()], f"{row.max():.1%}"
            print(*(cell if cell.isprintable() else ascii(cell) for cell in cells), sep="\t")


def evaluate(words: list[str]) -> None:
    options = parsers.evaluate_parser().parse_intermixed_args(words)
    margin = None if options.margin is None else NOT_NEGATIVE.check("--margin", options.margin)
    run = _load(options)
    if run.simulation.is_sigma_delta:
        if options.timesteps is not None or options.early_stop or margin is not None:
            raise InputError("Video takes one step for each frame; give only a video and --json.")
        results = video.evaluate(Path(options.run), run, options.data)
        print(json.dumps(results) if options.json else summary.table(results))
        return
    if options.timesteps is not None:
        if 0 < options.timesteps <= (settling := run.simulation.settling):
            raise InputError(f"This run settles for {settling} steps; choose more --timesteps.")
        simulation = dataclasses.replace(run.simulation, timesteps=options.timesteps)
        run = dataclasses.replace(run, simulation=simulation)
    split = measuring.test_split(Path(options.run), run, options.data)
    if options.early_stop:
        margin = measuring.chosen_margin(Path(options.run), run)
    result = measuring.measure(Path(options.run), run, split, margin)
    print(json.dumps(result) if options.json else summary.measurement(result))


def export(words: list[str]) -> None:
    options = parsers.export_parser().parse_args(words)
    if folders.local_path(options.file).exists():
        raise InputError(f"{options.file} exists; choose another name, or remove it first.")
    run = _load(options)
    graph = nir_export.write(
        options.file, run.network, run.snn, run.simulation, options.target, run.preprocessing
    )
    for warning in run.results.get("warnings", ()):
        logger.warning("The run warned: %s", warning)
    for layer, core in graph.metadata.get("cores", {}).items():
        print(f"Core {core}: {layer}")
    print(f"Wrote {options.file}.")


def _load(options: argparse.Namespace) -> Run:
    for file in options.imports:
        import_file(file)
    run = load(options.run)
    check_finite(run.snn)
    return run
