"""What a run and `snn-jax evaluate` print: a table, and in sentences what it says."""

import textwrap
from typing import Any

from snn_jax.energy import FULL_BITS, is_graded
from snn_jax.report import video
from snn_jax.report.formats import aligned, joules, prefixed, rounded, shortened, times
from snn_jax.report.results import (
    ACCURACY,
    AGREEMENT,
    BASELINES,
    ENERGY,
    KL_DIVERGENCE,
    NEUROBENCH_ENERGY,
    ON_ALL_STEPS,
    RATIOS,
    Results,
    accuracy_text,
    energy_ratio,
    energy_ratios_by_step,
    final_stage,
    kept_converted,
    mean_spikes,
    name,
    scores_of,
    stages,
)
from snn_jax.stages.measures.statistics import SIGNIFICANT

WIDTH = 100


def table(results: Results) -> str:
    """The table that closes a run.

    Args:
        results: The content of a run's results.json.

    Returns:
        The title, the aligned table, what it says and its footnotes, for a terminal.

    Examples:
        >>> "spikes per neuron" in summary.table(results)
        True
    """
    if video.is_video(results):
        return video.table(results, WIDTH)
    notes = [*findings(results), *footnotes(results)]
    lines = (textwrap.fill(note, WIDTH, subsequent_indent="  ") for note in notes)
    return "\n".join([results["title"], *aligned(rows(results)), *lines])


def rows(results: Results) -> list[list[str]]:
    """The table's cells, the header first."""
    networks = stages(results)
    in_findings = [KL_DIVERGENCE, AGREEMENT] if has_accuracy(results) else [KL_DIVERGENCE]
    scores = [x for x in scores_of(networks.values()) if x not in in_findings]
    cells = [["network", *(x.title for x in scores), "T", "spikes per neuron", *RATIOS]]
    for key, stage in networks.items():
        row = [name(results, key), *(x.text(x.value(stage)) for x in scores), "-", "-"]
        if has_accuracy(results):
            row[1] = accuracy_text(stage, results["test_examples"])
        if "timesteps" in stage:
            row[-2:] = str(stage["timesteps"]), rounded(mean_spikes(results, key))
        cells.append([*row, *(times(energy_ratio(results, key, x)) for x in RATIOS.values())])
    return cells


def has_accuracy(results: Results) -> bool:
    return all(stage["accuracy"] is not None for stage in stages(results).values())


def footnotes(results: Results) -> list[str]:
    examples, final = f"{results['test_examples']:,}", results.get(final_stage(results), {})
    ann: Results = next((results[key] for key in ("ann", *BASELINES) if key in results), {})
    notes = [f"± is one standard error on {examples} test examples."]
    if "r2" in final:
        notes = [f"R² is the share of the variance that is explained, on {examples} test examples."]
    elif not has_accuracy(results):
        notes = [f"The {examples} test examples have no classes."]
    if not has_accuracy(results) and "relative_error" in final:
        notes[0] += " The relative error is ‖SNN − ANN‖ / ‖ANN‖ over all outputs."
    if "standard_error" in final:
        notes[0] += " The accuracy is over the steps that have a class."
    if ON_ALL_STEPS.key in final:
        label = results["config"]["data"]["unlabelled_class"]
        notes[0] += f" On all steps, the others count as class {label}."
    if "steps_per_example" in final:
        notes.append(f"An example takes {rounded(final['steps_per_example'])} steps on average.")
    if ENERGY in ann:
        bits = rounded(ann.get("activation_bits", FULL_BITS), digits=2)
        notes.append(
            "Energy is an estimate that counts memory traffic, with 8-bit weights on both sides "
            f"and {bits}-bit activations in the ANN. NeuroBench counts operations, in float32."
        )
    if NEUROBENCH_ENERGY not in ann:
        notes.append(
            "The run lacks the counts for an energy with a dash; snn-jax evaluate has them."
        )
    if "converted_binary" in results:
        notes.append("Signed neurons fire +1 or −1, and both count as spikes.")
    if is_graded(results.get("converted", {})):
        notes.append("Graded spikes are powers of two, not binary: a synapse shifts and adds.")
    if kept_converted(results) and len(results["hybrid"].get("history", ())) != 1:
        notes.append("Fine-tuning never beat the converted network, so the run kept that one.")
    return notes


def findings(results: Results) -> list[str]:
    """Nothing for a run from before these were measured, or with no trained ANN to compare with."""
    key = final_stage(results)
    if baselines := [x for x in BASELINES if x in results]:
        opening = "There is no ANN to convert, so the SNN was trained from scratch."
        if "ann" in results:
            opening = "The first ANN sees only the mean frame, so it is no fair comparison."
        return [opening, *(_against(results, key, baseline) for baseline in baselines)]
    if "paired" not in results or results.get("from_scratch"):
        return []
    pairs = [x for x in results["paired"] if x["only_first"] + x["only_second"] > 0]
    sentences = [
        _energy(results, key),
        _closeness(results[key]),
        _cheapest(results, key),
        *(_difference(results, x) for x in pairs if x["second"] == key),
    ]
    return [sentence for sentence in sentences if sentence]


