"""The report's figures. Each takes `results` or a recording, and returns a matplotlib Figure.

They need no pyplot and no display, and matplotlib is imported only when one is drawn.
"""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from snn_jax.errors import InputError
from snn_jax.methods.neurons.graded import Graded
from snn_jax.report import formats
from snn_jax.report.results import (
    ACCURACY,
    BASELINES,
    ENERGY,
    R2,
    Results,
    label,
    scores_of,
    spiking_stages,
    stages,
)
from snn_jax.stages.measures.recording import Recording, spread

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
BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#666666"
COLOURS = {
    "ann": GREY,
    "converted_long": "#56b4e9",
    "converted_binary": "#009e73",
    "converted": BLUE,
    "hybrid": "#e69f00",
    **dict.fromkeys(BASELINES, "#999999"),
}
WIDTH = 5.2  # inches: so narrow that the text can be read where a phone shows the whole figure
MOST_LAYERS, MOST_NEURONS, MOST_POINTS = 16, 100, 400
MOST_MARKS = 2000  # a panel with more is drawn as pixels, which keeps its file small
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
    if len(trained) > 2:  # More would not fit side by side.
        trained = {key: stage for key, stage in trained.items() if key not in BASELINES}
    if not trained:
        return _notice("Nothing was trained in this run.")
    figure, grid = panels(4.4, rows=2, columns=len(trained), sharex="col")
    for (key, stage), (top, bottom) in zip(trained.items(), grid.T, strict=True):
        score = R2 if "validation_r2" in stage["history"][0] else ACCURACY
        steps, epochs, loss, scores = (
            np.array([point.get(name) for point in stage["history"]], float)
            for name in ("step", "epoch", "loss", f"validation_{score.key}")
        )
        _curve(top, epochs, loss, key)
        _curve(bottom, epochs, score.factor * scores, key)
        kept = steps == stage.get("best_step")
        if kept.any():
            bottom.plot(epochs[kept], score.factor * scores[kept], "ko", ms=10, mfc="none")
        spiking = "fine-tuning" if "converted" in results else "SNN"
        top.set(
            title=BASELINES.get(key, "ANN" if key == "ann" else spiking), ylabel="training loss"
        )
        bottom.set(xlabel="epoch", ylabel=f"validation {score.title}")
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
    scores = [x for x in scores_of(spiking.values()) if any(map(x.by_step, spiking.values()))]
    if not scores:
        return _notice("No spiking network was evaluated step by step.")
    figure, ((axes,),) = panels(3.6)
    score = scores[0]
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
    legend(figure, axes)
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
    legend(figure, axes)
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


def spike_raster(recording: Recording, image: int = 0) -> Figure:
    """A spike raster: when each of up to 100 random neurons per layer fires.

    Input that changes in time has the first panel, with up to 100 of its active channels or pixels.

    Args:
        recording: What `record` returns. Of more than 16 layers, 16 evenly spaced ones are shown.
        image: Which of its images to show.

    Returns:
        The figure.

    Examples:
        >>> recording = snn_jax.record(network, snn, simulation, images)
        >>> figures.spike_raster(recording).savefig("spike_raster.png")
    """
    figure, layers = _by_layer(recording, image, columns=2, height=1.6, with_input=True)
    if recording.inputs is not None:
        draw_input(figure.axes[0], _flat(recording.inputs)[:, image])
    for layer, axes in layers:
        spikes = _flat(recording.spikes[layer])[:, image]
        spikes = spikes[:, _some(spikes.shape[1], MOST_NEURONS)]
        for sign, colour in (1, BLUE), (-1, ORANGE):
            steps, neurons = np.nonzero(np.sign(spikes) == sign)
            style: dict = {"color": colour, "rasterized": len(steps) > MOST_MARKS}
            axes.plot(steps + 1, neurons, "|", ms=max(3, 60 / max(8, spikes.shape[1])), **style)
        axes.set_ylim(-0.5 - 0.02 * spikes.shape[1], 1.02 * spikes.shape[1] - 0.5)
    for axes in figure.axes:
        axes.locator_params(axis="y", integer=True, min_n_ticks=1, nbins=4)
        _time_axis(axes, len(recording.spikes[0]))
    is_signed = any(spikes.min() < 0 for spikes in recording.spikes)
    _label(figure, "time step (orange spikes are negative)" if is_signed else "time step", "neuron")
    return figure


