"""The checks that run the command itself."""

import json
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

REDUCED = {
    "data.train_examples": 1500,
    "data.test_examples": 300,
    "ann.epochs": 6,
    "finetune.epochs": 3,
    "conversion.scale": 0.4,
}
LEAST_ACCURACY = {False: 0.83, True: 0.7}  # by whether the sizes are reduced
# A GPU adds in no fixed order, so a resumed run need not end on the very same weights.
RESUMED_WITHIN = 0.03
TIMEOUT_SECONDS = 600


def quickstart(scratch: Path, reduced: bool) -> dict[str, Any]:
    results = _finish(scratch / "quickstart", reduced)
    accuracies = {stage: results[stage]["accuracy"] for stage in ("ann", "converted", "hybrid")}
    assert accuracies["hybrid"] > LEAST_ACCURACY[reduced], f"It learned too little: {accuracies}"
    return accuracies


def kill_and_resume(scratch: Path, reduced: bool) -> dict[str, Any]:
    """Kill the quickstart while it fine-tunes, and see that it ends as the unbroken one did."""
    unbroken, folder = scratch / "quickstart", scratch / "killed"
    if not (unbroken / "results.json").exists():
        _finish(unbroken, reduced)
    reuse = f"--config.ann.checkpoint={unbroken}"
    command = [*_command(folder, reduced), reuse, "--config.save_seconds=0"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while _saved_step(folder) < 1 and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.02)
        process.kill()
    step = _saved_step(folder)
    assert step and not (folder / "results.json").exists(), "It was not killed while it fine-tuned."
    resumed = _finish(folder, reduced, reuse)["hybrid"]
    expected = json.loads((unbroken / "results.json").read_text())["hybrid"]
    difference = resumed["accuracy"] - expected["accuracy"]
    assert abs(difference) <= RESUMED_WITHIN, f"Its accuracy differs by {difference:.3f}."
    is_identical = resumed["history"] == expected["history"]
    return {"killed_at_step": step, "accuracy_difference": difference, "identical": is_identical}


def _command(folder: Path, reduced: bool) -> list[str]:
    overrides = [f"--config.{field}={value}" for field, value in REDUCED.items() if reduced]
    return [
        sys.executable,
        "-m",
        "experiments.main",
        "--config=quickstart",
        f"--workdir={folder}",
        *overrides,
    ]


def _finish(folder: Path, reduced: bool, *arguments: str) -> dict[str, Any]:
    command = [*_command(folder, reduced), *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT_SECONDS)
    assert done.returncode == 0, done.stderr[-1000:]
    return json.loads((folder / "results.json").read_text())


def _saved_step(folder: Path) -> int:
    try:
        saved = folder.glob("finetune/[0-9]*/notes.json")
        return max((json.loads(file.read_text())["notes"]["step"] for file in saved), default=0)
    except OSError:  # The run has just removed an older checkpoint.
        return 0
