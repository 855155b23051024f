"""The commands: train, classify, evaluate and export."""

import argparse
import dataclasses
import json
import sys
import textwrap
from collections.abc import Sequence
from pathlib import Path

from scipy import special

from snn_jax.cli.options import Parser, parse_config, terminal
from snn_jax.data import read_images
from snn_jax.data.files import find_images
from snn_jax.errors import InputError
from snn_jax.experiment import folders, measuring
from snn_jax.experiment.pipeline import train_and_evaluate
from snn_jax.experiment.presets import presets
from snn_jax.experiment.run import load
from snn_jax.interop import nir_export
from snn_jax.interop.nir_targets import TARGETS
from snn_jax.kinds import NOT_NEGATIVE
from snn_jax.report import summary
from snn_jax.runtime import devices
from snn_jax.version import __version__

USAGE = """\
snn-jax --config=FILE [--workdir=DIR] [--config.FIELD=VALUE ...]
       snn-jax --workdir=RUN
       snn-jax evaluate RUN [DATA] [--timesteps=T] [--early-stop] [--json]
       snn-jax classify RUN IMAGE_OR_FOLDER ...
       snn-jax export RUN FILE.nir [--target=SIMULATOR]"""
DESCRIPTION = """\
Train an ANN, convert it to an SNN and fine-tune that. The same command resumes,
as does --workdir alone. Override any field of docs/configuration.md as above."""
CLASSIFY_AT_ONCE = 256


def main(arguments: Sequence[str] | None = None) -> None:
    words = list(sys.argv[1:] if arguments is None else arguments)
    with terminal():
        if words and words[0] in COMMANDS:
            COMMANDS[words[0]](words[1:])
        else:
            train(words)


def train(words: list[str]) -> None:
    listed = textwrap.fill(f"presets: {', '.join(presets())}", 80, subsequent_indent="  ")
    parser = Parser(
        usage=USAGE,
        description=DESCRIPTION,
        epilog=listed,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"snn-jax {__version__}")
    parser.add_argument("--config", metavar="FILE", help="a config file or a preset")
    parser.add_argument("--workdir", metavar="DIR", help="default: runs/ and the config's name")
    parser.add_argument("--coordinator", metavar="A", help="on several hosts: auto or ADDRESS:PORT")
    parser.add_argument("--hosts", type=int, metavar="N", help="with an address: how many hosts")
    parser.add_argument("--host", type=int, metavar="I", help="with an address: this one, from 0")
    options, config = parse_config(parser, words)
    if options.coordinator:
        devices.join_hosts(options.coordinator, options.hosts, options.host)
    elif options.hosts is not None or options.host is not None:
        raise InputError("--hosts and --host need --coordinator=ADDRESS:PORT.")
    workdir = options.workdir or devices.from_first_host(
        lambda: str(folders.default_workdir(Path(options.config).stem, config))
    )
    results = train_and_evaluate(config, workdir)
    if devices.is_first_host():
        print(f"\n{summary.table(results)}\n\nReport: {Path(workdir, 'report.html')}")


def classify(words: list[str]) -> None:
    parser = Parser("snn-jax classify", description="Print each image's class and confidence.")
    parser.add_argument("run", help="the folder of a finished run")
    parser.add_argument("images", nargs="+", help="image files, or folders of them")
    options = parser.parse_args(words)
    paths, run = find_images(options.images), load(options.run)
    for first in range(0, len(paths), CLASSIFY_AT_ONCE):
        some = paths[first : first + CLASSIFY_AT_ONCE]
        confidences = special.softmax(run.predict(read_images(some, run.preprocessing)), axis=1)
        for path, row in zip(some, confidences, strict=True):
            cells = str(path), run.class_names[row.argmax()], f"{row.max():.1%}"
            print(*(cell if cell.isprintable() else ascii(cell) for cell in cells), sep="\t")


def evaluate(words: list[str]) -> None:
    parser = Parser("snn-jax evaluate", description="Measure a run's spiking network.")
    parser.add_argument("run", help="the folder of a finished run")
    parser.add_argument("data", nargs="?", help="labelled images; default: the run's test images")
    parser.add_argument("--timesteps", type=int, metavar="T", help="default: the run's")
    stop = parser.add_mutually_exclusive_group()
    stop.add_argument(
        "--early-stop",
        action="store_true",
        help="stop each image once its readout leads by a margin chosen on validation images",
    )
    stop.add_argument("--margin", type=float, metavar="M", help="the same, with this margin")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    options = parser.parse_intermixed_args(words)
    margin = None if options.margin is None else NOT_NEGATIVE.check("--margin", options.margin)
    run = load(options.run)
    if options.timesteps is not None:
        if 0 < options.timesteps <= (settling := run.simulation.settling):
            raise InputError(f"This run settles for {settling} steps; choose more --timesteps.")
        simulation = dataclasses.replace(run.simulation, timesteps=options.timesteps)
        run = dataclasses.replace(run, simulation=simulation)
    split = measuring.test_split(Path(options.run), run, options.data)
    if options.early_stop:
        margin = measuring.chosen_margin(Path(options.run), run)
    result = measuring.measure(run, split, margin)
    print(json.dumps(result) if options.json else summary.measurement(result))


def export(words: list[str]) -> None:
    parser = Parser("snn-jax export", description="Save a run's spiking network as a NIR graph.")
    parser.add_argument("run", help="the folder of a finished run")
    parser.add_argument("file", type=Path, help="the file to write, which must not exist yet")
    parser.add_argument(
        "--target", help=f"write the form that one of these reads: {', '.join(TARGETS)}"
    )
    options = parser.parse_args(words)
    if folders.local_path(options.file).exists():
        raise InputError(f"{options.file} exists; choose another name, or remove it first.")
    run = load(options.run)
    nir_export.write(options.file, run.network, run.snn, run.simulation, options.target)
    print(f"Wrote {options.file}.")


COMMANDS = {"classify": classify, "evaluate": evaluate, "export": export}
