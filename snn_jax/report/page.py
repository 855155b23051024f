"""report.html: one file, with no scripts and nothing to fetch."""

from collections.abc import Iterator
from typing import Any

from snn_jax.report import figures, markup, summary, units
from snn_jax.report.markup import element, image, section
from snn_jax.report.results import Results, label, mean_spikes, spiking_stages, stages
from snn_jax.simulation.energy import ADD_PJ, MAC_PJ
from snn_jax.simulation.recording import Recording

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
    before = [write(results) for write in (_results, _warnings, _training, _accuracy, _spikes)]
    after = [write(results) for write in (_operations, _energy, _config)]
    return markup.document(results["title"], [*before, _inside(recording), *after])


def _results(results: Results) -> str:
    note = (
        f"{summary.footnote(results)} It does not cover the spread between seeds. Spikes are "
        "summed over all T steps, and averaged over images and all neurons."
    )
    return section("Results", markup.table(summary.rows(results)), element("p", note))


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
    figure = image(figures.accuracy_by_step(results), "Test accuracy after each time step")
    return section("Accuracy against time steps", figure, element("p", note))


def _spikes(results: Results) -> str:
    ran = stages(results)
    if "converted" not in ran and "hybrid" not in ran:
        return ""
    note = "As in Figure 3 of Rathi et al. (2020). v is the layer's threshold."
    if "converted" in ran and "hybrid" in ran and (before := mean_spikes(results, "converted")):
        share = units.ratio(mean_spikes(results, "hybrid"), before)
        note += f" The fine-tuned network fires {share} as many spikes as the converted one."
    figure = image(
        figures.spikes_by_layer(results), "Spikes per neuron and threshold of each layer"
    )
    return section("Spikes by layer", figure, element("p", note))


def _inside(recording: Recording | None) -> str:
    if recording is None:
        return ""
    return section(
        "Inside the final network",
        element("p", "Spikes on one validation image, of neurons drawn at random."),
        image(figures.spike_raster(recording), "Spike raster of each layer"),
        element("p", "The membrane potential of one of those neurons per layer."),
        image(figures.membrane_traces(recording), "Membrane potentials, threshold and resets"),
        element(
            "p",
            "Firing rates on a few such images, against the activations of the ANN with the same "
            "weights. An activation beyond 1 would need more than a spike per step.",
        ),
        image(figures.rates_against_activations(recording), "Firing rate against ANN activation"),
    )


def _operations(results: Results) -> str:
    ran = stages(results)
    others = sorted({kind for stage in ran.values() for kind in stage["other_operations"]})
    counts = [
        {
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
        "computed once. Neither count includes padding. The remaining rows are work that is done "
        "whether or not anything spikes; for the ANN a neuron update is a ReLU."
    )
    figure = image(figures.operations(results), "Operations per image for each network")
    return section("Operations", figure, markup.table(rows), element("p", note))


def _energy(results: Results) -> str:
    ran = stages(results)
    ann = ran["ann"]["energy_pj"] if "ann" in ran else 0
    rows = [["network", "energy", "against the ANN", "with other operations", "energy × T"]]
    for key, stage in ran.items():
        energy, others = stage["energy_pj"], ADD_PJ * sum(stage["other_operations"].values())
        delay = "-" if key == "ann" else units.joule_steps(stage["energy_delay_pj_steps"])
        cells = units.joules(energy), units.ratio(energy, ann), units.joules(energy + others), delay
        rows.append([label(results, key), *cells])
    constants = (
        f"An estimate, not a measurement: {ADD_PJ} pJ per synaptic operation and {MAC_PJ} pJ per "
        "multiply-accumulate, for 32-bit floats at 45 nm (M. Horowitz, “Computing's Energy Problem "
        "(and what we can do about it)”, ISSCC 2014). “With other operations” adds the remaining "
        f"rows of the table of operations, at {ADD_PJ} pJ each. Delay is counted in time steps, so "
        "energy × T compares the spiking networks with each other only."
    )
    limits = (
        "Left out: memory access, which often costs more than the arithmetic, and which an SNN "
        "needs for its potentials at every step; routing spikes; drawing Poisson input; the "
        "multiplication of a leak; and static power. The ANN is given no credit for skipping zeros "
        "or for 8-bit arithmetic."
    )
    figure = image(figures.energy(results), "Estimated energy and energy-delay product")
    notes = element("p", constants), element("p", limits)
    return section("Energy", figure, markup.table(rows), *notes)


def _config(results: Results) -> str:
    fields = list(_fields(results.get("config", {})))
    return section("Config", markup.table([("field", "value"), *fields])) if fields else ""


def _fields(config: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Each value under its dotted name, as the command line spells it."""
    for name, value in config.items():
        if isinstance(value, dict) and value:
            yield from _fields(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", str(value)
