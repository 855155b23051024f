"""Named arrays to an Orbax folder and back, and what Orbax's failures mean."""

import logging
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np

from snn_jax.runtime.memory import keeping_nothing

GROUP_BYTES = 16_000_000
CHUNK_BYTES = 4_000_000
_ORBAX = re.compile("orbax|OCDBT|tensorstore")  # in a task's name, or in its error
# TensorStore raises every failure as a ValueError. Error 2 is a missing file.
_FAILED_ACCESS = re.compile(
    r"(os_error_code='|OS error |Errno )(?!2\b)\d|Input/output error"
    r"|\b(UNAVAILABLE|DEADLINE_EXCEEDED|PERMISSION_DENIED|RESOURCE_EXHAUSTED|ABORTED):"
)


def write(path: Path, arrays: dict[str, np.ndarray]) -> None:
    with _root_logger_kept(), keeping_nothing():
        _checkpointer().save(path, arrays)


def read(path: Path) -> dict[str, np.ndarray]:
    with _root_logger_kept(), keeping_nothing():
        return {key: np.asarray(x) for key, x in _checkpointer().restore(path).items()}


def is_failed_access(error: BaseException | None) -> bool:
    """Whether the system failed to deliver a file, which says nothing about what is in it."""
    if error is None:
        return False
    if isinstance(error, OSError | MemoryError) and not isinstance(error, FileNotFoundError):
        return True
    return bool(_FAILED_ACCESS.search(str(error))) or is_failed_access(error.__cause__)


def cause(error: BaseException) -> str:
    """A few words on one line, from the error that the others wrap."""
    if error.__cause__:
        return cause(error.__cause__)
    words = getattr(error, "strerror", None) or str(error).split(" [")[0]
    return " ".join(words.split()) or type(error).__name__


@cache
def quieten() -> None:
    """Set up this whole process, so only for a command, which reports each failure in one line.

    At its first failed read or write, Orbax abandons the others. At any later time, those print a
    traceback: through asyncio's log if they had failed too, or else on finding their loop closed.
    """
    logging.getLogger("absl").setLevel(logging.CRITICAL)
    logging.getLogger("asyncio").addFilter(lambda record: not _ORBAX.search(record.getMessage()))
    report = sys.unraisablehook

    def report_others(unraisable: Any) -> None:
        if str(unraisable.exc_value) != "Event loop is closed":
            report(unraisable)

    sys.unraisablehook = report_others


@contextmanager
def _root_logger_kept() -> Iterator[None]:
    """absl configures a root logger without handlers; the user's basicConfig is then ignored."""
    stand_in = logging.StreamHandler()
    stand_in.setLevel(logging.WARNING)
    if not logging.root.handlers:
        logging.root.addHandler(stand_in)
    try:
        yield
    finally:
        logging.root.removeHandler(stand_in)


def _checkpointer() -> Any:
    """For one host's NumPy arrays. It holds few of them twice at a time."""
    import orbax.checkpoint as ocp  # Orbax is slow to import

    class InGroups(ocp.type_handlers.NumpyHandler):
        """Orbax's own copies all arrays, and then compresses them all before it writes any."""

        async def serialize(self, values: Any, infos: Any, args: Any = None) -> list:
            for group in _groups([x.nbytes for x in values]):
                chunked = [ocp.SaveArgs(chunk_byte_size=CHUNK_BYTES)] * len(values[group])
                for write in await super().serialize(values[group], infos[group], chunked):
                    write.result()
            return []

        async def deserialize(self, infos: Any, args: Any = None) -> list[np.ndarray]:
            arrays: list[np.ndarray] = []
            for i, info in enumerate(infos):
                arrays += await super().deserialize([info], args and [args[i]])
            return arrays

    alone = ocp.options.MultiprocessingOptions(primary_host=0, active_processes={0})
    registry = ocp.type_handlers.create_type_handler_registry(
        (np.ndarray, InGroups()),
        (jax.Array, ocp.type_handlers.get_type_handler(jax.Array)),  # or Orbax warns
    )
    handler = ocp.PyTreeCheckpointHandler(
        multiprocessing_options=alone, type_handler_registry=registry
    )
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def _groups(sizes: Sequence[int]) -> Iterator[slice]:
    first = 0
    for end in range(1, len(sizes) + 1):
        if end == len(sizes) or sum(sizes[first : end + 1]) > GROUP_BYTES:
            yield slice(first, end)
            first = end