def measurement(result: Results) -> str:
    """What `snn-jax evaluate` prints."""
    ann = {count: result[f"ann_{count}"] for count in RATIOS.values()}
    results = {"ann": ann, "converted": result, "layers": result["layers"]}
    examples = result["test_examples"]
    lines = {"examples": f"{examples:,}"}
    if result["accuracy"] is not None:
        accuracy = accuracy_text(result, examples)
        lines = {"accuracy": f"{accuracy}% on {examples:,} examples"}
    lines |= {x.title: x.text(x.value(result)) for x in scores_of([result]) if x is not ACCURACY}
    lines["neurons"] = shortened(result["neuron"])
    lines["time steps"] = result["timesteps"]
    if "mean_steps" in result:
        lines["time steps"] = f"{result['mean_steps']:.2f} on average, of {result['timesteps']}"
        lines["stopping early"] = (
            f"at a margin of {rounded(result['margin'])}; without it, the accuracy is "
            f"{result['accuracy_without_stopping']:.2%}"
        )
    lines["spikes per neuron"] = rounded(mean_spikes(results, "converted"))
    lines["energy"] = f"{joules(result[ENERGY])}, an estimate with 8-bit weights and memory traffic"
    lines |= {x: times(energy_ratio(results, "converted", count)) for x, count in RATIOS.items()}
    width = 2 + max(map(len, lines))
    totals = [f"{head:{width}}{value}" for head, value in lines.items()]
    return "\n".join([*totals, _energy(results, "converted"), "", *aligned(_layer_rows(result))])


def _against(results: Results, key: str, baseline: str) -> str:
    score = scores_of([results[baseline]])[0]
    theirs, ours = (score.text(score.value(results[x])) for x in (baseline, key))
    energy, neurobench = (energy_ratio(results, key, x, baseline) for x in RATIOS.values())
    second = "" if neurobench is None else f", or {times(neurobench)} as NeuroBench counts"
    return (
        f"The {name(results, baseline)} scores {theirs} to the SNN's {ours}. The SNN costs "
        f"{times(energy)} times its energy{second}."
    )


def _energy(results: Results, key: str) -> str:
    """Whether the SNN costs more than its ANN, and if so, up to which T it does not."""
    if (ratio := energy_ratio(results, key)) is None:
        return ""
    if times(ratio) == "1":
        return "The SNN costs as much energy as its ANN."
    if ratio < 1:
        return f"The SNN costs less than its ANN: {times(ratio)} times the energy."
    sentence = f"The SNN costs more than its ANN: {times(ratio)} times the energy."
    if not (by_step := energy_ratios_by_step(results, key)):
        return sentence
    steps = sum(so_far <= 1 for so_far in by_step)
    if steps == 0:
        return f"{sentence} Its first step already costs more."
    if results[key]["accuracy"] is None:
        return f"{sentence} They break even at T={steps}."
    accuracy = results[key]["accuracy_by_step"][steps - 1]
    return f"{sentence} They break even at T={steps}, where it scores {accuracy:.2%}."


def _closeness(snn: dict[str, Any]) -> str:
    if "kl_divergence" not in snn:
        return ""
    return (
        f"The SNN agrees with its ANN on {snn['agreement']:.2%} of the test examples, at a KL "
        f"divergence of {snn['kl_divergence']:.3g}."
    )


def _cheapest(results: Results, key: str) -> str:
    if "cheapest" not in results:
        return ""
    stage, steps = results[key], results["cheapest"]["timesteps"]
    examples = results["cheapest"]["validation_examples"]
    if examples < 100:  # One of them is worth more than a point.
        return f"The run has too few validation examples ({examples}) to find the cheapest T."
    close = f"within a point of the ANN on {examples:,} validation examples"
    if steps is None:
        return f"No T up to {stage['timesteps']} comes {close}."
    score = f"{stage['accuracy_by_step'][steps - 1]:.2%}"
    if ratios := energy_ratios_by_step(results, key):
        score += f", for {times(ratios[steps - 1])} times the ANN's energy"
    return f"The cheapest T {close} is {steps}. On the test examples that scores {score}."


def _difference(results: Results, pair: dict[str, Any]) -> str:
    verdict = "a real difference" if pair["p_value"] < SIGNIFICANT else "which may be chance"
    return (
        f"On paired examples, {name(results, pair['second'])} − {name(results, pair['first'])} is "
        f"{100 * pair['difference']:+.2f} ± {100 * pair['standard_error']:.2f} points, {verdict} "
        f"(p = {pair['p_value']:.2g})."
    )


def _layer_rows(result: Results) -> list[list[str]]:
    """A layer's effective operations are those that make its input current."""
    cells = [["layer", "spikes", "per neuron", "synaptic operations", "MACs", "energy"]]
    rates = zip(result["layers"], result["spikes_per_neuron"], strict=True)
    spikes = [[prefixed(layer["neurons"] * rate), rounded(rate)] for layer, rate in rates]
    for layer, fired in zip(result["costs_by_layer"], [*spikes, ["-", "-"]], strict=True):
        counts = prefixed(layer["effective_synaptic_operations"]), prefixed(layer["effective_macs"])
        cells.append([shortened(layer["name"]), *fired, *counts, joules(layer[ENERGY])])
    return cells
