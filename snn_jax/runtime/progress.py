"""Progress bars, from the first host only."""

import sys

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
