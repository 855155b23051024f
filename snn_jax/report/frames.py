"""What a run on frames adds to its table and its findings: the ANN that sees all frames."""

from snn_jax.report.results import Results, accuracy_text, final_stage
from snn_jax.report.units import rounded

KEY = "ann_on_all_frames"
NAME = "ANN on all frames"


def rows(results: Results) -> list[list[str]]:
    """Its row of the closing table, if the run has one."""
    if not (ann := results.get(KEY)):
        return []
    accuracy = accuracy_text(ann["accuracy"], results["test_examples"])
    counts = "effective_energy_pj", "energy_pj"
    ratios = [_ratio(ann, results["ann"], count) for count in counts]
    return [[NAME, accuracy, "-", "-", *ratios]]


def findings(results: Results) -> list[str]:
    if not (ann := results.get(KEY)):
        return []
    snn = results[final_stage(results)]
    return [
        f"The first ANN sees only the mean frame. The fair comparison is the {NAME}, which scores "
        f"{100 * ann['accuracy']:.2f}% to the SNN's {100 * snn['accuracy']:.2f}%.",
        f"The SNN costs {_ratio(snn, ann, 'effective_energy_pj')} times its effective energy, and "
        f"{_ratio(snn, ann, 'energy_with_memory_pj')} times with 8-bit weights and memory traffic.",
    ]


def _ratio(stage: Results, other: Results, count: str) -> str:
    return rounded(stage[count] / other[count]) if other[count] else "-"
