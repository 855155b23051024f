"""Progress bars, and how long the work will take, from the first host only."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import humanize
from tqdm import tqdm

from snn_jax.runtime import devices

logger = logging.getLogger(__name__)

TIMED_SECONDS = 45  # of a stage, before it says how long it will take
LONG_SECONDS = 600

_later_seconds: ContextVar[float | None] = ContextVar("later_seconds", default=None)


class Bar(tqdm):
    """A bar that also logs the time ahead, once. The first update compiles, so is not timed."""

    _timed_from: tuple[float, float] | None = None  # a count, and the time at which it was reached
    _pauses_ahead = 0.0  # in seconds
    _has_forecast = False

    def update(self, n: float | None = 1) -> None:
        super().update(n)
        if self.disable or self._has_forecast:
            return
        self._timed_from = self._timed_from or (self.n, time.monotonic())
        count, seconds = self.n - self._timed_from[0], time.monotonic() - self._timed_from[1]
        if count and seconds >= TIMED_SECONDS:
            self._has_forecast = True
            self._forecast((self.total - self.n) * seconds / count + self._pauses_ahead, count)

    def paused(self, seconds: float, again: int) -> None:
        """Note other work that has just taken `seconds`, and will come `again` so many times."""
        self._pauses_ahead = again * seconds
        if self._timed_from:
            self._timed_from = self._timed_from[0], self._timed_from[1] + seconds

    def _forecast(self, seconds: float, timed: float) -> None:
        duration, rest = in_words(seconds), "Later stages will say their own."
        if later := _later_seconds.get():
            seconds += later
            rest = f"The whole run should take about {in_words(seconds)}."
        message = (
            f"{self.desc} should take about {duration} more, going by the {timed:,} "
            f"{self.unit}(s) timed so far. {rest}"
        )
        if seconds > LONG_SECONDS and devices.on_cpu():
            logger.warning(
                "%s JAX sees no GPU or TPU. To use one, install JAX's build for it: "
                "pip install 'jax[cuda12]' or 'jax[tpu]'.",
                message,
            )
        elif seconds > 2 * 60:
            logger.info("%s", message)


def in_words(seconds: float) -> str:
    """A duration. Whole hours would be so coarse that a run's stages did not seem to add up."""
    if seconds < 3600:
        return humanize.naturaldelta(seconds)
    to_ten_minutes = 600 * round(seconds / 600)
    return humanize.precisedelta(to_ten_minutes, minimum_unit="minutes")


@contextmanager
def followed_by(seconds: float | None) -> Iterator[None]:
    """A bar in this block forecasts the whole run, whose later stages take `seconds`."""
    token = _later_seconds.set(seconds)
    try:
        yield
    finally:
        _later_seconds.reset(token)


def bar(title: str | None, total: int, unit: str, done: int = 0) -> Bar:
    """A bar with the time remaining, or none without a title. A log file gets few updates."""
    return Bar(
        desc=title,
        total=total,
        initial=done,
        unit=unit,
        disable=title is None or not devices.is_first_host(),
        mininterval=0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 15,
        maxinterval=60,
        dynamic_ncols=True,
    )
