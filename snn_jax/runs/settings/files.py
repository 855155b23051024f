"""Python files that the user names: configs, and those that define a neuron, encoder or loss."""

import inspect
import os
import sys
import traceback
import types
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ml_collections import ConfigDict

from snn_jax import catalogue
from snn_jax.errors import InputError
from snn_jax.kinds import nearest
from snn_jax.runs.settings.config import resolve
from snn_jax.runs.settings.presets import presets

_DATA_FORMATS = (".yaml", ".yml", ".json", ".toml", ".ini", ".cfg")


def load_config(source: str | os.PathLike[str]) -> ConfigDict:
    """The config of a preset or of a config file.

    Args:
        source: A preset's name, or a Python file with `get_config()`, which is run. After a
            colon comes a variant, as in `cifar10_vgg16:paper`, for `get_config(variant)`.

    Returns:
        The checked config, with defaults for the fields that it lacks.

    Examples:
        >>> snn_jax.load_config("quickstart").snn.encoding
        'direct'
    """
    path, variant = split_variant(source)
    known = presets()
    if not path.is_file():
        if path.stem not in known or str(path.parent) not in (".", "configs"):
            raise InputError(
                f"{source} is neither a config file nor a preset; "
                f"did you mean {nearest(path.stem, known)}?"
            )
        path = known[path.stem]
    if path.suffix.lower() in _DATA_FORMATS:
        raise InputError(
            f"{path} is data, and a config is a Python file whose get_config() returns "
            "the fields, as in {'snn': {'timesteps': 4}}; or give a preset, such as "
            "--config=quickstart, with --config.snn.timesteps=4."
        )
    with _running(path) as module:
        if not hasattr(module, "get_config"):
            raise InputError(f"{path} has no get_config(); define one that returns the config.")
        if not variant:
            return resolve(module.get_config())
        if not inspect.signature(module.get_config).parameters:
            raise InputError(f"{path.name} has no variants; leave out :{variant}.")
        return resolve(module.get_config(variant))


def split_variant(source: str | os.PathLike[str]) -> tuple[Path, str]:
    """The file and the variant of FILE[:VARIANT].

    >>> split_variant("configs/cifar10_vgg16.py:paper")[1], split_variant("C:/mine.py")[1]
    ('paper', '')
    """
    whole = Path(source).expanduser()
    if whole.is_file():
        return whole, ""
    name, _, variant = whole.name.partition(":")
    return whole.parent / name, variant


def import_file(source: str) -> None:
    """Run a file, so that what it defines can be found by name."""
    path = Path(source).expanduser()
    if not path.is_file():
        raise InputError(f"--import names {source}, which is no file; give a Python file.")
    with _running(path):
        pass


@contextmanager
def _running(path: Path) -> Iterator[types.ModuleType]:
    """The file as a module, which may import the files beside it. Its errors name its line."""
    module = types.ModuleType(f"_snn_jax_file_{path.stem}")
    module.__file__ = str(path.absolute())
    sys.modules[module.__name__] = module
    sys.path.append(folder := str(path.absolute().parent))
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
        catalogue.remember(vars(module))
        yield module
    except InputError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        place = f"{path}, line {lines[-1]}" if lines else path
        cause = " ".join(str(error).replace("\\n", " ").split())
        raise InputError(f"Mend {place}: {type(error).__name__}: {cause}") from error
    finally:
        sys.path.remove(folder)
