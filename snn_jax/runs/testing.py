"""A run's networks on its test examples, each beside the ANN."""

import itertools
import logging
from typing import Any

from snn_jax.graph.running import Weights
from snn_jax.graph.snn import SNN
from snn_jax.runs import build
from snn_jax.runs.experiment import Experiment
from snn_jax.simulation.options import Simulation
from snn_jax.stages.evaluation import measure_ann, measure_snn
from snn_jax.stages.measures import metrics, statistics

logger = logging.getLogger(__name__)

ROUNDING_KEEPS = 0.9  # of the converted network's accuracy, or the run warns


class Tester:
    """Tests the ANN when it is made, and remembers which examples each network got right."""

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
        self._is_right = {"ann": self._ann.answers == test.labels}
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
            self._is_right[name] = test.answers == split.labels
        bits = config.finetune.weight_bits if name == "hybrid" else None
        if bits:
            self._check_rounding(bits)
        return metrics.of_snn(network, snn, simulation, split, test, self._ann, self._prices, bits)

    def _check_rounding(self, bits: int) -> None:
        before, after = self._is_right["converted"], self._is_right["hybrid"]
        labels = self._experiment.dataset.test.labels
        if not statistics.falls_short(before, after, labels, ROUNDING_KEEPS):
            return
        fixes = ["finetune.weight_bits"] * (bits < 8) + ["finetune.epochs"]
        warning = (
            f"The network with {bits}-bit weights, which the run stores, scores {after.mean():.1%} "
            f"against {before.mean():.1%} before rounding. Raise {' or '.join(fixes)}."
        )
        self._experiment.warn([warning])

    def paired(self) -> list[dict[str, Any]]:
        """Each pair of the networks that were tested, compared example by example."""
        return [
            {"first": a, "second": b, **statistics.paired(self._is_right[a], self._is_right[b])}
            for a, b in itertools.combinations(self._is_right, 2)
        ]

    def cheapest(self, snn: SNN) -> dict[str, Any]:
        """The fewest steps after which the final network is within a point of the ANN."""
        experiment = self._experiment
        network, config, split = (
            experiment.network,
            experiment.config,
            experiment.dataset.validation,
        )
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
