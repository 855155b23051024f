"""Packages that only an extra installs."""

import importlib
from types import ModuleType

from snn_jax.errors import InputError


def require(package: str, extra: str, purpose: str) -> ModuleType:
    """Import `package`, or say in one line which extra brings it."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise missing(package, extra, purpose) from error


def missing(package: str, extra: str, purpose: str) -> InputError:
    return InputError(f"{purpose} needs the package {package}; run: pip install 'snn-jax[{extra}]'")
