"""A run's networks on its test examples, each beside the ANN."""

import itertools
import logging
from typing import Any

import numpy as np

from snn_jax.graph.running import Weights
from snn_jax.graph.snn import SNN
from snn_jax.runs import build
from snn_jax.runs.experiment import Experiment
from snn_jax.simulation.options import Simulation
from snn_jax.stages.evaluation import measure_ann, measure_snn
from snn_jax.stages.measures import metrics, statistics

logger = logging.getLogger(__name__)


def at_chance(answers: np.ndarray, labels: np.ndarray) -> str | None:
    """The figures, if these examples show that the `answers` are no better than guesses."""
    if (chance := statistics.guessing(answers, labels)) is None:
        return None
    accuracy = statistics.accuracy_in_words(answers == labels, labels)
    return f"of {len(labels):,} examples it gets {accuracy}, where guessing gives {chance:.1%}"


class Tester:
    """Tests the ANN when it is made, and remembers each network's answers."""

    def __init__(self, experiment: Experiment, weights: Weights) -> None:
        self._experiment, self._weights = experiment, weights
        self._prices = build.prices(experiment.config)
        test = experiment.dataset.test
        self._ann = measure_ann(
            experiment.network,
            weights,
            test,
            experiment.config.precision,
            "Testing the ANN",
            experiment.checkpoints("test_ann"),
        )
        self._answers = {"ann": self._ann.answers}
        self.ann_metrics = metrics.of_ann(
            experiment.network, weights, test, self._ann, self._prices
        )
        if test.has_labels:
            logger.info("ANN: %.2f%%", 100 * self.ann_metrics["accuracy"])

    def test(self, name: str, snn: SNN, simulation: Simulation) -> dict[str, Any]:
        """The entry `name` of results.json."""
        experiment = self._experiment
        network, config, split = experiment.network, experiment.config, experiment.dataset.test
        kind = {"hybrid": "final", "converted_binary": "binary"}.get(name, "converted")
        label = f"{kind} network at T={simulation.timesteps}"
        test = measure_snn(
            network,
            snn,
            simulation,
            split,
            config.seed,
            compare_with=self._ann,
            title=f"Testing the {label}",
            checkpoints=experiment.checkpoints(f"test_{name}"),
        )
        if split.has_labels:
            logger.info("The %s: %.2f%%", label, 100 * test.evaluation.accuracy)
            self._answers[name] = test.answers
        bits = config.finetune.weight_bits if name == "hybrid" else None
        return metrics.of_snn(network, snn, simulation, split, test, self._ann, self._prices, bits)

    def warn_if_at_chance(self, name: str, subject: str, fix: str) -> None:
        test = self._experiment.dataset.test
        if test.has_labels and (figures := at_chance(self._answers[name], test.labels)):
            self._experiment.warn([f"{subject} is at chance: {figures}. {fix}"])

    def warn_if_below(self, name: str, other: str, share: float, subject: str, fix: str) -> None:
        """If the network `name` keeps less than this `share` of the `other`'s accuracy."""
        test = self._experiment.dataset.test
        if not test.has_labels:
            return
        before, after = self._is_right(other), self._is_right(name)
        if statistics.falls_short(before, after, test.labels, share):
            then, now = (statistics.accuracy_in_words(x, test.labels) for x in (before, after))
            self._experiment.warn([f"{subject} lowers the accuracy from {then} to {now}. {fix}"])

    def paired(self) -> list[dict[str, Any]]:
        """Each pair of the networks that were tested, compared example by example."""
        return [
            {"first": a, "second": b, **statistics.paired(self._is_right(a), self._is_right(b))}
            for a, b in itertools.combinations(self._answers, 2)
        ]

    def cheapest(self, snn: SNN) -> dict[str, Any]:
        """The fewest steps after which the final network is within a point of the ANN."""
        experiment = self._experiment
        network, config = experiment.network, experiment.config
        split = experiment.dataset.validation
        ann = measure_ann(network, self._weights, split, config.precision).evaluation
        spiking = measure_snn(
            network,
            snn,
            experiment.simulation,
            split,
            config.seed,
            title="Choosing the cheapest T",
            checkpoints=experiment.checkpoints("cheapest"),
        ).evaluation
        return {
            "timesteps": metrics.fewest_steps(spiking.accuracy_by_step, ann.accuracy),
            "validation_examples": len(split),
            "ann_validation_accuracy": ann.accuracy,
            "validation_accuracy_by_step": spiking.accuracy_by_step.tolist(),
        }

    def _is_right(self, name: str) -> np.ndarray:
        return self._answers[name] == self._experiment.dataset.test.labels
