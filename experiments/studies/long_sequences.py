"""Time and memory against a sequence's length: python -m experiments.studies.long_sequences

It runs the preset `ecg` from start to end on random sequences of each length, in a new process.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

LENGTHS = 1_000, 10_000
EXAMPLES, EPOCHS = 80, 2


def measure(length: int, folder: Path) -> list[float]:
    """The seconds of a training step, the CPU seconds of the whole run, and its peak in GB."""
    x = np.random.default_rng(0).random((EXAMPLES, length, 4)) < 0.1
    np.savez(folder / "data.npz", x=x.astype(np.int8), y=x.argmax(2))
    command = [sys.executable, "-m", "experiments.main", "--config=ecg", f"--workdir={folder}/run"]
    command += [f"--config.data.path={folder}/data.npz", f"--config.finetune.epochs={EPOCHS}"]
    process = subprocess.Popen(command, stdout=sys.stderr)
    _, _, usage = os.wait4(process.pid, 0)
    results = json.loads((folder / "run" / "results.json").read_text())
    seconds = usage.ru_utime + usage.ru_stime
    return [results["hybrid"]["seconds_per_step"], seconds, usage.ru_maxrss * 1024 / 1e9]


def main() -> None:
    rows = {}
    for length in LENGTHS:
        with tempfile.TemporaryDirectory() as folder:
            rows[str(length)] = measure(length, Path(folder))
    short, long = rows.values()
    rows["ratio"] = list(np.divide(long, short))
    print(f"{'steps':8}{'training step (s)':>20}{'whole run (CPU s)':>20}{'peak memory (GB)':>20}")
    for name, figures in rows.items():
        print(f"{name:8}" + "".join(f"{figure:20.3f}" for figure in figures))


if __name__ == "__main__":
    main()
