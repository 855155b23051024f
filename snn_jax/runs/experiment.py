"""What all stages of one run share, and the tests of its networks."""

import dataclasses
import itertools
import logging
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from snn_jax.data import Dataset
from snn_jax.data.targets import NO_CLASS
from snn_jax.graph.network import Network
from snn_jax.graph.running import Weights
from snn_jax.graph.snn import SNN
from snn_jax.runs import build, folders, targets
from snn_jax.runs.ann_sources import Found
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.simulation.options import Simulation
from snn_jax.stages.evaluation import AnnTest, measure_ann, measure_snn
from snn_jax.stages.measures import metrics, scores, statistics

logger = logging.getLogger(__name__)


@dataclasses.dataclass
class Experiment:
    folder: Path
    record: folders.Record
    config: ConfigDict  # with a value for each field that was left to the data
    dataset: Dataset
    network: Network
    simulation: Simulation
    found: Found | None  # the ANN, or with `ann.init` its start, unless the run has stored it
    from_scratch: bool  # The ANN keeps its random weights, so there is nothing to learn from it.
    is_new: bool  # and not resumed
    warnings: list[str] = dataclasses.field(default_factory=list)

    @property
    def has_ann(self) -> bool:
        """Whether there is one at all, be it untrained."""
        return self.record["method"] != "scratch"

    def checkpoints(self, stage: str) -> Checkpoints:
        return Checkpoints(self.folder / stage, self.config.save_seconds)

    def training(self, stage: str) -> dict[str, Any]:
        """The arguments that every stage that trains takes."""
        augmentation, seed = self.config.data.augmentation, self.config.seed
        return {"augmentation": augmentation, "seed": seed, "checkpoints": self.checkpoints(stage)}

    def warn(self, *warnings: str) -> None:
        for warning in warnings:
            logger.warning("%s", warning)
        self.warnings.extend(warnings)


def log_score(subject: str, figures: dict[str, Any]) -> None:
    if "r2" in figures:
        logger.info("%s: R² %.3f", subject, figures["r2"])
    elif figures["accuracy"] is not None:
        logger.info("%s: %.2f%%", subject, 100 * figures["accuracy"])


class Tester:
    """Tests any ANN when it is made, and remembers each network's answers."""

    def __init__(self, experiment: Experiment, weights: Weights) -> None:
        self._experiment, self._weights = experiment, weights
        self._test, self._prices = experiment.dataset.test, build.prices(experiment.config)
        self._ann: AnnTest | None = None
        self._answers: dict[str, np.ndarray] = {}
        if not experiment.has_ann:
            return
        network, precision = experiment.network, experiment.config.precision
        saved = experiment.checkpoints("test_ann")
        self._ann = measure_ann(network, weights, self._test, precision, "Testing the ANN", saved)
        self._answers["ann"] = self._ann.answers
        self.ann_metrics = metrics.of_ann(network, weights, self._test, self._ann, self._prices)
        log_score("ANN", self.ann_metrics)

    def test(self, name: str, snn: SNN, simulation: Simulation) -> dict[str, Any]:
        """The entry `name` of results.json."""
        network, config, split = self._experiment.network, self._experiment.config, self._test
        kind = {"hybrid": "final", "converted_binary": "binary"}.get(name, "converted")
        label = f"{kind} network at T={simulation.timesteps}"
        title, saved = f"Testing the {label}", self._experiment.checkpoints(f"test_{name}")
        test = measure_snn(network, snn, simulation, split, config.seed, self._ann, title, saved)
        log_score(f"The {label}", test.figures)
        self._answers[name] = test.answers
        bits = config.finetune.weight_bits if name == "hybrid" else None
        entry = metrics.of_snn(network, snn, simulation, split, test, self._ann, self._prices, bits)
        return entry | self.on_all_steps(test.answers)

    def on_all_steps(self, outputs: np.ndarray) -> dict[str, float]:
        """The second accuracy of a run that gives the steps with no class one."""
        if (label := self._experiment.config.data.unlabelled_class) is None:
            return {}
        figures = scores.figures(targets.unlabelled_as(self._test, label), outputs)
        return {"accuracy_on_all_steps": figures["accuracy"]}

    def warn_if_at_chance(self, name: str, entry: dict[str, Any], subject: str, fix: str) -> None:
        test, answers, figures = self._test, self._answers[name], None
        if test.has_labels:
            figures = statistics.at_chance(answers, test.labels)
        elif test.target_kind == "classes_by_step":
            known = test.targets != NO_CLASS
            figures = statistics.at_chance(
                answers.argmax(-1)[known], np.asarray(test.targets)[known]
            )
        elif entry.get("r2", 1) <= 0:
            figures = f"its R² is {entry['r2']:.2f}, where the targets' mean has 0"
        if figures:
            self._experiment.warn(f"{subject} is at chance: {figures}. {fix}")

    def warn_if_below(self, name: str, other: str, share: float, subject: str, fix: str) -> None:
        """If the network `name` keeps less than this `share` of the `other`'s accuracy."""
        if not self._test.has_labels:
            return
        before, after, labels = self._is_right(other), self._is_right(name), self._test.labels
        if statistics.falls_short(before, after, labels, share):
            then, now = (statistics.accuracy_in_words(x, labels) for x in (before, after))
            self._experiment.warn(f"{subject} lowers the accuracy from {then} to {now}. {fix}")

    def paired(self) -> list[dict[str, Any]]:
        """Each pair of the networks that were tested, compared example by example."""
        names = self._answers if self._test.has_labels else ()
        return [
            {"first": a, "second": b, **statistics.paired(self._is_right(a), self._is_right(b))}
            for a, b in itertools.combinations(names, 2)
        ]

    def cheapest(self, snn: SNN) -> dict[str, Any]:
        """The fewest steps after which the final network is within a point of the ANN."""
        experiment = self._experiment
        network, config = experiment.network, experiment.config
        simulation, split = experiment.simulation, experiment.dataset.validation
        ann = measure_ann(network, self._weights, split, config.precision).evaluation
        title, saved = "Choosing the cheapest T", experiment.checkpoints("cheapest")
        spiking = measure_snn(network, snn, simulation, split, config.seed, None, title, saved)
        by_step = spiking.evaluation.accuracy_by_step
        return {
            "timesteps": metrics.fewest_steps(by_step, ann.accuracy),
            "validation_examples": len(split),
            "ann_validation_accuracy": ann.accuracy,
            "validation_accuracy_by_step": by_step.tolist(),
        }

    def _is_right(self, name: str) -> np.ndarray:
        return self._answers[name] == self._test.labels
