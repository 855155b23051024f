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
from snn_jax.report.units import joules, rounded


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
    if kept_converted(results):
        note += " Fine-tuning never beat the converted network, so the run kept that one."
    return note


def table(results: Results) -> str:
    """The title, the aligned table and its footnote, for a terminal."""
    cells = rows(results)
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    header, *body = (
        "   ".join([head.ljust(first), *map(str.rjust, values, widths)]) for head, *values in cells
    )
    return "\n".join([results["title"], header, "-" * len(header), *body, footnote(results)])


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
    return "\n".join(f"{head:20}{value}" for head, value in lines.items())