def membrane_traces(recording: Recording, image: int = 0) -> Figure:
    """One neuron's membrane potential per layer, with its threshold and its resets.

    The neuron is the one at the upper quartile of those that fire.

    Args:
        recording: What `record` returns. Of more than 16 layers, 16 evenly spaced ones are shown.
        image: Which of its images to show.

    Returns:
        The figure.

    Examples:
        >>> recording = snn_jax.record(network, snn, simulation, images)
        >>> figures.membrane_traces(recording).savefig("membrane_traces.png")
    """
    figure, layers = _by_layer(recording, image, columns=2, height=1.6)
    simulation = recording.simulation
    start, level = simulation.initial_potential, 1.0
    if isinstance(first := simulation.neuron_models[0], Graded):
        start, level = 0, first.dead_band
    for layer, axes in layers:
        spikes = _flat(recording.spikes[layer])[:, image]
        neuron = _typical(np.abs(spikes).sum(0))
        theta = np.ravel(recording.thresholds[layer])[neuron]
        fired, u = spikes[:, neuron], _flat(recording.potentials[layer])[:, image, neuron] / theta
        reset = u  # Only a neuron's own code knows its reset.
        if simulation.is_differential or simulation.is_plain_lif:
            reset = u - fired
        if simulation.is_plain_lif and simulation.reset == "zero":
            reset = u * (1 - fired)
        steps = np.arange(1, len(u) + 1)
        trace = np.r_[start, np.c_[u, reset].ravel()]
        axes.plot(np.r_[0, steps.repeat(2)], trace, color=BLUE, lw=1, label="potential")
        axes.axhline(level, color=GREY, ls="--", lw=1, label="threshold")
        if simulation.is_differential:
            axes.axhline(-level, color=GREY, ls="--", lw=1)
        at = fired != 0
        axes.vlines(steps[at], reset[at], u[at], color=ORANGE, lw=1.5, zorder=3, label="reset")
        axes.plot(steps[at], u[at], "o", ms=3, color=ORANGE, label="spike")
        _time_axis(axes, len(u))
    legend(figure, figure.axes[0], columns=4)
    _label(figure, "time step", f"potential / {_unit(recording)}")
    return figure


def rates_against_activations(recording: Recording) -> Figure:
    """Firing rates against the ANN's activations a, for up to 400 active neurons per layer.

    An exact conversion has

        spikes / T = min(a/θ, 1)

    With settling, a layer's T counts from the step at which it begins.

    Args:
        recording: What `record` returns. Of more than 16 layers, 16 evenly spaced ones are shown.

    Returns:
        The figure.

    Examples:
        >>> recording = snn_jax.record(network, snn, simulation, images)
        >>> figures.rates_against_activations(recording).savefig("rates_against_activations.png")
    """
    figure, layers = _by_layer(recording, 0, columns=3, height=1.7)
    for layer, axes in layers:
        wanted = (recording.activations[layer] / recording.thresholds[layer]).ravel()
        if recording.simulation.is_differential:
            sent = recording.spikes[layer].sum(0).ravel()
            shown = _some(len(wanted), MOST_POINTS)
            axes.axline((0, 0), slope=1, color=GREY, ls="--", lw=1)
        else:
            start = recording.first_steps[layer] if recording.first_steps else 0
            sent = recording.spikes[layer][start:].mean(0).ravel()
            active = np.flatnonzero((wanted > 0) | (sent != 0))
            shown = active[_some(len(active), MOST_POINTS)]
            edge = 1.05 * wanted[shown].max(initial=1)
            axes.plot([0, 1, edge], [0, 1, 1], color=GREY, ls="--", lw=1)
            axes.set(xlim=(-0.05, edge), ylim=(-0.05, 1.05))
        axes.plot(wanted[shown], sent[shown], "o", ms=3, mew=0, alpha=0.5, color=BLUE)
    unit = "sum of spikes" if recording.simulation.is_differential else "spikes per step"
    _label(figure, f"ANN activation / {_unit(recording)} (dashed: an exact conversion)", unit)
    return figure


