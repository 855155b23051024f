"""Config files, and the presets: the same files, reached by name."""

import os
import traceback
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from snn_jax.errors import InputError
from snn_jax.experiment.config import resolve
from snn_jax.kinds import nearest

_PACKAGE = Path(__file__).parents[1]


def presets() -> dict[str, Path]:
    """The files of configs/, which a wheel carries inside the package."""
    folder = (
        _PACKAGE / "presets" if (_PACKAGE / "presets").is_dir() else _PACKAGE.parent / "configs"
    )
    return {path.stem: path for path in sorted(folder.glob("*.py"))}


def load_config(source: str | os.PathLike[str]) -> ConfigDict:
    """The config of a preset or of a config file.

    Args:
        source: A preset's name, or a Python file with `get_config()`, which is run.

    Returns:
        The checked config, with defaults for the fields that it lacks.

    Examples:
        >>> snn_jax.load_config("quickstart").snn.encoding
        'direct'
    """
    path, known = Path(source).expanduser(), presets()
    if not path.is_file():
        if path.stem not in known or str(path.parent) not in (".", "configs"):
            raise InputError(
                f"{source} is neither a config file nor a preset; "
                f"did you mean {nearest(path.stem, known)}?"
            )
        path = known[path.stem]
    names: dict[str, Any] = {"__file__": str(path), "__name__": path.stem}
    try:
        exec(compile(path.read_bytes(), path, "exec"), names)
        if "get_config" not in names:
            raise InputError(f"{path} has no get_config(); define one that returns the config.")
        return resolve(names["get_config"]())
    except InputError:
        raise
    except Exception as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        place = f"{path}, line {lines[-1]}" if lines else path
        cause = " ".join(str(error).replace("\\n", " ").split())
        raise InputError(f"Mend {place}: {type(error).__name__}: {cause}") from error
