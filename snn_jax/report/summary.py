"""The table that closes a run: one row of the paper's table of results, one stage per line."""

from snn_jax.report.results import (
    NAMES,
    Results,
    kept_converted,
    mean_spikes,
    name,
    stages,
    standard_error,
)
from snn_jax.report.units import joules, prefixed, rounded, shortened


def rows(results: Results) -> list[list[str]]:
    """The table's cells, the header first."""
    cells = [["network", "accuracy (%)", "T", "spikes per neuron", "energy / ANN's"]]
    for key, stage in stages(results).items():
        error = standard_error(stage["accuracy"], results["test_examples"])
        accuracy = f"{100 * stage['accuracy']:.2f} ± {100 * error:.2f}"
        if key == "ann":
            cells.append([NAMES[key], accuracy, "-", "-", "1"])
        else:
            spikes = rounded(mean_spikes(results, key))
            ann = results.get("ann", {}).get("energy_pj")
            energy = rounded(stage["energy_pj"] / ann) if ann else "-"
            cells.append([name(results, key), accuracy, str(stage["timesteps"]), spikes, energy])
    return cells


def footnote(results: Results) -> str:
    note = f"± is one standard error on {results['test_examples']:,} test images."
    if "converted_binary" in results:
        note += " Signed neurons fire +1 or −1, and both count as spikes."
    if kept_converted(results) and len(results["hybrid"].get("history", ())) != 1:
        note += " Fine-tuning never beat the converted network, so the run kept that one."
    return note


def table(results: Results) -> str:
    """The table that closes a run.

    Args:
        results: The content of a run's results.json.

    Returns:
        The title, the aligned table and its footnote, for a terminal.

    Examples:
        >>> "spikes per neuron" in summary.table(results)
        True
    """
    return "\n".join([results["title"], *_aligned(rows(results)), footnote(results)])


def _aligned(cells: list[list[str]]) -> list[str]:
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    header, *body = (
        "   ".join([head.ljust(first), *map(str.rjust, values, widths)]) for head, *values in cells
    )
    return [header, "-" * len(header), *body]


def measurement(result: Results) -> str:
    """What `snn-jax evaluate` prints."""
    accuracy, images, energy = result["accuracy"], result["test_examples"], result["energy_pj"]
    error = standard_error(accuracy, images)
    lines = {
        "accuracy": f"{100 * accuracy:.2f} ± {100 * error:.2f}% on {images:,} images",
        "time steps": result["timesteps"],
        **({"neurons": "signed: they fire +1 or −1"} if result.get("neuron") == "signed" else {}),
        "spikes per neuron": rounded(mean_spikes({**result, "snn": result}, "snn")),
        "energy per image": f"{joules(energy)}, {rounded(energy / result['ann_energy_pj'])} "
        "times the ANN's (an estimate)",
    }
    if "mean_steps" in result:
        lines["time steps"] = f"{result['mean_steps']:.2f} on average, of {result['timesteps']}"
        lines["stopping early"] = (
            f"at a margin of {rounded(result['margin'])}; without it, the accuracy is "
            f"{100 * result['accuracy_without_stopping']:.2f}%"
        )
    totals = (f"{head:20}{value}" for head, value in lines.items())
    return "\n".join([*totals, "", *_aligned(_layer_rows(result))])


def _layer_rows(result: Results) -> list[list[str]]:
    """A layer's operations are those that make its input current."""
    cells = [["layer", "spikes", "per neuron", "synaptic operations", "MACs", "energy"]]
    rates = zip(result["layers"], result["spikes_per_neuron"], strict=True)
    spikes = [[prefixed(layer["neurons"] * rate), rounded(rate)] for layer, rate in rates]
    for layer, fired in zip(result["costs_by_layer"], [*spikes, ["-", "-"]], strict=True):
        operations = (prefixed(layer[kind]) for kind in ("synaptic_operations", "macs"))
        cells.append([shortened(layer["name"]), *fired, *operations, joules(layer["energy_pj"])])
    return cells
