"""The table that closes a run: one row of the paper's table of results, a stage a line."""

from snn_jax.report.results import NAMES, Results, mean_spikes, stages, standard_error
from snn_jax.report.units import rounded


def rows(results: Results) -> list[list[str]]:
    """The table's cells, the header first."""
    cells = [["network", "accuracy (%)", "T", "spikes a neuron"]]
    for key, stage in stages(results).items():
        error = standard_error(stage["accuracy"], results["test_examples"])
        accuracy = f"{100 * stage['accuracy']:.2f} ± {100 * error:.2f}"
        if key == "ann":
            cells.append([NAMES[key], accuracy, "-", "-"])
        else:
            spikes = rounded(mean_spikes(results, key))
            cells.append([NAMES[key], accuracy, str(stage["timesteps"]), spikes])
    return cells


def footnote(results: Results) -> str:
    return f"± is one standard error on {results['test_examples']:,} test images."


def table(results: Results) -> str:
    """The title, the aligned table and its footnote, for a terminal."""
    cells = rows(results)
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    header, *body = (
        "   ".join([name.ljust(first), *map(str.rjust, values, widths)]) for name, *values in cells
    )
    return "\n".join([results["title"], header, "-" * len(header), *body, footnote(results)])
