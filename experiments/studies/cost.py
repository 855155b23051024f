"""Time and memory of the ANN against the SNN (the paper's Appendix B and Figure 5).

python -m experiments.studies.cost [--model=vgg16] [--batch=32] [--timesteps=100] [--workdir=DIR]
"""

import argparse
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

from experiments.benchmark.case import Case, Measurement, in_fresh_process, measure
from experiments.studies.output import publish

# Each task's name in the table, and how many steps of it are timed.
TASKS = {
    "ANN training": ("ANN training", 5),
    "fine-tuning": ("SNN training", 1),
    "ANN inference": ("ANN inference", 5),
    "inference": ("SNN inference", 1),
}


def draw(measured: dict[str, Measurement]) -> Figure:
    figure = Figure(figsize=(8, 2.4), layout="constrained")
    time, memory = figure.subplots(1, 2, sharey=True)
    for axes, field in (time, "seconds"), (memory, "peak_gb"):
        values = [getattr(one, field) for one in measured.values()]
        bars = axes.barh(list(measured), values, color=["#666666", "#e69f00"])
        axes.bar_label(bars, fmt="%.2f", padding=3)
        axes.margins(x=0.2)
    time.set(xlabel="seconds a batch")
    time.invert_yaxis()
    memory.set(xlabel="peak memory of the process (GB)")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--model", default="vgg16", choices=("vgg5", "vgg9", "vgg16"))
    parser.add_argument("--batch", type=int, default=32)
    parser.add_argument("--timesteps", type=int, default=100)
    parser.add_argument("--workdir", type=Path, default="runs/study_cost")
    options = parser.parse_args()
    if not (1 <= options.batch <= 64 and 1 <= options.timesteps <= 2500):
        parser.error("--batch must be from 1 to 64, and --timesteps from 1 to 2500")
    measured = {}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "network.npz")
        in_fresh_process("ours", "prepare", options.model, file)
        for task, (name, repeats) in TASKS.items():
            print(f"Measuring {name}.", flush=True)
            case = Case(options.model, task, options.batch, options.timesteps, repeats)
            measured[name] = measure(case, ("ours", file))[0]
    rows = [["", "seconds a batch", "times the ANN's", "peak (GB)", "times the ANN's"]]
    for name, own in measured.items():
        ann = measured[name.replace("SNN", "ANN")]
        times = f"{own.seconds:.2f}", f"{own.seconds / ann.seconds:.0f}"
        rows.append([name, *times, f"{own.peak_gb:.2f}", f"{own.peak_gb / ann.peak_gb:.1f}"])
    publish(options.workdir, rows, draw(measured))


if __name__ == "__main__":
    main()
