"""The report's figures. Each takes `results` or a recording, and returns a matplotlib Figure.

They need no pyplot and no display, and matplotlib is imported only when one is drawn.
"""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from snn_jax.report import formats
from snn_jax.report.activity import membrane_traces, rates_against_activations, spike_raster
from snn_jax.report.panels import panels
from snn_jax.report.results import (
    ACCURACY,
    ENERGY,
    Results,
    label,
    scores_of,
    spiking_stages,
    stages,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = [
    "accuracy_by_step",
    "energy",
    "membrane_traces",
    "operations",
    "rates_against_activations",
    "spike_raster",
    "spikes_by_layer",
    "training_curves",
]

# Okabe and Ito's palette, which colour-blind readers can tell apart, and a grey.
COLOURS = {
    "ann": "#666666",
    "converted_long": "#56b4e9",
    "converted_binary": "#009e73",
    "converted": "#0072b2",
    "hybrid": "#e69f00",
}
MARKED_POINTS = 32  # longer curves are drawn without markers
LINEAR_STEPS = 300  # a longer T gets a logarithmic axis
LONG_LABEL = 26  # characters; two longer ones do not fit side by side
OFF_SCALE = 3  # the long run's bar runs off the axis beyond this multiple of the others


def training_curves(results: Results) -> Figure:
    """Training loss and validation accuracy by epoch, with the checkpoint kept circled.

    Args:
        results: The content of a run's results.json.

    Returns:
        The figure.

    Examples:
        >>> figures.training_curves(results).savefig("training_curves.png")
    """
    trained = {key: stage for key, stage in stages(results).items() if stage.get("history")}
    if not trained:
        return _notice("Nothing was trained in this run.")
    figure, grid = panels(4.4, rows=2, columns=len(trained), sharex="col")
    for (key, stage), (top, bottom) in zip(trained.items(), grid.T, strict=True):
        steps, epochs, loss, accuracy = (
            np.array([point.get(name) for point in stage["history"]], float)
            for name in ("step", "epoch", "loss", "validation_accuracy")
        )
        _curve(top, epochs, loss, key)
        _curve(bottom, epochs, 100 * accuracy, key)
        kept = steps == stage.get("best_step")
        if kept.any():
            bottom.plot(epochs[kept], 100 * accuracy[kept], "ko", ms=10, mfc="none")
        top.set(title="ANN" if key == "ann" else "fine-tuning", ylabel="training loss")
        bottom.set(xlabel="epoch", ylabel="validation accuracy (%)")
    figure.align_ylabels()
    return figure


def accuracy_by_step(results: Results) -> Figure:
    """Test accuracy if the readout is taken after t of the T steps, with the ANN's as a line.

    Without labels it is the agreement with the ANN, and without classes the relative error.

    Args:
        results: The content of a run's results.json.

    Returns:
        The figure.

    Examples:
        >>> figures.accuracy_by_step(results).savefig("accuracy_by_step.png")
    """
    spiking = spiking_stages(results)
    if not spiking:
        return _notice("No spiking network was evaluated.")
    figure, ((axes,),) = panels(3.6)
    score = scores_of(spiking.values())[0]
    if (of_ann := score.value(results.get("ann") or {})) is not None:
        axes.axhline(of_ann, color=COLOURS["ann"], ls="--", lw=1, label="ANN")
    for key, stage in spiking.items():
        curve = np.array(score.by_step(stage), float)
        _curve(axes, np.arange(1, len(curve) + 1), curve, key, label(results, key))
    longest = max(stage["timesteps"] for stage in spiking.values())
    if longest > LINEAR_STEPS:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
    else:
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.set(xlabel="time steps", ylabel="test accuracy (%)" if score is ACCURACY else score.title)
    _legend(figure, axes)
    return figure


def spikes_by_layer(results: Results) -> Figure:
    """The paper's Figure 3: each layer's spikes per neuron over T steps, and the paper's v.

    v is a layer's threshold θ over that of the layer before, each averaged over its channels.

    Args:
        results: The content of a run's results.json.

    Returns:
        The figure.

    Examples:
        >>> figures.spikes_by_layer(results).savefig("spikes_by_layer.png")
    """
    # The long run has more steps and other thresholds, so its spikes do not compare.
    shown = {key: results[key] for key in ("converted", "hybrid") if key in stages(results)}
    names = [formats.shortened(layer["name"], 20) for layer in results["layers"]]
    if not shown or not names:
        return _notice("No spiking network was evaluated.")
    figure, ((axes,),) = panels(1.3 + (0.1 + 0.13 * len(shown)) * len(names), grid="x")
    places, thickness = np.arange(len(names)), 0.84 / len(shown)
    for index, (key, stage) in enumerate(shown.items()):
        spikes, centres = stage["spikes_per_neuron"], places - 0.42 + (index + 0.5) * thickness
        bars = axes.barh(centres, spikes, thickness, color=COLOURS[key], label=label(results, key))
        axes.bar_label(bars, [formats.rounded(value) for value in spikes], padding=2, fontsize=9)
    axes.set_yticks(places, names, parse_math=False, fontsize=9)
    axes.margins(x=0.2)
    axes.set(xlabel="spikes per neuron, over all steps", xlim=(0, None))
    axes.set_ylim(len(names) - 0.4, -0.6)
    thresholds = zip(*(stage["thresholds"] for stage in shown.values()), strict=True)
    texts = ["v = " + " → ".join(dict.fromkeys(map(formats.rounded, v))) for v in thresholds]
    right = axes.secondary_yaxis("right")
    right.set_yticks(places, texts, fontsize=9)
    right.tick_params(length=0)
    right.spines["right"].set_visible(False)
    _legend(figure, axes)
    return figure


def operations(results: Results) -> Figure:
    """Effective operations per example: the SNNs' accumulates and the ANN's multiply-accumulates.

    Args:
        results: The content of a run's results.json.

    Returns:
        The figure.

    Examples:
        >>> figures.operations(results).savefig("operations.png")
    """
    ran = stages(results)
    has_effective = all("effective_macs" in stage for stage in ran.values())
    prefix = "effective_" if has_effective else ""  # Older runs have only the dense count.
    macs = {key: stage[f"{prefix}macs"] for key, stage in ran.items()}
    totals = {key: macs[key] + ran[key].get(f"{prefix}synaptic_operations", 0) for key in ran}
    figure, ((axes,),) = panels(1.0 + 0.4 * len(ran), grid="x")
    _bars(axes, results, totals, formats.prefixed)
    hatched = {"fill": False, "hatch": "///", "edgecolor": "black", "lw": 0}
    axes.barh(range(len(ran)), list(macs.values()), 0.7, **hatched)
    axes.set_xlabel(
        f"{prefix.replace('_', ' ')}operations per example\n(hatched: multiply-accumulates)"
    )
    return figure


def energy(results: Results) -> Figure:
    """Estimated energy per example, with 8-bit weights and memory traffic.

    Args:
        results: The content of a run's results.json.

    Returns:
        The figure.

    Examples:
        >>> figures.energy(results).savefig("energy.png")
    """
    energies = {key: stage[ENERGY] for key, stage in stages(results).items() if ENERGY in stage}
    if not energies:
        return _notice("This run's energy was not counted with memory.")
    figure, ((axes,),) = panels(0.9 + 0.4 * len(energies), grid="x")
    _bars(axes, results, energies, formats.joules)
    axes.set_xlabel("energy per example, with memory")
    return figure


def _notice(text: str) -> Figure:
    figure, ((axes,),) = panels(0.6)
    axes.set_axis_off()
    axes.text(0.5, 0.5, text, ha="center", va="center")
    return figure


def _legend(figure: Figure, axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    columns = 1 if max(map(len, labels)) > LONG_LABEL else 2
    figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False)


def _curve(axes: Axes, x: np.ndarray, y: np.ndarray, key: str, name: str | None = None) -> None:
    known = np.isfinite(y)
    marker = "o" if known.sum() <= MARKED_POINTS else None
    axes.plot(x[known], y[known], marker=marker, ms=4, color=COLOURS[key], label=name)


def _bars(
    axes: Axes, results: Results, values: dict[str, float], write: Callable[[float], str]
) -> None:
    """A labelled bar a stage. The long run's is cut off if it would flatten the others."""
    others = max((value for key, value in values.items() if key != "converted_long"), default=0)
    limit = min(max(values.values()), OFF_SCALE * others or np.inf) or 1
    edge = 1.45 * limit
    for place, (key, value) in enumerate(values.items()):
        if value > limit:
            bar = axes.barh(place, edge, 0.7, color=COLOURS[key])
            axes.bar_label(bar, [f"{write(value)} (off scale)"], fontsize=9, label_type="center")
        else:
            bar = axes.barh(place, value, 0.7, color=COLOURS[key])
            axes.bar_label(bar, [write(value)], fontsize=9, padding=4)
    names = [textwrap.fill(label(results, key), LONG_LABEL) for key in values]
    axes.set_yticks(range(len(values)), names)
    axes.set(xlim=(0, edge), ylim=(len(values) - 0.5, -0.5))
    axes.locator_params(axis="x", nbins=3)
    axes.xaxis.set_major_formatter(lambda value, _: write(value) if value else "0")
