"""What every command shares: config options, logging, and errors in one line."""

import argparse
import logging
import re
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from flax.traverse_util import unflatten_dict
from ml_collections import ConfigDict
from tqdm.contrib.logging import logging_redirect_tqdm

from snn_jax.errors import InputError
from snn_jax.kinds import FLAG, nearest
from snn_jax.runs import folders
from snn_jax.runs.cli.parsers import Parser
from snn_jax.runs.settings.config import flatten, parse_value, resolve
from snn_jax.runs.settings.fields import FIELDS
from snn_jax.runs.settings.files import import_file, load_config
from snn_jax.runtime import compiling, memory, orbax_io


@contextmanager
def terminal() -> Iterator[None]:
    """Log progress. Exit with 2 on bad input, and with 130 or 143 after Ctrl-C or SIGTERM."""
    memory.reuse_freed_memory()
    orbax_io.quieten()
    compiling.keep_programs_between_runs()
    logger = logging.getLogger("snn_jax")
    logger.setLevel(logging.INFO)
    logger.handlers, logger.propagate = [logging.StreamHandler()], False
    signal.signal(signal.SIGTERM, _terminate)
    try:
        with logging_redirect_tqdm([logger]):
            yield
    except InputError as error:
        _exit(f"Error: {error}", 2)
    except BrokenPipeError:
        sys.exit(1)
    except OSError as error:
        _exit(f"Error: {error}. Saved progress is intact; mend this and run the command again.", 1)
    except KeyboardInterrupt as stop:
        _exit("Stopped. The same command resumes.", 128 + (stop.args or [signal.SIGINT])[0])


def parse_config(parser: Parser, words: Sequence[str]) -> tuple[argparse.Namespace, ConfigDict]:
    """The options of `parser`, which has --config, and that config after --config.FIELD=VALUE.

    With --workdir alone, the config is the one that its run has stored.
    """
    for name, field in FIELDS.items():
        bare: dict[str, Any] = {"nargs": "?", "const": "True"} if field.kind is FLAG else {}
        parser.add_argument(f"--config.{name}", dest=name, help=argparse.SUPPRESS, **bare)
    options, strays = parser.parse_known_args(words)
    if strays:
        raise InputError(_unknown(strays[0]))
    for file in getattr(options, "imports", ()):
        import_file(file)
    values = flatten(load_config(options.config) if options.config else _stored_config(options))
    for name in FIELDS:
        if (text := getattr(options, name)) is not None:
            values[name] = parse_value(name, text)
    return options, resolve(unflatten_dict(values, sep="."))


def parse_grid(words: Sequence[str]) -> dict[str, list[Any]]:
    """Each field's values, from words like FIELD=A,B. A comma within brackets parts nothing.

    >>> parse_grid(["seed=1,2", "model.hidden=(8,8),(16)"])
    {'seed': [1, 2], 'model.hidden': [(8, 8), (16,)]}
    """
    grid = {}
    for word in words:
        name, _, values = word.partition("=")
        name = name.removeprefix("config.")
        if name not in FIELDS:
            raise InputError(
                f"There is no config field {name}; did you mean {nearest(name, FIELDS)}?"
            )
        if name in grid:
            raise InputError(f"--over names {name} twice; give all of its values in one.")
        texts = re.findall(r"(?:[^,(]|\((?:[^()]|\([^()]*\))*\))+", values)
        grid[name] = [parse_value(name, text.strip()) for text in texts]
    return grid


def _stored_config(options: argparse.Namespace) -> ConfigDict:
    workdir = getattr(options, "workdir", None)
    if workdir and (folders.local_path(workdir) / "run.json").exists():
        return folders.read_record(folders.local_path(workdir))["config"]
    no_run = f", and {workdir} holds no run to resume" if workdir else ""
    raise InputError(f"No config is given{no_run}; try --config=quickstart, or see --help.")


def _unknown(word: str) -> str:
    name = word.partition("=")[0]
    if not name.startswith("-"):
        return f"Stray argument {word!r}; write each option as --name=value, or see --help."
    known = ["--config", "--workdir", *(f"--config.{field}" for field in FIELDS)]
    return f"There is no option {name}; did you mean {nearest(name, known)}?"


def _terminate(number: int, frame: object) -> NoReturn:
    raise KeyboardInterrupt(number)


def _exit(message: str, status: int) -> NoReturn:
    print(message, file=sys.stderr)
    sys.exit(status)
