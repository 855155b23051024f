"""Measure speed and memory, each case in a fresh process.

    python -m experiments.benchmark [PART ...]

The parts are speed (beside SpikingJelly), neuron, rate, bfloat16, memory, scaling, balancing and
loading. All run by default.
"""

import argparse
import importlib.util
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from experiments.benchmark.case import Case, Measurement, in_fresh_process, measure

VGG5, VGG16 = Case("vgg5", "fine-tuning", 16, 75, 7), Case("vgg16", "fine-tuning", 8, 100, 7)
COLUMNS = "case | side | step (s) | compiling (s) | peak (GB) | of matrix speed | note"
Row = tuple[Case, str, Measurement, str]


@cache
def folder() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory()


@cache
def prepared(model: str) -> tuple[Path, dict[str, Any]]:
    file = Path(folder().name, f"{model}.npz")
    return file, in_fresh_process("ours", "prepare", model, file)


def ours(case: Case) -> Measurement:
    return measure(case, ("ours", prepared(case.model)[0]))[0]


def speed() -> Iterator[Row]:
    for network in VGG5, VGG16:
        for case in network, network._replace(task="inference"):
            file, layout = prepared(case.model)
            sides = [("peer", file, layout, channels_last) for channels_last in (False, True)]
            first, last, own = measure(case, *sides, ("ours", file))
            peer = min(first, last, key=lambda measured: measured.seconds)
            yield case, "SpikingJelly", peer, "channels last" if peer is last else "channels first"
            rate = f"; {own.rate:.1%} fire a step" if own.rate else ""
            yield case, "snn-jax", own, f"{peer.seconds / own.seconds:.2f}× as fast{rate}"


def neuron() -> Iterator[Row]:
    """The core's step under autodiff, beside the fused form of the same neuron."""
    for case in VGG5._replace(repeats=3), VGG16._replace(repeats=3):
        file = prepared(case.model)[0]
        fused, binary = measure(case, ("ours", file), ("ours", file, {"neuron": "binary"}))
        yield case, "snn-jax", fused, "fused"
        time, memory = binary.seconds / fused.seconds, binary.peak_gb / fused.peak_gb
        yield case, "snn-jax", binary, f"binary, {time:.2f}× the time, {memory:.2f}× the memory"


def rate() -> Iterator[Row]:
    """The rate gradient computes something else, so it stands beside our own BPTT only."""
    for case in Case("cifar10_small", "fine-tuning", 32, 16, 7), VGG16._replace(repeats=3):
        file = prepared(case.model)[0]
        through_time, by_rates = measure(case, ("ours", file), ("ours", file, {"gradient": "rate"}))
        yield case, "snn-jax", through_time, "bptt"
        note = f"rate gradient, {through_time.seconds / by_rates.seconds:.2f}× as fast"
        yield case._replace(gradient="rate"), "snn-jax", by_rates, note
    case = Case("vgg16", "fine-tuning", 2, 100, gradient="rate")
    short, long = ours(case), ours(longer := case._replace(timesteps=1000))
    yield case, "snn-jax", short, "rate gradient"
    yield longer, "snn-jax", long, f"rate gradient, {long.peak_gb / short.peak_gb - 1:+.0%}"


def bfloat16() -> Iterator[Row]:
    for network in VGG5, VGG16:
        case = network._replace(precision="bfloat16")
        yield case, "snn-jax", ours(case), case.precision


def memory() -> Iterator[Row]:
    for surrogate in "stdb", "linear", "exponential":
        case = Case("vgg16", "fine-tuning", 32, 100, 1, surrogate)
        yield case, "snn-jax", ours(case), surrogate


def scaling() -> Iterator[Row]:
    for case, steps in (
        (Case("vgg16", "fine-tuning", 2, 100), 1000),
        (Case("vgg16", "fine-tuning", 1, 100, window=50), 2500),
        (Case("vgg16", "inference", 1, 100), 2500),
    ):
        longer = case._replace(timesteps=steps)
        short, long = ours(case), ours(longer)
        yield case, "snn-jax", short, f"window {case.window}" if case.window else ""
        added = case.batch * prepared(case.model)[1]["neurons"] * (steps - case.timesteps)
        bits = 8e9 * (long.peak_gb - short.peak_gb) / added
        note = f"{long.peak_gb / short.peak_gb - 1:+.0%}, {bits:.1f} bits per neuron and step"
        yield longer, "snn-jax", long, note


def balancing() -> Iterator[Row]:
    case = Case("vgg16", "balancing", 32, 100)
    balanced = in_fresh_process("ours", "measure_balancing", case, prepared(case.model)[0])
    inferred = ours(case._replace(task="inference"))
    yield case, "snn-jax", balanced, f"{balanced.seconds / inferred.seconds:.1f} inference passes"


def loading() -> Iterator[Row]:
    case = Case("cifar10_small", "ANN training", 64, 1, 20)
    step = ours(case)
    load = in_fresh_process("ours", "loading_seconds", case.batch, Path(folder().name))
    yield case, "snn-jax", step, f"loading a batch takes {load / step.seconds:.1%} of that"


PARTS = {
    part.__name__: part
    for part in (speed, neuron, rate, bfloat16, memory, scaling, balancing, loading)
}


def line(row: Row, matrix_speed: float) -> str:
    """The share counts direct convolution's operations, three passes' worth for a gradient."""
    case, side, measured, note = row
    passes: float = {"fine-tuning": 3, "inference": 1, "balancing": 2, "ANN training": 3}[case.task]
    passes = 1 + 3 / case.timesteps if case.gradient == "rate" else passes
    flop = passes * case.batch * case.timesteps * prepared(case.model)[1]["flop"]
    return (
        f"| {case.model} {case.task}, batch {case.batch}, T={case.timesteps} | {side} "
        f"| {measured.seconds:.2f} | {measured.compile_seconds:.0f} | {measured.peak_gb:.2f} "
        f"| {flop / measured.seconds / matrix_speed:.0%} | {note} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parts = parser.parse_args().parts or list(PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    if "speed" in parts and not importlib.util.find_spec("spikingjelly"):
        parser.exit(2, "The speed part needs SpikingJelly; run: pip install '.[benchmark]'\n")
    matrix_speed = in_fresh_process("ours", "matrix_product_speed")
    print(f"A float32 matrix product reaches {matrix_speed / 1e9:.0f} GFLOP/s.\n")
    print(f"| {COLUMNS} |\n{'|---' * 7}|")
    for part in parts:
        for row in PARTS[part]():
            print(line(row, matrix_speed), flush=True)


if __name__ == "__main__":
    main()
