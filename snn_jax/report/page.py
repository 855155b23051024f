"""report.html: one file, with no scripts and nothing to fetch."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from snn_jax.energy import ADD_PJ, MAC_PJ, SHIFT_PJ, is_graded
from snn_jax.report import activity, figures, markup, summary, units
from snn_jax.report.findings import findings
from snn_jax.report.markup import element, image, section
from snn_jax.report.results import (
    Results,
    energy_ratio,
    final_stage,
    label,
    mean_spikes,
    name,
    spiking_stages,
    stages,
)
from snn_jax.report.scores import AGREEMENT, SCORES, scores_of
from snn_jax.stages.measures.recording import Recording, spread

SHOWN_STEPS = 10
GRADIENTS = {
    "bptt": "backpropagation through time (bptt)",
    "rate": "the rate gradient, an approximation that is not the paper's STDB",
}


def render(results: Results, recording: Recording | None = None) -> str:
    """The report. A section with nothing to show is left out.

    Args:
        results: The content of a run's results.json.
        recording: With one, the page also shows spikes, membrane potentials and firing rates.

    Returns:
        The HTML of the page.

    Examples:
        >>> page.render(results).splitlines()[0]
        '<!DOCTYPE html>'
    """
    before = [
        write(results) for write in (_results, _warnings, _paired, _training, _accuracy, _spikes)
    ]
    after = [write(results) for write in (_operations, _energy, _sparsity, _config)]
    return markup.document(results["title"], [*before, _inside(recording), *after])


def _results(results: Results) -> str:
    note = summary.footnote(results)
    if summary.has_accuracy(results):
        note += " The standard error does not cover the spread between seeds."
    note += " Spikes are summed over all T steps, and averaged over images and all neurons."
    said = [markup.bullets(findings(results))] if findings(results) else []
    return section("Results", markup.table(summary.rows(results)), *said, element("p", note))


def _paired(results: Results) -> str:
    if not results.get("paired"):
        return ""
    rows = [["second − first", "points", "right by the first alone", "by the second alone", "p"]]
    for pair in results["paired"]:
        names = f"{name(results, pair['second'])} − {name(results, pair['first'])}"
        points = f"{100 * pair['difference']:+.2f} ± {100 * pair['standard_error']:.2f}"
        counts = f"{pair['only_first']:,}", f"{pair['only_second']:,}"
        rows.append([names, points, *counts, f"{pair['p_value']:.2g}"])
    note = (
        "The networks saw the same test images, so only those on which two differ tell them apart. "
        "p is that of McNemar's exact test. It does not cover the spread between seeds."
    )
    return section("Is the difference real?", markup.table(rows), element("p", note))


def _warnings(results: Results) -> str:
    warnings = results.get("warnings")
    return section("Warnings", markup.bullets(warnings)) if warnings else ""


def _training(results: Results) -> str:
    if not any(stage.get("history") for stage in stages(results).values()):
        return ""
    parts = [image(figures.training_curves(results), "Loss and validation accuracy by epoch")]
    if "hybrid" in stages(results):
        step = results["hybrid"]["best_step"]
        kept = f"the one after step {step:,}" if step else "the converted one: no step beat it"
        gradient = GRADIENTS[results["hybrid"].get("gradient", "bptt")]
        note = f"Fine-tuning used {gradient}. The network kept (circled) is {kept}."
        parts.append(element("p", note))
    return section("Training", *parts)


def _accuracy(results: Results) -> str:
    if not spiking_stages(results):
        return ""
    note = (
        "Each curve is one simulation, read out after every step. Thresholds and weights were "
        "chosen for its full T, so a network made for fewer steps may do better there."
    )
    what = "Accuracy" if summary.has_accuracy(results) else "Closeness to the ANN"
    figure = image(figures.accuracy_by_step(results), f"{what} after each time step")
    return section(f"{what} against time steps", figure, element("p", note), *_by_step(results))


def _by_step(results: Results) -> list[str]:
    """The final network's figures after some of its steps."""
    stage = results.get(final_stage(results)) or {}
    ann_energy = results.get("ann", {}).get("effective_energy_pj")
    if "agreement_by_step" not in stage or not ann_energy:
        return []
    shown = {
        *(spread(stage["timesteps"], SHOWN_STEPS) + 1),
        results.get("cheapest", {}).get("timesteps"),
    }
    scores = [x for x in SCORES if x.by_step(stage) and x in (AGREEMENT, *scores_of([stage]))]
    rows = [["T", *(score.title for score in scores), "spikes per neuron", "energy / ANN's"]]
    for steps in sorted(shown - {None}):
        t = steps - 1
        shares = (score.text(score.by_step(stage)[t]) for score in scores)
        spikes = units.rounded(stage["spikes_by_step"][t])
        energy = units.rounded(stage["effective_energy_pj_by_step"][t] / ann_energy)
        rows.append([str(steps), *shares, spikes, energy])
    note = "The final network, on the effective count. results.json has every step."
    return [markup.table(rows), element("p", note)]


