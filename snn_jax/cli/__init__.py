"""The `snn-jax` command."""

from snn_jax.cli.commands import main

__all__ = ["main"]
