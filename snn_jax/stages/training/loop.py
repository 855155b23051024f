"""The training loop that the ANN and the SNN share: step, validate, keep the best, save."""

import logging
import math
import shutil
import statistics
import time
from collections import deque
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from snn_jax.errors import InputError
from snn_jax.runtime import devices, memory, progress
from snn_jax.runtime.checkpoints import Checkpoint, Checkpoints, uninterrupted
from snn_jax.runtime.compiling import compile_step, forget_traces
from snn_jax.runtime.scalars import Scalars
from snn_jax.stages.training.steps import Batch, Step, TrainState

logger = logging.getLogger(__name__)

LOG_EVERY = 10
LAG = 2  # steps that the devices may have queued, so that they never wait for the host
TIMED_SPANS = 1000
COLLAPSE = 1 / 3  # of the start's accuracy
STANDARD_ERRORS = 3


class Plan(NamedTuple):
    title: str
    steps: int
    steps_per_epoch: int
    validate_every: int
    stop_on_collapse: bool = False
    validation_examples: int = 100  # sets the sampling error that a collapse must exceed
    score: str = "accuracy"  # what validation gives: that, or `r2`


@dataclass
class Log:
    """What has happened in a stage that trains.

    Attributes:
        step: The steps taken.
        best_step: The step of the parameters that were kept; 0 is the start.
        history: For each validation, the start's first: `step`, `epoch`, the mean training `loss`
            since the last one, and `validation_accuracy`, or for values `validation_r2`.
        seconds: The time taken.
        collapsed: Whether it stopped early, because validation accuracy collapsed.
    """

    step: int = 0
    best_step: int = 0
    history: list[dict[str, Any]] = field(default_factory=list)
    seconds: float = 0.0
    step_seconds: list[float] = field(default_factory=list)  # a mean for each span of steps
    loss_sum: float = 0.0  # since the last validation
    finished: bool = False
    collapsed: bool = False  # and so stopped before the plan's last step

    def __repr__(self) -> str:
        best = max(self.scores, default=math.nan)
        return (
            f"Log(step={self.step}, best_step={self.best_step}, seconds={self.seconds:.0f}, "
            f"history=<{len(self.history)} validations, at best {best:.1%}>)"
        )

    @property
    def seconds_per_step(self) -> float | None:
        """The median, without validating, saving and the steps that compiled."""
        return statistics.median(self.step_seconds) if self.step_seconds else None

    @property
    def scores(self) -> list[float]:
        """Of each validation."""
        return [x[key] for x in self.history for key in x if key.startswith("validation_")]

    def add_validation(self, score: float, plan: Plan) -> None:
        loss = self.loss_sum / (self.step - self.history[-1]["step"]) if self.history else None
        if all(score >= earlier for earlier in self.scores):
            self.best_step = self.step
        entry = {"step": self.step, "epoch": self.step / plan.steps_per_epoch, "loss": loss}
        self.history.append({**entry, f"validation_{plan.score}": score})
        self.loss_sum = 0.0


class _Queue:
    """The steps that the devices have been given. Each enters the log when its loss is read."""

    def __init__(self, plan: Plan, log: Log, scalars: Scalars, lag: int) -> None:
        self._plan, self._log, self._scalars, self._lag = plan, log, scalars, lag
        self._losses: deque[jax.Array] = deque()
        self._span: tuple[int, float] | None = None  # the step and time at which it began

    @property
    def step(self) -> int:
        """Where the state is."""
        return self._log.step + len(self._losses)

    def start_clock(self) -> None:
        self._span = self._span or (self.step, time.perf_counter())

    def add(self, losses: jax.Array) -> None:
        self._losses.append(losses)
        if len(self._losses) > self._lag:
            self._read_oldest()

    def drain(self) -> None:
        """Bring the log up to the state. Only then is it known how long the steps took."""
        with uninterrupted():
            while self._losses:
                self._read_oldest()
            if self._span and len(self._log.step_seconds) < TIMED_SPANS:
                first, began = self._span
                if steps := self.step - first:
                    self._log.step_seconds.append((time.perf_counter() - began) / steps)
            self._span = None

    def _read_oldest(self) -> None:
        log, loss = self._log, float(devices.view(self._losses[0]))
        if not math.isfinite(loss):
            raise _diverged(self._plan, log)
        self._losses.popleft()
        log.step, log.loss_sum = log.step + 1, log.loss_sum + loss
        if log.step % LOG_EVERY == 0:
            self._scalars.write(log.step, loss=loss)


