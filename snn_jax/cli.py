"""The `snn-jax` command."""

import argparse
import logging
import signal
import sys
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from flax.traverse_util import unflatten_dict
from scipy import special
from tqdm.contrib.logging import logging_redirect_tqdm

from snn_jax import config as fields
from snn_jax import run_folder
from snn_jax.config_files import load_config, presets
from snn_jax.data import find_images, read_images
from snn_jax.errors import InputError
from snn_jax.pipeline import train_and_evaluate
from snn_jax.report import summary
from snn_jax.run import load
from snn_jax.training import devices

USAGE = """\
snn-jax --config=FILE_OR_PRESET [--workdir=DIR] [--config.FIELD=VALUE ...]
       snn-jax classify RUN IMAGE_OR_FOLDER ..."""
DESCRIPTION = """\
Train an ANN, convert it to an SNN and fine-tune that. The same command resumes.
Override any field of docs/configuration.md, as in --config.snn.timesteps=50."""
CLASSIFY_AT_ONCE = 256


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}; see --help.")


def main(arguments: Sequence[str] | None = None) -> None:
    """Exits with 2 on bad input, and with 130 or 143 after Ctrl-C or SIGTERM."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    logger = logging.getLogger("snn_jax")
    logger.setLevel(logging.INFO)
    logger.handlers, logger.propagate = [logging.StreamHandler()], False
    signal.signal(signal.SIGTERM, _terminate)
    try:
        with logging_redirect_tqdm([logger]):
            if words and words[0] in COMMANDS:
                COMMANDS[words[0]](words[1:])
            else:
                train(words)
    except InputError as error:
        _exit(f"Error: {error}", 2)
    except BrokenPipeError:
        sys.exit(1)
    except OSError as error:
        _exit(f"Error: {error}. Saved progress is intact; mend this and run the command again.", 1)
    except KeyboardInterrupt as stop:
        _exit("Stopped. The same command resumes.", 128 + (stop.args or [signal.SIGINT])[0])


def train(words: list[str]) -> None:
    listed = textwrap.fill(f"presets: {', '.join(presets())}", 80, subsequent_indent="  ")
    parser = Parser(
        usage=USAGE,
        description=DESCRIPTION,
        epilog=listed,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--config", metavar="FILE", help="a config file or a preset")
    parser.add_argument("--workdir", metavar="DIR", help="default: runs/ and the config's name")
    parser.add_argument("--coordinator", metavar="A", help="on several hosts: auto or ADDRESS:PORT")
    parser.add_argument("--hosts", type=int, metavar="N", help="with an address: how many hosts")
    parser.add_argument("--host", type=int, metavar="I", help="with an address: this one, from 0")
    for name, (_, kind) in fields.FIELDS.items():
        bare = {"nargs": "?", "const": "True"} if kind is fields.FLAG else {}
        parser.add_argument(f"--config.{name}", dest=name, help=argparse.SUPPRESS, **bare)  # type: ignore[arg-type]
    options, strays = parser.parse_known_args(words)
    if strays:
        raise InputError(_unknown(strays[0]))
    if not options.config:
        raise InputError("No config is given; try --config=quickstart, or see --help.")
    values = fields.flatten(load_config(options.config))
    for name in fields.FIELDS:
        if (text := getattr(options, name)) is not None:
            values[name] = fields.parse_value(name, text)
    config = fields.resolve(unflatten_dict(values, sep="."))
    if options.coordinator:
        devices.join_hosts(options.coordinator, options.hosts, options.host)
    elif options.hosts is not None or options.host is not None:
        raise InputError("--hosts and --host need --coordinator=ADDRESS:PORT.")
    workdir = options.workdir or devices.from_first_host(
        lambda: str(run_folder.default_workdir(Path(options.config).stem, config))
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


COMMANDS = {"classify": classify}


def _unknown(word: str) -> str:
    name = word.partition("=")[0]
    if not name.startswith("-"):
        return f"Stray argument {word!r}; write each option as --name=value, or see --help."
    known = ["--config", "--workdir", *(f"--config.{field}" for field in fields.FIELDS)]
    return f"There is no option {name}; did you mean {fields.nearest(name, known)}?"


def _terminate(number: int, frame: object) -> NoReturn:
    raise KeyboardInterrupt(number)


def _exit(message: str, status: int) -> NoReturn:
    print(message, file=sys.stderr)
    sys.exit(status)
