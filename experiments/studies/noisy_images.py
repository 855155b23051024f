"""A run's ANN on test images as noisy as its SNN sees them: the mean of T steps of Poisson input.

python -m experiments.studies.noisy_images RUN
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import jax
from jax import Array

import snn_jax
from snn_jax.graph.ann import run_ann
from snn_jax.graph.running import Weights
from snn_jax.methods.encoders import poisson_mean
from snn_jax.report.results import standard_error
from snn_jax.runs import datasets
from snn_jax.runs.cli.options import terminal
from snn_jax.runs.cli.parsers import Parser
from snn_jax.runs.run import check_weights, trained_ann


def main(words: Sequence[str]) -> None:
    parser = Parser(usage=__doc__)
    parser.add_argument("run", type=Path)
    folder = parser.parse_args(words).run
    run = snn_jax.load(folder)
    network, steps, saved = run.network, run.simulation.timesteps, trained_ann(folder)
    if saved is None:
        raise snn_jax.InputError(f"{folder} holds no ANN; name the run that trained it.")
    weights = jax.device_put(check_weights(saved, "best", network, folder))

    @jax.jit
    def classify(weights: Weights, images: Array, batch: int) -> Array:
        key = jax.random.fold_in(jax.random.key(run.config.seed), batch)
        noisy = poisson_mean(key, network.scale(images), steps)
        return run_ann(network.graph, weights, noisy)[0].argmax(-1)

    test, correct = datasets.dataset(run.config).test, 0
    for batch, (images, labels, indices) in enumerate(snn_jax.data.evaluation_batches(test, 100)):
        correct += int(((classify(weights, images, batch) == labels) & (indices >= 0)).sum())
    accuracy = correct / len(test)
    error = standard_error(accuracy, len(test))
    print(f"Under the noise of {steps} steps: {100 * accuracy:.2f} ± {100 * error:.2f}%")


if __name__ == "__main__":
    with terminal():
        main(sys.argv[1:])
