"""An Orbax checkpointer for one host's NumPy arrays, which holds few of them twice at a time."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

GROUP_BYTES = 16_000_000
CHUNK_BYTES = 4_000_000


class _InGroups(ocp.type_handlers.NumpyHandler):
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


def create() -> ocp.Checkpointer:
    alone = ocp.options.MultiprocessingOptions(primary_host=0, active_processes={0})
    registry = ocp.type_handlers.create_type_handler_registry(
        (np.ndarray, _InGroups()),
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
