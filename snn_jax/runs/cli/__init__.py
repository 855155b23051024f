"""The `snn-jax` command."""

import sys
from collections.abc import Sequence
from contextlib import suppress

from snn_jax.errors import InputError
from snn_jax.runs.cli.parsers import PARSERS, train_parser

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> None:
    words = list(sys.argv[1:] if arguments is None else arguments)
    command = words.pop(0) if words and words[0] in PARSERS else "train"
    if {"-h", "--help", "--version"} & set(words):  # These need not wait for JAX to be imported.
        with suppress(InputError):
            PARSERS.get(command, train_parser)().parse_known_args(words)

    from snn_jax.runs.cli import commands, options

    with options.terminal():
        getattr(commands, command)(words)
