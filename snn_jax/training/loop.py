"""The training loop that the ANN and the SNN share: step, validate, keep the best, save."""

import math
import statistics
import time
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from snn_jax.errors import InputError
from snn_jax.runtime import devices, progress
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.runtime.compiling import compile_step
from snn_jax.runtime.interruption import uninterrupted
from snn_jax.training.steps import Batch, Step, TrainState

LOG_EVERY = 10
TIMED_STEPS = 1000


class Plan(NamedTuple):
    title: str
    steps: int
    steps_per_epoch: int
    validate_every: int


@dataclass
class Log:
    """What has happened so far. `history` has an entry for each validation, the start's first."""

    step: int = 0
    best_step: int = 0
    history: list[dict[str, Any]] = field(default_factory=list)
    seconds: float = 0.0
    step_seconds: list[float] = field(default_factory=list)
    loss_sum: float = 0.0  # since the last validation
    finished: bool = False

    @property
    def seconds_per_step(self) -> float | None:
        """The median, without the steps that compiled."""
        return statistics.median(self.step_seconds) if self.step_seconds else None

    def add_validation(self, accuracy: float, steps_per_epoch: int) -> None:
        loss = self.loss_sum / (self.step - self.history[-1]["step"]) if self.history else None
        if all(accuracy >= entry["validation_accuracy"] for entry in self.history):
            self.best_step = self.step
        entry = {"step": self.step, "epoch": self.step / steps_per_epoch, "loss": loss}
        self.history.append({**entry, "validation_accuracy": accuracy})
        self.loss_sum = 0.0


def fit(
    parameters: Any,
    optimizer: optax.GradientTransformation,
    step: Step,
    batches_from: Callable[[int], Generator[Batch, None, None]],
    validate: Callable[[Any], float],
    plan: Plan,
    checkpoints: Checkpoints,
    as_result: Callable[[Any], Any] = lambda parameters: parameters,
) -> tuple[Any, Log]:
    """Train from the last checkpoint on. Returns the parameters that validated best, and the log.

    The starting parameters are the first candidate. `as_result` turns parameters from the form
    that is trained into the form that is validated and returned, a tree of the same structure.
    """
    saved = checkpoints.latest()
    log = Log(**saved.notes) if saved else Log()
    best = saved.get("best", parameters) if saved else as_result(parameters)
    if log.finished:
        return best, log
    state = TrainState(parameters, optimizer.init(parameters))
    state = devices.replicate(saved.get("state", state) if saved else state)
    del saved
    resumed_at, started = log.step, time.monotonic() - log.seconds

    def save() -> None:
        arrays = devices.unreplicate(state)
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(arrays)):
            raise _diverged(plan, log)
        log.seconds = time.monotonic() - started
        checkpoints.save({"state": arrays, "best": best}, asdict(log))

    def validation_due() -> bool:
        scheduled = log.step % plan.validate_every == 0 or log.step == plan.steps
        return scheduled and not (log.history and log.history[-1]["step"] == log.step)

    with (
        closing(batches_from(log.step)) as batches,
        closing(progress.Scalars(checkpoints.folder)) as scalars,
        progress.bar(plan.title, plan.steps, "step", log.step) as bar,
    ):
        try:
            while log.step < plan.steps or validation_due():
                if validation_due():
                    candidate = as_result(devices.unreplicate(state.parameters))
                    accuracy = validate(candidate)
                    with uninterrupted():
                        log.add_validation(accuracy, plan.steps_per_epoch)
                        best = candidate if log.best_step == log.step else best
                    scalars.write(log.step, validation_accuracy=accuracy)
                    bar.set_postfix(validation=f"{accuracy:.1%}", refresh=False)
                else:
                    batch = devices.shard(next(batches))
                    if log.step == resumed_at:
                        step = compile_step(step, state, batch)
                    with uninterrupted():
                        before = time.perf_counter()
                        state, losses = step(state, batch)
                        loss = float(devices.unreplicate(losses))
                        if not math.isfinite(loss):
                            raise _diverged(plan, log)
                        if log.step > resumed_at and len(log.step_seconds) < TIMED_STEPS:
                            log.step_seconds.append(time.perf_counter() - before)
                        log.step, log.loss_sum = log.step + 1, log.loss_sum + loss
                    bar.update()
                    if log.step % LOG_EVERY == 0:
                        scalars.write(log.step, loss=loss)
                if checkpoints.due():
                    save()
        except KeyboardInterrupt:
            save()
            raise
    save()  # what a damaged final checkpoint falls back to
    log.finished = True
    checkpoints.save({"best": best}, asdict(log))
    return best, log


def _diverged(plan: Plan, log: Log) -> InputError:
    return InputError(
        f"{plan.title} stopped at step {log.step + 1}: the loss or the weights are no longer "
        "finite. Earlier checkpoints are intact. Lower the learning rate, in a new workdir."
    )
