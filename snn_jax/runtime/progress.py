"""Progress bars and TensorBoard scalars, from the first host only."""

import sys
import time
from pathlib import Path

from tqdm import tqdm

from snn_jax.runtime import devices


def bar(title: str | None, total: int, unit: str, done: int = 0) -> tqdm:
    """A bar with the time remaining, or none without a title. A log file gets few updates."""
    return tqdm(
        desc=title,
        total=total,
        initial=done,
        unit=unit,
        disable=title is None or not devices.is_first_host(),
        mininterval=0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 15,
        maxinterval=60,
        dynamic_ncols=True,
    )


class Scalars:
    """A TensorBoard event file in `folder`, or nothing if that is None.

    It writes at once. tensorboardX's own writer queues for a thread, and hangs on a full disk.
    """

    def __init__(self, folder: Path | None) -> None:
        self._writer = None
        if folder and devices.is_first_host():
            from tensorboardX.event_file_writer import EventsWriter

            folder.mkdir(parents=True, exist_ok=True)
            self._writer = EventsWriter(str(folder / "events"))

    def write(self, step: int, **values: float) -> None:
        if self._writer:
            from tensorboardX.proto.event_pb2 import Event
            from tensorboardX.summary import scalar

            for name, value in values.items():
                event = Event(step=step, wall_time=time.time(), summary=scalar(name, value))
                self._writer.write_event(event)
            self._writer.flush()

    def close(self) -> None:
        if self._writer:
            self._writer.close()