def fit(
    parameters: Any,
    optimizer: optax.GradientTransformation,
    step: Step,
    batches_from: Callable[[int], Generator[Batch, None, None]],
    validate: Callable[[Any, Checkpoints], float],
    plan: Plan,
    checkpoints: Checkpoints,
    as_result: Callable[[Any], Any] = lambda parameters: parameters,
    result_like: Any = None,
) -> tuple[Any, Log]:
    """Train from the last checkpoint on. Returns the parameters that validated best, and the log.

    The starting parameters are the first candidate. `as_result` turns parameters from the form
    that is trained into the form that is validated and returned: a tree of the same structure,
    or of that of `result_like`. `validate` also gets a place to save its own progress.
    """
    saved = checkpoints.latest()
    log = Log(**saved.notes) if saved else Log()
    if saved:
        best = memory.set_aside(saved.get("best", result_like or parameters))
    else:
        best = memory.set_aside(as_result(jax.device_get(parameters)))
    if log.finished:
        _warn_if_collapsed(plan, log)
        return best, log
    state = _first_state(parameters, optimizer, saved)
    # Compiling takes as much memory as a step, so a large state stays in a file until after that.
    large = memory.is_large(state)
    state = devices.share(memory.set_aside(state)) if large else devices.replicate(state)
    del saved, parameters
    resumed_at, started = log.step, time.monotonic() - log.seconds

    def save() -> None:
        queue.drain()
        memory.make_space(state)
        arrays = devices.view(state) if large else devices.unreplicate(state)
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(arrays)):
            raise _diverged(plan, log)
        log.seconds = time.monotonic() - started
        write = checkpoints.save if large else checkpoints.save_in_background
        write({"state": arrays, "best": best}, asdict(log))

    def validation_due() -> bool:
        scheduled = queue.step % plan.validate_every == 0 or queue.step == plan.steps
        return scheduled and not (log.history and log.history[-1]["step"] == queue.step)

    def run_validation() -> None:
        nonlocal best
        queue.drain()
        memory.make_space(state)
        began, part = time.monotonic(), checkpoints.within(f"validation-{log.step}")
        if devices.on_cpu():
            candidate = memory.set_aside(as_result(devices.view(state.parameters)))
        else:
            candidate = as_result(devices.first_copy(state.parameters))
        score = validate(candidate, part)
        with uninterrupted():
            log.add_validation(score, plan)
            log.collapsed = plan.stop_on_collapse and _has_collapsed(plan, log)
            best = candidate if log.best_step == log.step else best
        memory.make_space(state)
        scalars.write(log.step, **{f"validation_{plan.score}": score})
        bar.set_postfix(validation=f"{score:.1%}", refresh=False)
        still_to_come = math.ceil((plan.steps - log.step) / plan.validate_every)
        bar.paused(time.monotonic() - began, still_to_come)
        if part.folder and part.folder.exists():
            save()
            checkpoints.wait()
            shutil.rmtree(part.folder, ignore_errors=True)

    def run_step() -> None:
        nonlocal state, step
        if not (first := queue.step == resumed_at):
            queue.start_clock()
        batch = devices.shard(next(batches))
        if first:
            step, state = _prepare(step, state, batch, large)
        if large:
            jax.block_until_ready(batch)
            memory.drop_mapped_pages()
        with uninterrupted():
            state, losses = step(state, batch)
            queue.add(losses)
        if first:
            queue.drain()
        bar.update()

    with (
        closing(batches_from(log.step)) as batches,
        closing(Scalars(checkpoints.folder)) as scalars,
        progress.bar(plan.title, plan.steps, "step", log.step) as bar,
    ):
        queue = _Queue(plan, log, scalars, 0 if memory.one_step_at_a_time(state) else LAG)
        try:
            while not log.collapsed and (queue.step < plan.steps or validation_due()):
                if validation_due():
                    run_validation()
                else:
                    run_step()
                if checkpoints.due():
                    save()
            save()  # what a damaged final checkpoint falls back to
        except KeyboardInterrupt:
            with uninterrupted():
                save()
            raise
        finally:
            checkpoints.wait()
    best, log.finished = jax.device_get(best), True
    checkpoints.save({"best": best}, asdict(log))
    _warn_if_collapsed(plan, log)
    return best, log


def _first_state(
    parameters: Any, optimizer: optax.GradientTransformation, saved: Checkpoint | None
) -> TrainState:
    if not saved:
        return TrainState(parameters, optimizer.init(parameters))
    return saved.get("state", TrainState(parameters, jax.eval_shape(optimizer.init, parameters)))


def _prepare(step: Step, state: TrainState, batch: Batch, large: bool) -> tuple[Step, TrainState]:
    if not large:
        return compile_step(step, state, batch), state
    memory.make_space(state)
    step = compile_step(step, state, batch)
    forget_traces()
    return step, jax.block_until_ready(devices.own_copy(state))


def _has_collapsed(plan: Plan, log: Log) -> bool:
    """Whether the last two validations are far below the start, and show no recovery."""
    accuracies = log.scores
    if len(accuracies) < 3 or log.step == plan.steps or plan.score != "accuracy":
        return False
    start, (before, last) = accuracies[0], accuracies[-2:]

    def clearly_below(a: float, b: float) -> bool:
        variance = (a * (1 - a) + b * (1 - b)) / plan.validation_examples
        return b - a > STANDARD_ERRORS * math.sqrt(variance)

    fallen = all(a < (1 - COLLAPSE) * start and clearly_below(a, start) for a in (before, last))
    return fallen and not clearly_below(before, last)


def _warn_if_collapsed(plan: Plan, log: Log) -> None:
    if log.collapsed:
        start, last = log.scores[0], log.scores[-1]
        kept = f"those of step {log.best_step}" if log.best_step else "those it began with"
        logger.warning(
            "%s",
            f"{plan.title} collapsed, and stopped at step {log.step} of {plan.steps}: validation "
            f"accuracy fell from {start:.1%} to {last:.1%}. It keeps the best parameters, {kept}. "
            "Lower the learning rate, in a new workdir.",
        )


def _diverged(plan: Plan, log: Log) -> InputError:
    return InputError(
        f"{plan.title} stopped at step {log.step + 1}: the loss or the weights are no longer "
        "finite. Earlier checkpoints are intact. Lower the learning rate, in a new workdir."
    )
