"""What both sides of the benchmark share: a case, and how it is measured. Imports neither side."""

import importlib
import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from typing import Any, NamedTuple


class Case(NamedTuple):
    model: str
    task: str  # "fine-tuning", "inference", "balancing", "ANN training" or "ANN inference"
    batch: int
    timesteps: int
    repeats: int = 0  # timed steps after a first one; with 0 the first one is timed
    surrogate: str = "stdb"
    window: int | None = None
    precision: str = "float32"
    gradient: str = "bptt"
    neuron: str = "fused"


class Measurement(NamedTuple):
    seconds: float
    compile_seconds: float
    peak_gb: float  # of the whole process
    rate: float | None = None  # spikes per neuron and step, in inference


def in_fresh_process(module: str, function: str, *arguments: Any) -> Any:
    with _fresh_process() as process:
        return process.submit(_call, module, function, *arguments).result()


def measure(case: Case, *sides: tuple) -> list[Measurement]:
    """Each side, a module and the further arguments of its `timed_steps`, in a fresh process.

    The sides take their steps in turn, so that a change in the machine's speed meets them all.
    """
    with ExitStack() as stack:
        processes = [(stack.enter_context(_fresh_process()), side) for side in sides]
        rounds = [
            [process.submit(_next_step, case, *side).result() for process, side in processes]
            for _ in range(1 + case.repeats)
        ]
    return [
        steps[-1]._replace(seconds=statistics.median(step.seconds for step in steps))
        for steps in zip(*(rounds[1:] or rounds), strict=True)
    ]


def _fresh_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def _call(module: str, function: str, *arguments: Any) -> Any:
    name = module if "." in module else f"{__package__}.{module}"
    return getattr(importlib.import_module(name), function)(*arguments)


_started: dict[Case, Iterator[Measurement]] = {}  # in a side's own process


def _next_step(case: Case, module: str, *arguments: Any) -> Measurement:
    if case not in _started:
        _started[case] = _call(module, "timed_steps", case, *arguments)
    return next(_started[case])


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def peak_gb() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e9 * (1 if sys.platform == "darwin" else 1024)
