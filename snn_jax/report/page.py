"""report.html: one file, with no scripts and nothing to fetch. Its text is in page.jinja."""

from __future__ import annotations

import base64
import io
import warnings
from typing import TYPE_CHECKING

import numpy as np
from flax.traverse_util import flatten_dict

from snn_jax import energy
from snn_jax.report import examples, figures, summary, video
from snn_jax.report import results as read
from snn_jax.report.formats import joules, prefixed, rounded, shortened, times
from snn_jax.report.results import Results
from snn_jax.stages.measures.recording import Recording, spread

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Rows = list[list[str]]  # a table's cells, the header first
SHOWN_STEPS = 10


def render(
    results: Results, recording: Recording | None = None, example: examples.Example | None = None
) -> str:
    """The report. A section with nothing to show is left out.

    Args:
        results: The content of a run's results.json.
        recording: With one, the page also shows spikes, membrane potentials and firing rates.
        example: For the command alone; it is not public.

    Returns:
        The HTML of the page.

    Examples:
        >>> page.render(results).splitlines()[0]
        '<!DOCTYPE html>'
    """
    import jinja2

    loader = jinja2.PackageLoader("snn_jax", "report")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    environment.filters.update(svg=_svg, rounded=rounded)
    environment.globals.update(energy=energy, figures=figures, read=read, summary=summary)
    template = "video.jinja" if video.is_video(results) else "page.jinja"
    page = environment.get_template(template).render(
        video=video,
        results=results,
        recording=recording,
        example=example and examples.figure(example),
        step_rows=_step_rows(results),
        spike_rows=_spike_rows(results),
        operation_rows=_operation_rows(results),
        energy_rows=_energy_rows(results),
        sparsity_rows=_sparsity_rows(results),
        config=flatten_dict(results.get("config", {}), sep="."),
    )
    # In ASCII, it reads the same in whatever encoding it is saved.
    return page.encode("ascii", "xmlcharrefreplace").decode()


def _svg(figure: Figure) -> str:
    """The figure as a URL that holds it, the same bytes for the same figure."""
    import matplotlib

    svg = io.BytesIO()
    settings: dict = {"svg.fonttype": "none", "svg.hashsalt": "snn-jax"}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        # The browser draws the text, and has fonts for the scripts that matplotlib's lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"


def _step_rows(results: Results) -> Rows:
    """The final network's figures after some of its steps."""
    key = read.final_stage(results)
    if "spikes_by_step" not in (stage := results.get(key, {})):
        return []
    cheapest = results.get("cheapest", {}).get("timesteps") or stage["timesteps"]
    scores = [read.AGREEMENT, *read.scores_of([stage])]
    scores = [x for x in read.SCORES if x in scores and x.by_step(stage)]
    ratios = read.energy_ratios_by_step(results, key)
    rows = [["T", *(score.title for score in scores), "spikes per neuron", "energy / ANN's"]]
    for t in sorted({*spread(stage["timesteps"], SHOWN_STEPS), cheapest - 1}):
        shares = (score.text(score.by_step(stage)[t]) for score in scores)
        ratio = times(ratios[t]) if ratios else "-"
        rows.append([str(t + 1), *shares, rounded(stage["spikes_by_step"][t]), ratio])
    return rows


def _spike_rows(results: Results) -> Rows:
    """Spikes per neuron make a small layer look busy, so these are each layer's totals."""
    if not (keys := [key for key in ("converted", "hybrid") if key in results]):
        return []
    sizes = np.array([layer["neurons"] for layer in results["layers"]])
    columns = [sizes, *(read.layer_spikes(results, key) for key in keys)]
    thresholds = np.cumprod(results[keys[-1]]["thresholds"])
    rows = [["layer", "neurons", *(f"spikes, {read.name(results, key)}" for key in keys), "θ"]]
    for i, layer in enumerate(results["layers"]):
        counts = (f"{column[i]:,.0f}" for column in columns)
        rows.append([shortened(layer["name"]), *counts, rounded(thresholds[i])])
    return [*rows, ["all", *(f"{column.sum():,.0f}" for column in columns), ""]]


def _operation_rows(results: Results) -> Rows:
    stages = read.stages(results)
    titles = {
        "effective_synaptic_operations": "effective synaptic operations",
        "effective_macs": "effective multiply-accumulates",
        "synaptic_operations": "synaptic operations",
        "macs": "multiply-accumulates",
        "neurobench_accumulates": "NeuroBench's accumulates",
        "neurobench_macs": "NeuroBench's multiply-accumulates",
    }
    for stage in stages.values():
        titles |= {kind: kind.replace("_", " ") for kind in stage["other_operations"]}
    counts = [stage | stage["other_operations"] for stage in stages.values()]
    rows = [["per example", *(read.label(results, key) for key in stages)]]
    for kind, title in titles.items():
        if any(kind in count for count in counts):
            rows.append([title, *(prefixed(count.get(kind, 0)) for count in counts)])
    return rows


def _energy_rows(results: Results) -> Rows:
    rows = [["network", "energy", "as NeuroBench counts", "arithmetic × T"]]
    for key, stage in read.stages(results).items():
        row = [read.label(results, key), "-", "-", "-"]
        for column, count in enumerate(read.RATIOS.values(), start=1):
            if (ratio := read.energy_ratio(results, key, count)) is not None:
                row[column] = f"{joules(stage[count])} ({times(ratio)}×)"
        if "timesteps" in stage:
            row[3] = f"{joules(stage['energy_delay_pj_steps'])}·steps"
        rows.append(row)
    return rows


def _sparsity_rows(results: Results) -> Rows:
    rows = [["network", "footprint", "connection sparsity", "activation sparsity"]]
    for key, stage in read.stages(results).items():
        if "footprint_bytes" in stage:
            shares = f"{stage['connection_sparsity']:.1%}", f"{stage['activation_sparsity']:.1%}"
            rows.append(
                [read.label(results, key), prefixed(stage["footprint_bytes"], "B"), *shares]
            )
    return rows