def _spikes(results: Results) -> str:
    ran = stages(results)
    if "converted" not in ran and "hybrid" not in ran:
        return ""
    note = (
        "As in Figure 3 of Rathi et al. (2020). The table has each layer's threshold θ in the "
        "final network, as the mean over its channels. The figure's v is the ratio of that θ to "
        "the one of the layer before, which on a chain with one threshold per layer is the paper's."
    )
    if is_graded(ran.get("converted", {})):
        note += " For graded neurons θ is the step δ, and a spike of any size counts as one."
    if "converted" in ran and "hybrid" in ran and (before := mean_spikes(results, "converted")):
        share = units.ratio(mean_spikes(results, "hybrid"), before)
        note += f" The fine-tuned network fires {share} as many spikes as the converted one."
    figure = image(
        figures.spikes_by_layer(results), "Spikes per neuron and threshold of each layer"
    )
    return section(
        "Spikes by layer", figure, markup.table(_spike_rows(results)), element("p", note)
    )


def _spike_rows(results: Results) -> list[list[str]]:
    """Spikes per neuron make a small layer look busy, so these are each layer's totals."""
    keys = [key for key in ("converted", "hybrid") if key in stages(results)]
    sizes = np.array([layer["neurons"] for layer in results["layers"]])
    totals = [sizes * results[key]["spikes_per_neuron"] for key in keys]
    thresholds = np.cumprod(results[keys[-1]]["thresholds"])
    rows = [["layer", "neurons", *(f"spikes per image, {name(results, key)}" for key in keys), "θ"]]
    for i, layer in enumerate(results["layers"]):
        counts = (f"{count[i]:,.0f}" for count in (sizes, *totals))
        rows.append([units.shortened(layer["name"]), *counts, units.rounded(thresholds[i])])
    return [*rows, ["all", *(f"{count.sum():,.0f}" for count in (sizes, *totals)), ""]]


def _inside(recording: Recording | None) -> str:
    if recording is None:
        return ""
    shown = activity.layers_shown(recording)
    against_ann = (
        "Firing rates on a few such images, against the activations of the ANN with the same "
        "weights. An activation beyond 1 would need more than a spike per step."
    )
    if recording.simulation.neuron_model.is_differential:
        against_ann = "All that the neurons sent, against the ANN's activations less a baseline."
    return section(
        "Inside the final network",
        element("p", f"Spikes on one validation example, of neurons drawn at random. {shown}"),
        image(figures.spike_raster(recording), "Spike raster of each layer"),
        element("p", "The membrane potential of one of those neurons per layer."),
        image(figures.membrane_traces(recording), "Membrane potentials, threshold and resets"),
        element("p", against_ann),
        image(figures.rates_against_activations(recording), "Firing rate against ANN activation"),
    )


