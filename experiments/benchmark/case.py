"""What both sides of the benchmark share: a case, and how it is measured. Imports neither side."""

import importlib
import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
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


class Measurement(NamedTuple):
    seconds: float
    compile_seconds: float
    peak_gb: float  # of the whole process
    rate: float | None = None  # spikes a neuron and step, in inference


def in_fresh_process(module: str, function: str, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_call, f"{__package__}.{module}", function, *arguments).result()


def _call(module: str, function: str, *arguments: Any) -> Any:
    return getattr(importlib.import_module(module), function)(*arguments)


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def median_seconds(call: Callable[[], Any], repeats: int) -> float:
    first = seconds(call)
    return statistics.median([seconds(call) for _ in range(repeats)] or [first])


def peak_gb() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e9 * (1 if sys.platform == "darwin" else 1024)
