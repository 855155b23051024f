"""Draw the manual's two charts: our recorded CIFAR-10 results beside published ones.

python -m experiments.compare [FOLDER]

To compare runs of your own, use `snn-jax compare`, whose figures these are.
"""

import sys
from pathlib import Path
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

import snn_jax
from snn_jax.report.results import energy_ratio, final_stage

RECORDS = Path(__file__).parents[1] / "docs" / "results"


class Point(NamedTuple):
    timesteps: int
    accuracy: float  # in %
    energy: tuple[float, ...] = ()  # as a share of the dense ANN's: one value, or a range


# Each series has a colour, and the records that it joins.
OURS = {
    "cifar10_t1, cifar10_t4": ("#d55e00", ("cifar10_t1", "cifar10_t4")),
    "cifar10_low_latency": (
        "#009e73",
        tuple(f"cifar10_low_latency{t}" for t in ("_t1", "_t2", "", "_t8")),
    ),
    "VGG5, direct input": ("#cc79a7", ("cifar10_vgg5_direct",)),
    "VGG5, Poisson input": ("#0072b2", ("cifar10_vgg5_short_t25", "cifar10_vgg5_short")),
}
# Each has a marker. Chowdhury et al.'s energy is the range that their abstract gives for all data.
PUBLISHED = {
    "Chowdhury et al., VGG16": ("s", Point(1, 93.05, (1 / 33, 1 / 25))),
    "Bu et al., VGG16": ("D", Point(4, 94.01)),
    "Rathi et al., VGG5": ("v", Point(75, 86.91)),
    "Rathi et al., VGG16": ("^", Point(100, 91.13)),
}


def recorded(name: str) -> Point:
    """The final network of a run."""
    (results,) = snn_jax.compare(RECORDS / f"{name}.json").runs.values()
    final = results[final_stage(results)]
    energy = energy_ratio(results, final_stage(results), "energy_pj")
    assert energy
    return Point(final["timesteps"], 100 * final["accuracy"], (energy,))


def draw(by_energy: bool) -> Figure:
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes = figure.subplots()
    for label, (colour, names) in OURS.items():
        points = list(map(recorded, names))
        places = [point.energy[0] if by_energy else point.timesteps for point in points]
        accuracies = [point.accuracy for point in points]
        axes.plot(places, accuracies, "o-", color=colour, lw=1, label=f"ours: {label}")
        for point in points if by_energy else ():
            _name_steps(axes, point)
    for label, (marker, point) in PUBLISHED.items():
        if span := point.energy if by_energy else (point.timesteps,):
            style = {"color": "black", "mfc": "white", "lw": 1, "label": f"published: {label}"}
            axes.plot(span, [point.accuracy] * len(span), marker + "-" * by_energy, **style)  # type: ignore[arg-type]
            if by_energy:
                _name_steps(axes, point)
    axes.set_xscale("log")
    ticks = (0.02, 0.05, 0.1, 0.2, 0.5, 1) if by_energy else (1, 2, 4, 8, 25, 100)
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.minorticks_off()
    axes.set_xlabel("estimated energy / its own dense ANN's" if by_energy else "time steps T")
    axes.set_ylabel("CIFAR-10 test accuracy (%)")
    axes.margins(0.08)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e8e8e8")
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    return figure


def _name_steps(axes: Axes, point: Point) -> None:
    place, offset = (point.energy[-1], point.accuracy), (-12, 6)
    axes.annotate(f"T={point.timesteps}", place, offset, textcoords="offset points", fontsize=8)


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, by_energy in ("accuracy_by_t", False), ("accuracy_by_energy", True):
        draw(by_energy).savefig(folder / f"{name}.png", dpi=130)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else RECORDS)
