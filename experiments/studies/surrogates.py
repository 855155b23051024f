"""STDB against the linear and exponential surrogates (the paper's Appendix A and Figure 4).

python -m experiments.studies.surrogates [--config=FILE] [--workdir=DIR] [--config.FIELD=VALUE ...]
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import jax.numpy as jnp
from matplotlib.figure import Figure

import snn_jax
from experiments.studies.output import publish
from snn_jax.methods.surrogates import SURROGATES
from snn_jax.report.results import Results, mean_spikes
from snn_jax.runs.cli.options import parse_config, terminal
from snn_jax.runs.cli.parsers import Parser

THE_PAPERS = "stdb", "linear", "exponential"


def draw(runs: dict[str, Results]) -> Figure:
    figure = Figure(figsize=(9, 3), layout="constrained")
    by_time, by_potential, learning = figure.subplots(1, 3, width_ratios=(2, 2, 3))
    dt, z = jnp.arange(301.0), jnp.linspace(-3, 3, 301)
    for number, (name, results) in enumerate(runs.items()):
        axes, x = (by_time, dt) if name == "stdb" else (by_potential, z)
        axes.plot(x, SURROGATES[name]()(z, dt), f"C{number}")
        history = results["hybrid"]["history"]
        accuracy = [100 * point["validation_accuracy"] for point in history]
        learning.plot([point["epoch"] for point in history], accuracy, f"C{number}o-", label=name)
    by_time.set(xlabel="steps since the last spike", ylabel="∂o/∂z", ylim=(0, 0.32))
    by_potential.set(xlabel="z = u/v − 1", ylim=(0, 0.32))
    learning.set(xlabel="epoch of fine-tuning", ylabel="validation accuracy (%)")
    figure.legend(loc="outside upper center", ncols=len(runs), frameon=False)
    return figure


def main(words: Sequence[str]) -> None:
    parser = Parser(usage=__doc__)
    parser.add_argument("--config", default="quickstart")
    parser.add_argument("--workdir", type=Path, default="runs/study_surrogates")
    options, config = parse_config(parser, words)
    if not config.finetune.epochs:
        raise snn_jax.InputError("This study compares fine-tuning; set finetune.epochs above 0.")
    runs = {}
    for name in THE_PAPERS:
        config.finetune.surrogate = name
        folder = options.workdir / "runs" / name
        runs[name] = snn_jax.train_and_evaluate(config, folder)
        config.ann.update(checkpoint=str(folder), init=None)  # The next takes this one's ANN.
    rows = [["surrogate", "ANN (%)", "converted (%)", "fine-tuned (%)", "spikes per neuron"]]
    for name, results in runs.items():
        stages = (f"{100 * results[key]['accuracy']:.1f}" for key in ("ann", "converted", "hybrid"))
        rows.append([name, *stages, f"{mean_spikes(results, 'hybrid'):.2f}"])
    publish(options.workdir, rows, draw(runs))


if __name__ == "__main__":
    with terminal():
        main(sys.argv[1:])
