"""Check that snn-jax works on this machine's GPU or TPU, with no network and no data set.

    make accelerator

It writes one record, to commit or to paste into a bug report, and fails if any check does. On a
CPU the runs and the timed steps are smaller.
"""

import argparse
import json
import platform
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

from experiments.accelerator import runs
from experiments.benchmark.case import in_fresh_process
from snn_jax.version import __version__

LIBRARIES = ("jax", "flax", "optax", "orbax", "libtpu", "nvidia-cudnn")


def on_device(function: str, *arguments: Any) -> Any:
    """In a process of its own, since only one at a time can hold an accelerator's memory."""
    return in_fresh_process("experiments.accelerator.checks", function, *arguments)


def versions() -> dict[str, str]:
    """Of a library that is installed twice, the copy that Python imports."""
    names = sorted(package.name for package in metadata.distributions())
    libraries = {name: metadata.version(name) for name in names if name.startswith(LIBRARIES)}
    return {**libraries, "snn-jax": __version__, "python": platform.python_version()}


def attempt(check: Callable[[], dict[str, Any]], scratch: str) -> dict[str, Any]:
    start = time.perf_counter()
    try:
        outcome = {"passed": True, **check()}
    except Exception as error:  # Any failure belongs in the record, and stops no other check.
        text = f"{type(error).__name__}: {error}"
        for private in scratch, str(Path.cwd()), str(Path.home()):
            text = text.replace(private, "…")
        outcome = {"passed": False, "error": text[-1500:]}
    return {**outcome, "seconds": round(time.perf_counter() - start)}


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--record", type=Path, default="runs/accelerator.json")
    parser.add_argument("--only", nargs="+", metavar="CHECK", help="default: all of them")
    options = parser.parse_args()
    devices = on_device("describe_devices")
    reduced = devices["platform"] == "cpu"
    if reduced:
        print("JAX sees no GPU or TPU, so this checks the CPU, at reduced sizes.", flush=True)
    record = {**devices, "reduced_sizes": reduced, "versions": versions(), "checks": {}}

    with tempfile.TemporaryDirectory() as scratch:
        checks = {
            "reference_values": partial(on_device, "reference_values"),
            "kernels": partial(on_device, "kernels"),
            "integer_weights": partial(on_device, "integer_weights"),
            "quickstart": partial(runs.quickstart, Path(scratch), reduced),
            "kill_and_resume": partial(runs.kill_and_resume, Path(scratch), reduced),
            "step_float32": partial(on_device, "timed_step", "float32", reduced),
            "step_bfloat16": partial(on_device, "timed_step", "bfloat16", reduced),
        }
        if unknown := set(options.only or ()) - set(checks):
            parser.error(f"there is no check {unknown.pop()}; choose from {', '.join(checks)}")
        options.record.parent.mkdir(parents=True, exist_ok=True)
        for name in options.only or checks:
            record["checks"][name] = attempt(checks[name], scratch)
            print(f"{name}: {json.dumps(record['checks'][name])}", flush=True)
            options.record.write_text(json.dumps(record, indent=2) + "\n")

    failed = [name for name, outcome in record["checks"].items() if not outcome["passed"]]
    verdict = f"Failed: {', '.join(failed)}" if failed else "All checks passed"
    print(f"{verdict} on {devices['count']} × {devices['kind']}. The record is {options.record}.")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
