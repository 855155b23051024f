"""Each command's arguments and its help. Nothing here imports JAX."""

import argparse
import textwrap
from pathlib import Path
from typing import NoReturn

from snn_jax.errors import InputError
from snn_jax.interop.nir_targets import TARGETS
from snn_jax.runs.settings.presets import presets
from snn_jax.version import __version__

USAGE = """\
snn-jax --config=FILE [--workdir=DIR] [--config.FIELD=VALUE ...]
       snn-jax --workdir=RUN
       snn-jax sweep --config=FILE --over=FIELD=A,B ... --workdir=DIR
       snn-jax compare DIR [RUN ...] [--csv | --latex]
       snn-jax evaluate RUN [DATA] [--timesteps=T] [--early-stop] [--json]
       snn-jax classify RUN IMAGE_OR_FOLDER ...
       snn-jax export RUN FILE.nir [--target=SIMULATOR_OR_CHIP]"""
DESCRIPTION = """\
Train an ANN, convert it to an SNN and fine-tune that. The same command resumes,
as does --workdir alone. Override any field of docs/configuration.md as above."""


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}; see --help.")


def train_parser() -> Parser:
    parser = Parser(
        usage=USAGE,
        description=DESCRIPTION,
        epilog=textwrap.fill(f"presets: {', '.join(presets())}", 80, subsequent_indent="  "),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"snn-jax {__version__}")
    parser.add_argument(
        "--config", metavar="FILE", help="a config file or a preset, or FILE:VARIANT"
    )
    parser.add_argument("--workdir", metavar="DIR", help="default: runs/ and the config's name")
    parser.add_argument("--coordinator", metavar="A", help="on several hosts: auto or ADDRESS:PORT")
    parser.add_argument("--hosts", type=int, metavar="N", help="with an address: how many hosts")
    parser.add_argument("--host", type=int, metavar="I", help="with an address: this one, from 0")
    return _with_import(parser)


def sweep_parser() -> Parser:
    description = "Run or resume a grid of runs. --config.FIELD=VALUE sets a field in all of them."
    parser = Parser("snn-jax sweep", description=description, allow_abbrev=False)
    parser.add_argument("--config", metavar="FILE", required=True, help="a config file or a preset")
    parser.add_argument(
        "--over",
        metavar="FIELD=A,B",
        action="append",
        required=True,
        help="a field and its values; repeat it for a grid",
    )
    parser.add_argument(
        "--workdir", metavar="DIR", required=True, help="gets a folder for each run"
    )
    parser.add_argument("--index", type=int, metavar="I", help="run only this one, from 0")
    return _with_import(parser)


def compare_parser() -> Parser:
    description = "Print the fields in which runs differ, with the mean and deviation over seeds."
    parser = Parser("snn-jax compare", description=description)
    parser.add_argument(
        "runs", nargs="+", help="run folders, folders of them, or results.json files"
    )
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--csv", action="store_true", help="print the table as CSV")
    form.add_argument("--latex", action="store_true", help="print it as a LaTeX tabular")
    parser.add_argument("--figure", type=Path, metavar="FILE", help="draw accuracy against energy")
    return parser


def classify_parser() -> Parser:
    parser = _run_parser("classify", "Print each image's class and confidence.")
    parser.add_argument("images", nargs="+", help="image files, or folders of them")
    return parser


def evaluate_parser() -> Parser:
    parser = _run_parser("evaluate", "Measure a run's spiking network.")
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
    return parser


def export_parser() -> Parser:
    parser = _run_parser("export", "Save a run's spiking network as a NIR graph.")
    parser.add_argument("file", type=Path, help="the file to write, which must not exist yet")
    parser.add_argument(
        "--target", help=f"write the form that one of these reads: {', '.join(TARGETS)}"
    )
    return parser


def _run_parser(command: str, description: str) -> Parser:
    parser = Parser(f"snn-jax {command}", description=description)
    parser.add_argument("run", help="the folder of a finished run")
    return _with_import(parser)


def _with_import(parser: Parser) -> Parser:
    parser.add_argument(
        "--import",
        dest="imports",
        metavar="FILE",
        action="append",
        default=[],
        help="a file that defines your neuron, encoder or loss",
    )
    return parser


PARSERS = {
    "sweep": sweep_parser,
    "compare": compare_parser,
    "classify": classify_parser,
    "evaluate": evaluate_parser,
    "export": export_parser,
}
