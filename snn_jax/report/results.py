"""Read the stages of a run from `results`, the content of results.json."""

import math
from typing import Any

from snn_jax.report.units import shortened

Results = dict[str, Any]

NAMES = {
    "ann": "ANN",
    "converted_long": "converted, long T",
    "converted_binary": "converted, binary",
    "converted": "converted",
    "hybrid": "fine-tuned",
}


def stages(results: Results) -> dict[str, dict[str, Any]]:
    """The stages that ran, in the order of the paper's table."""
    return {key: results[key] for key in NAMES if results.get(key)}


def spiking_stages(results: Results) -> dict[str, dict[str, Any]]:
    return {key: stage for key, stage in stages(results).items() if key != "ann"}


def final_stage(results: Results) -> str:
    """The key of the network that the run stores."""
    return "hybrid" if results.get("hybrid") else "converted"


def energy_ratio(results: Results, key: str, count: str = "effective_energy_pj") -> float | None:
    """A network's energy over the ANN's by one count, if both were measured so."""
    own, ann = results[key].get(count), (results.get("ann") or {}).get(count)
    return own / ann if own is not None and ann else None


def kept_converted(results: Results) -> bool:
    """Whether fine-tuning ran and never beat its start."""
    return (results.get("hybrid") or {}).get("best_step") == 0


def name(results: Results, key: str) -> str:
    stage = results[key]
    neuron = stage.get("neuron", "binary").partition("(")[0]
    kind = "" if neuron == "binary" else f", {shortened(neuron)}"
    kind += ", reset to zero" * (stage.get("reset") == "zero")
    kind += f", {stage['weight_bits']}-bit" if stage.get("weight_bits") else ""
    if results.get("from_scratch"):
        return "trained from scratch" + kind if key == "hybrid" else f"{NAMES[key]}, untrained"
    if key == "hybrid" and kept_converted(results):
        return f"converted{kind} (kept)"
    return NAMES[key] + kind + " (rate gradient)" * (stage.get("gradient") == "rate")


def label(results: Results, key: str) -> str:
    """A stage's name with its T, such as "fine-tuned, T=100"."""
    if key == "ann":
        return name(results, key)
    return f"{name(results, key).replace(', long T', '')}, T={results[key]['timesteps']}"


def standard_error(accuracy: float, examples: int) -> float:
    """√(p(1 − p)/n): how far an accuracy p moves with the draw of n test images.

    >>> standard_error(0.5, 100)
    0.05
    """
    return math.sqrt(accuracy * (1 - accuracy) / examples)


def accuracy_text(accuracy: float, examples: int) -> str:
    """In percent, with one standard error.

    >>> accuracy_text(0.5, 100)
    '50.00 ± 5.00'
    """
    return f"{100 * accuracy:.2f} ± {100 * standard_error(accuracy, examples):.2f}"


def mean_spikes(results: Results, key: str) -> float:
    """Spikes per neuron over T steps: Σ n[l]·spikes[l] / Σ n[l], for n[l] neurons in layer l."""
    sizes = [layer["neurons"] for layer in results["layers"]]
    layers = zip(sizes, results[key]["spikes_per_neuron"], strict=True)
    return sum(size * spikes for size, spikes in layers) / max(1, sum(sizes))
