"""What a run on video prints, and the figures of its page, whose text is in video.jinja."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from snn_jax.report.figures import BLUE, GREY, MOST_MARKS, ORANGE, panels
from snn_jax.report.formats import aligned, joules, times
from snn_jax.report.results import ENERGY, Results, energy_ratio
from snn_jax.stages.video import Shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ENERGY_AXIS = "energy / the ANN's"


def is_video(results: Results) -> bool:
    return "frame_skipping" in results.get("converted", {})


def table(results: Results, width: int) -> str:
    """The verdict comes first, then the table and its notes."""

    def wrapped(notes: list[str]) -> list[str]:
        return [textwrap.fill(note, width, subsequent_indent="  ") for note in notes]

    notes = wrapped([*footnotes(results), *results.get("warnings", ())])
    return "\n".join(
        [results["title"], *wrapped(findings(results)), *aligned(rows(results)), *notes]
    )


def findings(results: Results) -> list[str]:
    """Between two strides, frame skipping may mix them, so its error is interpolated."""
    ratio, error = energy_ratio(results, "converted") or 0.0, results["converted"]["relative_error"]
    own = f"{times(ratio)} times the ANN's energy, at a relative error of {error:.1%}"
    energies, errors = _skipping(results)
    skipping = np.interp(ratio, energies[::-1], errors[::-1])
    if ratio >= 1:
        verdict = f"The ANN itself is cheaper: the SNN costs {own}."
    elif skipping <= error:
        verdict = (
            f"By relative error, frame skipping is as good for the cost. The SNN costs {own}, and "
            f"for that energy the ANN on fewer frames has {skipping:.1%}."
        )
    else:
        verdict = f"The SNN costs {own}. Frame skipping has {skipping:.1%} for that energy."
    return [verdict, "Energy is estimated from operations. A CPU or GPU runs the SNN no faster."]


def rows(results: Results) -> list[list[str]]:
    networks = {"SNN, sigma-delta": results["converted"]}
    for row in results["converted"]["frame_skipping"]:
        networks["ANN" if row["every"] == 1 else f"ANN on 1 frame in {row['every']}"] = row
    cells = [["network", "relative error (%)", "energy per frame", "energy / ANN's"]]
    for name, row in networks.items():
        ratio = times(row[ENERGY] / results["ann"][ENERGY])
        cells.append([name, f"{100 * row['relative_error']:.2f}", joules(row[ENERGY]), ratio])
    return cells


def footnotes(results: Results) -> list[str]:
    return [
        f"These {results['test_examples']:,} frames chose nothing. The relative error is the "
        "distance from the ANN's output over its norm, and of several outputs the largest. It "
        "counts a detector's empty cells as much as its objects, so check your task's own measure.",
        "Both networks have 8-bit weights, skip zeros and pay for memory traffic. A spike pays a "
        "multiply-accumulate at each synapse, and every neuron pays at every frame.",
    ]


def error_against_energy(results: Results) -> Figure:
    figure, ((axes,),) = panels(3.8)
    snn, ratio = results["converted"], energy_ratio(results, "converted") or 0.0
    energies, errors = _skipping(results)
    axes.plot(energies, 100 * errors, "o-", ms=4, color=GREY, label="ANN on 1 frame in n")
    tries = np.array([(x["energy_ratio"], 100 * x["relative_error"]) for x in snn["search"]])
    axes.plot(*tries.T, "o--", color=BLUE, mfc="white", lw=1, label="SNN, on the first part")
    axes.plot(ratio, 100 * snn["relative_error"], "o", ms=8, color=BLUE, label="SNN")
    axes.set(xlabel=ENERGY_AXIS, ylabel="relative error (%)", ylim=(0, None))
    axes.set_xlim(0, 1.1 * axes.get_xlim()[1])
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def by_frame(results: Results) -> Figure:
    figure, ((top,), (bottom,)) = panels(4.4, rows=2, sharex=True)
    snn = results["converted"]
    style = {"color": BLUE, "lw": 1, "rasterized": results["test_examples"] > MOST_MARKS}
    top.plot(np.divide(snn[f"{ENERGY}_by_frame"], results["ann"][ENERGY]), **style)
    top.axhline(1, color=GREY, ls="--", lw=1)
    top.set(ylabel=ENERGY_AXIS, ylim=(0, None))
    bottom.plot(np.multiply(snn["relative_error_by_frame"], 100), **style)
    bottom.set(xlabel="frame", ylabel="relative error (%)", ylim=(0, None))
    figure.align_ylabels()
    return figure


def places_that_fired(shown: list[Shown]) -> Figure:
    """Each frame, over the share of neurons that fired at each place, averaged over the layers."""
    from matplotlib.colors import LinearSegmentedColormap
    from PIL import Image

    height, width, _ = shown[0].pixels.shape
    figure, grid = panels(0.9 + 3.2 * min(height / width, 2), rows=2, columns=len(shown))
    colours = LinearSegmentedColormap.from_list("fired", ["white", ORANGE, "black"])
    for (number, pixels, fired), (top, bottom) in zip(shown, grid.T, strict=True):
        share = np.zeros((height, width))
        for layer in map(Image.fromarray, fired):
            share += np.asarray(layer.resize((width, height), Image.Resampling.BOX)) / len(fired)
        top.imshow(pixels.squeeze(), cmap="gray")
        top.set_title(f"frame {number}", size=9)
        image = bottom.imshow(100 * share, cmap=colours, vmin=0, vmax=100)
    for axes in grid.flat:
        axes.set_axis_off()
    figure.colorbar(image, ax=grid, location="bottom", aspect=40, label="neurons that fired (%)")
    return figure


def _skipping(results: Results) -> tuple[np.ndarray, np.ndarray]:
    """Its energies over the ANN's, which fall, and its errors."""
    rows = results["converted"]["frame_skipping"]
    energies, errors = np.transpose([(row[ENERGY], row["relative_error"]) for row in rows])
    return energies / results["ann"][ENERGY], errors
