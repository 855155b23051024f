"""The table that closes a run: one row of the paper's table of results, one stage per line."""

import math
import re
import textwrap

from snn_jax.energy import is_graded
from snn_jax.report import frames
from snn_jax.report.findings import costs_more, findings
from snn_jax.report.results import (
    Results,
    accuracy_text,
    energy_ratio,
    kept_converted,
    mean_spikes,
    name,
    stages,
)
from snn_jax.report.scores import ACCURACY, KL_DIVERGENCE, scores_of
from snn_jax.report.units import aligned, joules, prefixed, rounded, shortened

WIDTH = 100


def rows(results: Results) -> list[list[str]]:
    """The table's cells, the header first."""
    energies = ["energy / effective ANN's", "/ dense ANN's"]
    scores = [ACCURACY] if has_accuracy(results) else scores_of(stages(results).values())
    scores = [score for score in scores if score is not KL_DIVERGENCE]  # A finding has that.
    cells = [["network", *(x.title for x in scores), "T", "spikes per neuron", *energies]]
    for key, stage in stages(results).items():
        row = [name(results, key), *(x.text(x.value(stage)) for x in scores), "-", "-"]
        if has_accuracy(results):
            row[1] = accuracy_text(stage["accuracy"], results["test_examples"])
        if key != "ann":
            row[-2:] = str(stage["timesteps"]), rounded(mean_spikes(results, key))
        ratios = energy_ratio(results, key), energy_ratio(results, key, "energy_pj")
        cells.append([*row, *("-" if ratio is None else rounded(ratio) for ratio in ratios)])
    return cells + frames.rows(results)


def footnote(results: Results) -> str:
    note = f"± is one standard error on {results['test_examples']:,} test images."
    if not has_accuracy(results):
        note = (
            f"The {results['test_examples']:,} test examples have no classes. The relative error "
            "is ‖SNN − ANN‖ / ‖ANN‖ over all outputs."
        )
    if "effective_energy_pj" in results.get("ann", ()):
        note += " The effective count leaves out products with a zero; the dense one does not."
    if "converted_binary" in results:
        note += " Signed neurons fire +1 or −1, and both count as spikes."
    if is_graded(results.get("converted", {})):
        note += (
            " Graded spikes are powers of two, not binary, and cost a shift and an addition at "
            "each synapse."
        )
    if kept_converted(results) and len(results["hybrid"].get("history", ())) != 1:
        note += " Fine-tuning never beat the converted network, so the run kept that one."
    return note


def has_accuracy(results: Results) -> bool:
    return all(stage["accuracy"] is not None for stage in stages(results).values())


def table(results: Results) -> str:
    """The table that closes a run.

    Args:
        results: The content of a run's results.json.

    Returns:
        The title, the aligned table, what it says and its footnote, for a terminal.

    Examples:
        >>> "spikes per neuron" in summary.table(results)
        True
    """
    notes = [*findings(results), *re.split(r"(?<=\.) ", footnote(results))]
    lines = (textwrap.fill(note, WIDTH, subsequent_indent="  ") for note in notes)
    return "\n".join([results["title"], *aligned(rows(results)), *lines])


def measurement(result: Results) -> str:
    """What `snn-jax evaluate` prints."""
    accuracy, images = result["accuracy"], result["test_examples"]
    energy = result["effective_energy_pj"]

    def ratio(count: str) -> str:
        return rounded(result[count] / (result[f"ann_{count}"] or float("nan")))

    scores = {x.title: x.text(x.value(result)) for x in scores_of([result]) if x is not ACCURACY}
    if accuracy is None:
        scores = {"examples": f"{images:,}", **scores}
    else:
        scores = {"accuracy": f"{accuracy_text(accuracy, images)}% on {images:,} images", **scores}
    lines = {
        **scores,
        "time steps": result["timesteps"],
        **({"neurons": "signed: they fire +1 or −1"} if result.get("neuron") == "signed" else {}),
        "spikes per neuron": rounded(mean_spikes({**result, "snn": result}, "snn")),
        "energy per image": f"{joules(energy)} (an estimate), {ratio('effective_energy_pj')} times "
        "the effective ANN's",
        "by other counts": f"{ratio('energy_pj')} times the dense ANN's, and "
        f"{ratio('energy_with_memory_pj')} times with 8-bit weights and memory",
    }
    if is_graded(result):
        as_macs = result["neurobench_energy_pj"] / (result["ann_effective_energy_pj"] or math.nan)
        lines["neurons"] = (
            f"graded; as NeuroBench counts them, {rounded(as_macs)} times the ANN's energy"
        )
    if "mean_steps" in result:
        lines["time steps"] = f"{result['mean_steps']:.2f} on average, of {result['timesteps']}"
        lines["stopping early"] = (
            f"at a margin of {rounded(result['margin'])}; without it, the accuracy is "
            f"{100 * result['accuracy_without_stopping']:.2f}%"
        )
    width = max(20, 2 + max(map(len, lines)))
    totals = [f"{head:{width}}{value}" for head, value in lines.items()]
    if warning := costs_more(result, result["ann_effective_energy_pj"]):
        totals.append(warning)
    return "\n".join([*totals, "", *aligned(_layer_rows(result))])


def _layer_rows(result: Results) -> list[list[str]]:
    """A layer's effective operations are those that make its input current."""
    cells = [["layer", "spikes", "per neuron", "synaptic operations", "MACs", "energy"]]
    rates = zip(result["layers"], result["spikes_per_neuron"], strict=True)
    spikes = [[prefixed(layer["neurons"] * rate), rounded(rate)] for layer, rate in rates]
    for layer, fired in zip(result["costs_by_layer"], [*spikes, ["-", "-"]], strict=True):
        operations = (
            prefixed(layer[f"effective_{kind}"]) for kind in ("synaptic_operations", "macs")
        )
        energy = joules(layer["effective_energy_pj"])
        cells.append([shortened(layer["name"]), *fired, *operations, energy])
    return cells
