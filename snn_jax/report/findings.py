"""What a run's figures say, in sentences for the terminal and the report."""

from typing import Any

from snn_jax.energy import is_graded
from snn_jax.report import frames
from snn_jax.report.results import Results, energy_ratio, final_stage, name
from snn_jax.report.units import rounded
from snn_jax.stages.measures.statistics import SIGNIFICANT


def findings(results: Results) -> list[str]:
    """Nothing for a run from before these were measured, or with no trained ANN to compare with."""
    if frames.KEY in results or "paired" not in results or results.get("from_scratch"):
        return frames.findings(results)
    key = final_stage(results)
    pairs = (pair for pair in results["paired"] if pair["second"] == key)
    sentences = [
        _closeness(results[key]),
        costs_more(results[key], results["ann"]["effective_energy_pj"]),
        _as_graded(results[key], results["ann"]),
        _with_memory(results, key),
        _cheapest(results, key),
        *(
            _difference(results, pair)
            for pair in pairs
            if pair["only_first"] or pair["only_second"]
        ),
    ]
    return [sentence for sentence in sentences if sentence]


def costs_more(snn: dict[str, Any], ann_energy: float) -> str:
    """That the SNN costs more than its effective ANN, and up to which T it does not."""
    if not ann_energy or (ratio := snn["effective_energy_pj"] / ann_energy) < 1.005:
        return ""
    sentence = f"The SNN costs more than its ANN: {rounded(ratio)} times as much."
    if "effective_energy_pj_by_step" not in snn:  # Each image stopped at a step of its own.
        return sentence
    steps = sum(energy <= ann_energy for energy in snn["effective_energy_pj_by_step"])
    if not steps:
        return f"{sentence} It breaks even at no T, since its first step already costs more."
    if snn["accuracy"] is None:
        return f"{sentence} They break even at T={steps}."
    accuracy = snn["accuracy_by_step"][steps - 1]
    return f"{sentence} They break even at T={steps}, where it scores {100 * accuracy:.2f}%."


def _closeness(snn: dict[str, Any]) -> str:
    if "kl_divergence" not in snn:
        return ""
    return (
        f"The SNN agrees with its ANN on {snn['agreement']:.2%} of the test images, at a KL "
        f"divergence of {snn['kl_divergence']:.3g}."
    )


def _as_graded(snn: dict[str, Any], ann: dict[str, Any]) -> str:
    if not is_graded(snn) or not ann["effective_energy_pj"]:
        return ""
    as_macs = snn["neurobench_energy_pj"] / ann["effective_energy_pj"]
    eight_bit = ann["eight_bit_energy_pj"] / ann["effective_energy_pj"]
    return (
        "NeuroBench takes each graded spike as a multiply-accumulate, which makes the SNN's energy "
        f"{rounded(as_macs)} times the effective ANN's. An 8-bit ANN's is {rounded(eight_bit)} "
        "times that of the ANN in float32."
    )


def _with_memory(results: Results, key: str) -> str:
    if (ratio := energy_ratio(results, key, "energy_with_memory_pj")) is None:
        return ""
    return f"With 8-bit weights and memory traffic, the SNN costs {rounded(ratio)} times its ANN."


def _cheapest(results: Results, key: str) -> str:
    if "cheapest" not in results:
        return ""
    stage, steps = results[key], results["cheapest"]["timesteps"]
    examples = results["cheapest"]["validation_examples"]
    images = f"{examples:,} validation images"
    if examples < 100:  # One of them is worth more than a point.
        return f"The run has too few validation images ({examples}) to find the cheapest T."
    if steps is None:
        return f"No T up to {stage['timesteps']} comes within a point of the ANN on {images}."
    energy = stage["effective_energy_pj_by_step"][steps - 1]
    ratio = energy / (results["ann"]["effective_energy_pj"] or float("nan"))
    return (
        f"The cheapest T within a point of the ANN on {images} is {steps}. On the test images that "
        f"scores {100 * stage['accuracy_by_step'][steps - 1]:.2f}%, for {rounded(ratio)} times "
        "the ANN's energy."
    )


def _difference(results: Results, pair: dict[str, Any]) -> str:
    verdict = "a real difference" if pair["p_value"] < SIGNIFICANT else "which may be chance"
    return (
        f"On paired images, {name(results, pair['second'])} − {name(results, pair['first'])} is "
        f"{100 * pair['difference']:+.2f} ± {100 * pair['standard_error']:.2f} points, {verdict} "
        f"(p = {pair['p_value']:.2g})."
    )