def _operations(results: Results) -> str:
    ran = stages(results)
    others = sorted({kind for stage in ran.values() for kind in stage["other_operations"]})
    has_effective = all("effective_macs" in stage for stage in ran.values())
    effective = {
        "effective_synaptic_operations": "effective synaptic operations",
        "effective_macs": "effective multiply-accumulates",
    }
    counts = [
        {
            **{kind: stage[key] for key, kind in effective.items() if has_effective},
            "synaptic_operations": stage.get("synaptic_operations", 0),
            "multiply-accumulates": stage["macs"],
            **{kind: stage["other_operations"].get(kind, 0) for kind in others},
        }
        for stage in ran.values()
    ]
    rows = [["per image", *(label(results, key) for key in ran)]]
    for kind in counts[0]:
        rows.append([kind.replace("_", " "), *(units.prefixed(count[kind]) for count in counts)])
    note = (
        "A synaptic operation is one spike reaching one synapse: an addition. Analog values need "
        "multiply-accumulates: all of the ANN, and an SNN's first layer under direct input, "
        "computed once. No count includes padding, and the effective ones leave out every product "
        "with a zero weight or a zero activation. The remaining rows are work that is done "
        "whether or not anything spikes; for the ANN a neuron update is a ReLU."
    )
    figure = image(figures.operations(results), "Operations per image for each network")
    return section("Operations", figure, markup.table(rows), element("p", note))


def _energy(results: Results) -> str:
    counts = {
        "effective_energy_pj": "effective",
        "energy_pj": "dense",
        "energy_with_memory_pj": "8-bit, with memory",
    }
    rows = [["network", *counts.values(), "dense × T"]]
    for key, stage in stages(results).items():
        row = [label(results, key)]
        for count in counts:
            ratio = energy_ratio(results, key, count)
            against_ann = (
                f" ({units.rounded(ratio)}×)" if ratio is not None and key != "ann" else ""
            )
            row.append(units.joules(stage[count]) + against_ann if count in stage else "-")
        delay = "-" if key == "ann" else units.joule_steps(stage["energy_delay_pj_steps"])
        rows.append([*row, delay])
    arithmetic = (
        "Estimates for one image, not measurements, with the multiple of the ANN's in brackets. "
        f"The first two count {ADD_PJ} pJ per synaptic operation and {MAC_PJ} pJ per "
        "multiply-accumulate, for 32-bit floats at 45 nm (M. Horowitz, “Computing's Energy Problem "
        "(and what we can do about it)”, ISSCC 2014). The effective count is NeuroBench's: neither "
        "network pays for a product with a zero. The dense one, which most papers quote, charges "
        "the ANN for all of its products, and so flatters the SNN."
    )
    memory = (
        "The third has 8-bit weights, the memory traffic of every effective operation, and each "
        "neuron's own work at each step, at the config's prices. All leave out routing spikes, "
        "drawing Poisson input, the multiplication of a leak, and static power. Delay is counted "
        "in time steps, so energy × T compares the spiking networks with each other only."
    )
    if is_graded(results.get("converted", {})):
        as_macs = units.joules(results[final_stage(results)]["neurobench_energy_pj"])
        arithmetic += (
            f" A graded spike also pays {SHIFT_PJ} pJ for its shift, which needs hardware that "
            "shifts and adds. NeuroBench itself takes it as a whole multiply-accumulate, which "
            f"gives {as_macs}. By its operations, an 8-bit ANN would take "
            f"{units.joules(results['ann']['eight_bit_energy_pj'])}."
        )
    figure = image(figures.energy(results), "Estimated energy and energy-delay product")
    notes = element("p", arithmetic), element("p", memory)
    return section("Energy", figure, markup.table(rows), *notes)


def _sparsity(results: Results) -> str:
    rows = [["network", "footprint", "connection sparsity", "activation sparsity"]]
    for key, stage in stages(results).items():
        if "footprint_bytes" in stage:
            shares = (
                f"{stage[kind]:.1%}" for kind in ("connection_sparsity", "activation_sparsity")
            )
            rows.append(
                [label(results, key), units.prefixed(stage["footprint_bytes"], "B"), *shares]
            )
    note = (
        "As NeuroBench defines them: the memory of the parameters and of the neurons' state, the "
        "share of weights that are zero, and the share of activations that are, over all steps."
    )
    return (
        section("Footprint and sparsity", markup.table(rows), element("p", note))
        if rows[1:]
        else ""
    )


def _config(results: Results) -> str:
    fields = list(_fields(results.get("config", {})))
    return section("Config", markup.table([("field", "value"), *fields])) if fields else ""


def _fields(config: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Each value under its dotted name, as the command line spells it."""
    for key, value in config.items():
        if isinstance(value, dict) and value:
            yield from _fields(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", str(value)
