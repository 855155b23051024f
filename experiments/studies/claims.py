"""The paper's claims on steps and spikes, from two finished runs that share their ANN.

python -m experiments.studies.claims RUN PAPERS_RULE_RUN [--timesteps=200] [--workdir=DIR]

RUN is `cifar10_vgg16_narrow_t40`. The other starts from Algorithm 1, and has a
`conversion.long_timesteps`; docs/paper.md has both commands. All is on the second's test images.
"""

import dataclasses
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import snn_jax
from experiments.studies.output import publish
from snn_jax.data import Split
from snn_jax.runs import measuring
from snn_jax.runs.cli.options import terminal
from snn_jax.runs.cli.parsers import Parser
from snn_jax.runs.run import check_weights, trained_ann
from snn_jax.stages.evaluation import measure_snn


class Curve(NamedTuple):
    """One simulation, read out after each step."""

    accuracy: np.ndarray  # in %
    spikes: np.ndarray  # per neuron, so far

    @classmethod
    def of_stage(cls, stage: dict) -> "Curve":
        return cls(100 * np.array(stage["accuracy_by_step"]), np.array(stage["spikes_by_step"]))


def simulated(run: snn_jax.Run, snn: snn_jax.SNN, steps: int, split: Split) -> Curve:
    simulation = dataclasses.replace(run.simulation, timesteps=steps)
    test = measure_snn(run.network, snn, simulation, split, run.config.seed, title=f"T={steps}")
    neurons = sum(counts.size for counts in test.evaluation.activity)
    spikes = test.spikes_by_step[:, 1:].sum(1).cumsum() / neurons
    return Curve(100 * test.evaluation.accuracy_by_step, spikes)


def converted(folder: Path, run: snn_jax.Run) -> snn_jax.SNN:
    """The network that the run's fine-tuning began from."""
    saved = trained_ann(folder)
    if saved is None:
        raise snn_jax.InputError(f"{folder} holds no ANN; name a run that the command made.")
    weights = check_weights(saved, "best", run.network, folder)
    thresholds = run.results["converted"]["thresholds"]
    return snn_jax.SNN.from_paper_thresholds(weights, thresholds, run.config.snn.leak)


def table(curves: dict[str, Curve], ann: float) -> list[list[str]]:
    """Each network at the fine-tuned one's T, and where it first reaches that one's accuracy."""
    target = curves["fine-tuned"]
    steps = len(target.accuracy)
    rows = [["network", f"accuracy at T={steps}", "spikes per neuron", "best accuracy"]]
    rows[0] += ["T at equal accuracy", "times the steps", "times the spikes"]
    rows.append(["ANN", f"{ann:.2f}", *["-"] * 5])
    for name, curve in curves.items():
        at_equal_steps = f"{curve.accuracy[steps - 1]:.2f}", f"{curve.spikes[steps - 1]:.2f}"
        at_equal_accuracy = [f"over {len(curve.accuracy)}", "-", "-"]
        if curve is target:
            at_equal_accuracy = [str(steps), "1", "1"]
        elif (reaches := curve.accuracy >= target.accuracy[-1]).any():
            t = int(reaches.argmax())
            spikes = curve.spikes[t] / target.spikes[-1]
            at_equal_accuracy = [str(t + 1), f"{(t + 1) / steps:.1f}", f"{spikes:.1f}"]
        rows.append([name, *at_equal_steps, f"{curve.accuracy.max():.2f}", *at_equal_accuracy])
    return rows


def draw(curves: dict[str, Curve], ann: float) -> Figure:
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.axhline(ann, color="#666666", ls="--", lw=1, label="ANN")
    for name, curve in curves.items():
        axes.plot(np.arange(1, len(curve.accuracy) + 1), curve.accuracy, label=name)
    axes.set(xscale="log", xlim=(5, None), xlabel="time steps T", ylabel="test accuracy (%)")
    ticks = [t for t in (5, 10, 20, 40, 100, 200, 400, 1000) if t <= axes.get_xlim()[1]]
    axes.set_xticks(ticks, list(map(str, ticks)))
    axes.minorticks_off()
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e8e8e8")
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    return figure


def main(words: Sequence[str]) -> None:
    parser = Parser(usage=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("papers_rule", type=Path)
    parser.add_argument("--timesteps", type=int, default=200, help="for RUN's converted network")
    parser.add_argument("--workdir", type=Path, default="runs/study_claims")
    options = parser.parse_args(words)
    run, papers = snn_jax.load(options.run), snn_jax.load(options.papers_rule)
    if not ("hybrid" in run.results and {"hybrid", "converted_long"} <= papers.results.keys()):
        raise snn_jax.InputError(
            "Both runs must fine-tune, and the second needs conversion.long_timesteps."
        )
    if run.config.conversion.per_channel or options.timesteps < run.simulation.timesteps:
        raise snn_jax.InputError(
            "RUN needs one threshold per layer, and a T of at most --timesteps."
        )
    split = measuring.test_split(options.papers_rule, papers, None)
    curves = {
        "fine-tuned": simulated(run, run.snn, run.simulation.timesteps, split),
        "our conversion": simulated(run, converted(options.run, run), options.timesteps, split),
        "Algorithm 1": Curve.of_stage(papers.results["converted_long"]),
        "Algorithm 1, scaled": Curve.of_stage(papers.results["converted"]),
        "the paper's rule from there": Curve.of_stage(papers.results["hybrid"]),
    }
    ann = 100 * papers.results["ann"]["accuracy"]
    publish(options.workdir, table(curves, ann), draw(curves, ann))


if __name__ == "__main__":
    with terminal():
        main(sys.argv[1:])
