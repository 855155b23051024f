"""Hybrid training against training from random weights, by accuracy and compute (Appendix B).

python -m experiments.studies.from_scratch [--epochs=N] [--config=FILE] [--workdir=DIR] [...]

Compute is counted in ANN epochs: an epoch of an SNN costs T of them.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

import snn_jax
from experiments.studies.output import publish
from snn_jax.report.results import Results
from snn_jax.runs.cli.options import parse_config, terminal
from snn_jax.runs.cli.parsers import Parser


def curve(results: Results) -> list[tuple[float, float]]:
    """The SNN's validation accuracy in %, against all compute spent so far."""
    ann, hybrid = results["config"]["ann"]["epochs"], results["hybrid"]
    return [
        (ann + hybrid["timesteps"] * point["epoch"], 100 * point["validation_accuracy"])
        for point in hybrid["history"]
    ]


def draw(runs: dict[str, Results]) -> Figure:
    figure = Figure(figsize=(6, 3.2), layout="constrained")
    axes = figure.subplots()
    for name, results in runs.items():
        axes.plot(*zip(*curve(results), strict=True), "o-", label=name)
    axes.set(xlabel="compute (ANN epochs)", ylabel="SNN's validation accuracy (%)")
    axes.legend(frameon=False, loc="lower right")
    return figure


def main(words: Sequence[str]) -> None:
    parser = Parser(usage=__doc__)
    parser.add_argument("--config", default="quickstart")
    parser.add_argument("--workdir", type=Path, default="runs/study_from_scratch")
    parser.add_argument("--epochs", type=float, default=5, help="of training from scratch")
    options, config = parse_config(parser, words)
    if min(config.finetune.epochs, options.epochs) <= 0:
        raise snn_jax.InputError(
            "This study trains SNNs; set --epochs and finetune.epochs above 0."
        )
    runs = {"hybrid": snn_jax.train_and_evaluate(config, options.workdir / "runs" / "hybrid")}
    config.ann.update(epochs=0, checkpoint=None)
    config.conversion.scale = runs["hybrid"]["converted"]["scale"]
    config.finetune.update(epochs=options.epochs)
    config.finetune.update(batch_size=config.ann.batch_size, learning_rate=config.ann.learning_rate)
    runs["from scratch"] = snn_jax.train_and_evaluate(config, options.workdir / "runs" / "scratch")
    rows = [["training", "ANN epochs", "SNN epochs", "compute (ANN epochs)", "accuracy (%)"]]
    for name, results in runs.items():
        epochs = (f"{results['config'][stage]['epochs']:g}" for stage in ("ann", "finetune"))
        accuracy = 100 * results["hybrid"]["accuracy"]
        rows.append([name, *epochs, f"{curve(results)[-1][0]:.0f}", f"{accuracy:.1f}"])
    publish(options.workdir, rows, draw(runs))


if __name__ == "__main__":
    with terminal():
        main(sys.argv[1:])
