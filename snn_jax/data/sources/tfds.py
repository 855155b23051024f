"""Data sets of TensorFlow Datasets, by name."""

from snn_jax.data.source import Source
from snn_jax.errors import InputError


def read(name: str) -> Source:
    raise InputError(f"The data set {name!r} cannot be read by name yet; set data.path.")
