"""Read the stages of a run from `results`, the content of results.json."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from snn_jax.report.formats import shortened

Results = dict[str, Any]

ON_ALL_FRAMES = "ann_on_all_frames"  # the key of the ANN that a run on frames is judged against
GRU = "gru"  # and of the one that takes its place where targets are by step or lengths differ
BASELINES = {ON_ALL_FRAMES: "ANN on all frames", GRU: "GRU"}
NAMES = {
    "ann": "ANN",
    "converted_long": "converted, long T",
    "converted_binary": "converted, binary",
    "converted": "converted",
    "hybrid": "fine-tuned",
}
ENERGY = "energy_with_memory_pj"
NEUROBENCH_ENERGY = "neurobench_energy_pj"
# The two ratios of energy, by the heading of their columns. In each, both sides have one format.
RATIOS = {"energy / ANN's": ENERGY, "as NeuroBench counts": NEUROBENCH_ENERGY}


class Score(NamedTuple):
    """What a network is judged by."""

    key: str  # in a stage's results. With "_by_step" after it, it has a value for each step.
    title: str
    factor: float = 100
    format: str = ".2f"

    def value(self, stage: Mapping[str, Any]) -> float | None:
        return None if stage.get(self.key) is None else self.factor * stage[self.key]

    def by_step(self, stage: Mapping[str, Any]) -> list[float]:
        return [self.factor * value for value in stage.get(f"{self.key}_by_step") or ()]

    def text(self, value: float | None) -> str:
        return "-" if value is None else format(value, self.format)


ACCURACY = Score("accuracy", "accuracy (%)")
AGREEMENT = Score("agreement", "agrees with the ANN (%)")
KL_DIVERGENCE = Score("kl_divergence", "KL divergence", 1, ".3g")
TARGET_ERROR = Score("target_error", "from the targets (%)")
R2 = Score("r2", "R²", 1, ".3f")
ON_ALL_STEPS = Score("accuracy_on_all_steps", "on all steps (%)")
SCORES = (
    ACCURACY,
    ON_ALL_STEPS,
    R2,
    AGREEMENT,
    KL_DIVERGENCE,
    Score("relative_error", "relative error (%)"),
    TARGET_ERROR,
)


def scores_of(stages: Iterable[Mapping[str, Any]]) -> list[Score]:
    """Those that some stage has, the most telling first. Beside an accuracy, logits are no news."""
    stages = list(stages)
    found = [x for x in SCORES if any(x.value(stage) is not None for stage in stages)]
    return [x for x in found if x.key != "relative_error" or ACCURACY not in found]


def stages(results: Results) -> dict[str, dict[str, Any]]:
    """The stages that ran, in the order of the paper's table."""
    return {key: results[key] for key in NAMES | BASELINES if results.get(key)}


def spiking_stages(results: Results) -> dict[str, dict[str, Any]]:
    return {key: stage for key, stage in stages(results).items() if "timesteps" in stage}


def final_stage(results: Results) -> str:
    """The key of the network that the run stores."""
    return "hybrid" if results.get("hybrid") else "converted"


def energy_ratio(
    results: Results, key: str, count: str = ENERGY, ann: str | None = None
) -> float | None:
    """A network's energy over an `ann`'s by one count, if both were measured so.

    Unless it is named, that is the run's own ANN, or in a run without one its baseline.
    """
    ann = ann or next((x for x in ("ann", *BASELINES) if x in results), "ann")
    own, theirs = results[key].get(count), results.get(ann, {}).get(count)
    if own is None or not theirs:
        return None
    return own / theirs


def energy_ratios_by_step(results: Results, key: str) -> list[float]:
    """The first of the two ratios after each step, if that was measured."""
    if energy_ratio(results, key, ann="ann") is None:
        return []
    return [energy / results["ann"][ENERGY] for energy in results[key].get(f"{ENERGY}_by_step", ())]


def kept_converted(results: Results) -> bool:
    """Whether fine-tuning ran and never beat its start."""
    return "converted" in results and (results.get("hybrid") or {}).get("best_step") == 0


def name(results: Results, key: str) -> str:
    """A stage's name, with whatever sets its neurons and its training apart from the paper's."""
    if key in BASELINES:
        return BASELINES[key]
    stage = results[key]
    kind = ""
    if (neuron := stage.get("neuron", "binary").partition("(")[0]) not in ("binary", "fused"):
        kind += f", {shortened(neuron)}"
    if stage.get("reset") == "zero":
        kind += ", reset to zero"
    if stage.get("weight_bits"):
        kind += f", {stage['weight_bits']}-bit"
    if results.get("from_scratch"):
        return f"trained from scratch{kind}" if key == "hybrid" else f"{NAMES[key]}, untrained"
    if key == "hybrid" and kept_converted(results):
        return f"converted{kind} (kept)"
    if stage.get("gradient") == "rate":
        kind += " (rate gradient)"
    return NAMES[key] + kind


def label(results: Results, key: str) -> str:
    """A stage's name with its T, such as "fine-tuned, T=100"."""
    if "timesteps" not in results[key]:
        return name(results, key)
    return f"{name(results, key).replace(', long T', '')}, T={results[key]['timesteps']}"


def standard_error(accuracy: float, examples: int) -> float:
    """√(p(1 − p)/n): how far an accuracy p moves with the draw of n test images.

    >>> standard_error(0.5, 100)
    0.05
    """
    return math.sqrt(accuracy * (1 - accuracy) / examples)


def accuracy_text(stage: Mapping[str, Any], examples: int) -> str:
    """In percent, with one standard error. Classes by step bring their own.

    >>> accuracy_text({"accuracy": 0.5}, 100)
    '50.00 ± 5.00'
    """
    error = stage.get("standard_error", standard_error(stage["accuracy"], examples))
    return f"{100 * stage['accuracy']:.2f} ± {100 * error:.2f}"


def layer_spikes(results: Results, key: str) -> np.ndarray:
    """Each layer's spikes for one example, over T steps."""
    sizes = [layer["neurons"] for layer in results["layers"]]
    return np.multiply(sizes, results[key]["spikes_per_neuron"])


def mean_spikes(results: Results, key: str) -> float:
    """Spikes per neuron over T steps, of all layers together."""
    neurons = sum(layer["neurons"] for layer in results["layers"])
    return float(layer_spikes(results, key).sum()) / max(1, neurons)
