"""Writing a file that a user has named."""

import io
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from snn_jax.errors import InputError


def write_whole(path: str | os.PathLike[str], content: bytes | memoryview) -> None:
    """Write all of `content`, or leave the folder as it was."""
    path = Path(path).expanduser()
    unfinished = path.parent / f".snn-jax-{os.getpid()}.unfinished"
    try:
        unfinished.write_bytes(content)
        unfinished.replace(path)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written ({error.strerror}); "
            "give a file in a writable folder that has space for it."
        ) from error
    finally:
        with suppress(OSError):
            unfinished.unlink()


def write_figure(path: Path, figure: Any) -> None:
    """A Matplotlib figure, in the format that the name ends in."""
    content = io.BytesIO()
    figure.savefig(content, format=path.suffix[1:].lower(), dpi=150)
    write_whole(path, content.getbuffer())