def layers_shown(recording: Recording) -> str:
    """A sentence on which layers the figures show, unless they show all."""
    shown = min(len(recording.names), MOST_LAYERS)
    total = recording.network_layers or len(recording.names)
    return f"Only {shown} of the network's {total} layers are shown." if shown < total else ""


def panels(
    height: float,
    rows: int = 1,
    columns: int = 1,
    grid: str = "both",
    width: float = WIDTH,
    **layout: Any,
) -> tuple[Figure, np.ndarray]:
    """The empty figure that all others start from, and its axes [rows, columns]."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    found = figure.subplots(rows, columns, squeeze=False, **layout)
    for axes in found.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis=grid, color="#e8e8e8")
        axes.set_axisbelow(True)
    return figure, found


def _notice(text: str) -> Figure:
    figure, ((axes,),) = panels(0.6)
    axes.set_axis_off()
    axes.text(0.5, 0.5, text, ha="center", va="center")
    return figure


def legend(figure: Figure, axes: Axes, columns: int = 2) -> None:
    handles, labels = axes.get_legend_handles_labels()
    if max(map(len, labels)) > LONG_LABEL:
        columns = 1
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


def draw_input(axes: Axes, inputs: np.ndarray) -> None:
    """`inputs` [T, size] as shades, with positive values in blue and negative ones in orange."""
    from matplotlib.colors import LinearSegmentedColormap

    if inputs.shape[1] > MOST_NEURONS and inputs.any():
        inputs = inputs[:, inputs.any(0)]
    inputs = inputs[:, _some(inputs.shape[1], MOST_NEURONS)]
    largest = float(np.abs(inputs).max()) or 1.0
    axes.imshow(
        inputs.T,
        cmap=LinearSegmentedColormap.from_list("input", [ORANGE, "white", BLUE]),
        vmin=-largest,
        vmax=largest,
        aspect="auto",
        interpolation="antialiased",
        origin="lower",
        extent=(0.5, len(inputs) + 0.5, -0.5, inputs.shape[1] - 0.5),
    )
    axes.set_title("input (darker is larger)", size=9)


def _unit(recording: Recording) -> str:
    return "step δ" if recording.simulation.is_differential else "threshold"


def _by_layer(
    recording: Recording, image: int, columns: int, height: float, with_input: bool = False
) -> tuple[Figure, Iterator[tuple[int, Axes]]]:
    if not isinstance(recording, Recording):
        raise InputError("This figure needs a recording; give it run.record(images).")
    if not 0 <= image < (images := recording.spikes[0].shape[1]):
        raise InputError(f"The recording has {images} image(s); choose one from 0 to {images - 1}.")
    layers = spread(len(recording.names), MOST_LAYERS).tolist()
    first = int(with_input and recording.inputs is not None)  # the panel of the first layer
    columns = min(columns, first + len(layers))
    rows = -(-(first + len(layers)) // columns)
    figure, grid = panels(0.8 + height * rows, rows, columns)
    for layer, axes in zip(layers, grid.flat[first:], strict=False):
        name = formats.shortened(recording.names[layer], 54 // columns)
        axes.set_title(name, parse_math=False, size=9)
    for axes in grid.flat[first + len(layers) :]:
        axes.remove()
    for axes in figure.axes:
        axes.tick_params(labelsize=8)
    return figure, zip(layers, grid.flat[first:], strict=False)


def _flat(x: np.ndarray) -> np.ndarray:
    return x.reshape(*x.shape[:2], -1)


def _some(count: int, most: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))


def _typical(counts: np.ndarray) -> int:
    """The neuron at the upper quartile of those that fire."""
    order = np.argsort(counts, kind="stable")
    return int(order[-1 - np.count_nonzero(counts) // 4])


def _time_axis(axes: Axes, steps: int) -> None:
    axes.set_xlim(0, steps + 0.5)
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)


def _label(figure: Figure, x: str, y: str) -> None:
    figure.supxlabel(x, size=10)
    figure.supylabel(y, size=10)
