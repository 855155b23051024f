"""Figures of a recording, with one panel per layer."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from snn_jax.errors import InputError
from snn_jax.methods.neurons.graded import DEAD_BAND
from snn_jax.report.formats import shortened
from snn_jax.report.panels import panels
from snn_jax.stages.measures.recording import Recording, spread

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#666666"
MOST_LAYERS, MOST_NEURONS, MOST_POINTS = 16, 100, 400
MOST_MARKS = 2000  # a panel with more is drawn as pixels, which keeps its file small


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
        _draw_input(figure.axes[0], _flat(recording.inputs)[:, image])
    for layer, axes in layers:
        spikes = _flat(recording.spikes[layer])[:, image]
        spikes = spikes[:, _some(spikes.shape[1], MOST_NEURONS)]
        for sign, colour in (1, BLUE), (-1, ORANGE):
            steps, neurons = np.nonzero(np.sign(spikes) == sign)
            style: dict = {"color": colour, "rasterized": len(steps) > MOST_MARKS}
            axes.plot(steps + 1, neurons, "|", ms=max(3, 60 / max(8, spikes.shape[1])), **style)
        axes.set_ylim(-0.5 - 0.02 * spikes.shape[1], 1.02 * spikes.shape[1] - 0.5)
        axes.locator_params(axis="y", integer=True, min_n_ticks=1, nbins=4)
        _time_axis(axes, len(spikes))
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
    for layer, axes in layers:
        spikes = _flat(recording.spikes[layer])[:, image]
        neuron = _typical(np.abs(spikes).sum(0))
        theta = np.ravel(recording.thresholds[layer])[neuron]
        fired, u = spikes[:, neuron], _flat(recording.potentials[layer])[:, image, neuron] / theta
        reset = u * (1 - fired) if recording.simulation.reset == "zero" else u - fired
        simulation = recording.simulation
        if simulation.is_differential:
            reset = u - fired
        elif not simulation.is_plain_lif:  # Only its own code knows its reset.
            reset = u
        steps = np.arange(1, len(u) + 1)
        trace = np.r_[
            0 if simulation.is_differential else recording.simulation.initial_potential,
            np.c_[u, reset].ravel(),
        ]
        axes.plot(np.r_[0, steps.repeat(2)], trace, color=BLUE, lw=1, label="potential")
        level = DEAD_BAND if simulation.is_differential else 1
        axes.axhline(level, color=GREY, ls="--", lw=1, label="threshold")
        if simulation.is_differential:
            axes.axhline(-level, color=GREY, ls="--", lw=1)
        at = fired != 0
        axes.vlines(steps[at], reset[at], u[at], color=ORANGE, lw=1.5, zorder=3, label="reset")
        axes.plot(steps[at], u[at], "o", ms=3, color=ORANGE, label="spike")
        _time_axis(axes, len(u))
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), frameon=False)
    _label(figure, "time step", f"potential / {_unit(recording)}")
    return figure


def rates_against_activations(recording: Recording) -> Figure:
    """Firing rates against the ANN's activations a, for up to 400 active neurons per layer.

    An exact conversion has

        spikes / T = min(a/θ, 1)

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
        if recording.simulation.is_differential:
            _sums_against_activations(axes, recording, layer)
            continue
        wanted = (recording.activations[layer] / recording.thresholds[layer]).ravel()
        rates = recording.spikes[layer].mean(0).ravel()
        active = np.flatnonzero((wanted > 0) | (rates != 0))
        shown = active[_some(len(active), MOST_POINTS)]
        edge = 1.05 * wanted[shown].max(initial=1)
        axes.plot([0, 1, edge], [0, 1, 1], color=GREY, ls="--", lw=1)
        axes.plot(wanted[shown], rates[shown], "o", ms=3, mew=0, alpha=0.5, color=BLUE)
        axes.set(xlim=(-0.05, edge), ylim=(-0.05, 1.05))
    sent = "sum of spikes" if recording.simulation.is_differential else "spikes per step"
    _label(figure, f"ANN activation / {_unit(recording)} (dashed: an exact conversion)", sent)
    return figure


def layers_shown(recording: Recording) -> str:
    """A sentence on which layers the figures show, unless they show all."""
    shown = min(len(recording.names), MOST_LAYERS)
    total = recording.network_layers or len(recording.names)
    return f"Only {shown} of the network's {total} layers are shown." if shown < total else ""


def _draw_input(axes: Axes, inputs: np.ndarray) -> None:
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
        interpolation="nearest",
        origin="lower",
        extent=(0.5, len(inputs) + 0.5, -0.5, inputs.shape[1] - 0.5),
    )
    axes.set_title("input (darker is larger)", size=9)
    axes.tick_params(labelsize=8)
    axes.locator_params(axis="y", integer=True, min_n_ticks=1, nbins=4)
    _time_axis(axes, len(inputs))


def _sums_against_activations(axes: Axes, recording: Recording, layer: int) -> None:
    wanted = (recording.activations[layer] / recording.thresholds[layer]).ravel()
    shown = _some(len(wanted), MOST_POINTS)
    axes.axline((0, 0), slope=1, color=GREY, ls="--", lw=1)
    sums = recording.spikes[layer].sum(0).ravel()
    axes.plot(wanted[shown], sums[shown], "o", ms=3, mew=0, alpha=0.5, color=BLUE)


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
        axes.set_title(shortened(recording.names[layer], 54 // columns), parse_math=False, size=9)
        axes.tick_params(labelsize=8)
    for axes in grid.flat[first + len(layers) :]:
        axes.remove()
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
