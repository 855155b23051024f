"""Draw the manual's two charts of our recorded CIFAR-10 results.

python -m experiments.compare [FOLDER]

To compare runs of your own, use `snn-jax compare`.
"""

import json
import sys
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from snn_jax.report.figures import panels
from snn_jax.report.results import energy_ratio, final_stage

RECORDS = Path(__file__).parents[1] / "docs" / "results"
# By the name of each record: its label, and its colour.
OURS = {
    "cifar10_t1": ("cifar10_t1", "#e69f00"),
    "cifar10_t4": ("cifar10_t4", "#d55e00"),
    "cifar10_vgg16": ("VGG16", "#cc79a7"),
    "cifar10_vgg16_narrow_t40": ("narrow VGG16", "#0072b2"),
    "cifar10_vgg5_short": ("VGG5", "#56b4e9"),
    "pretrained_graded_resnet20": ("frozen ResNet-20, graded", "#009e73"),
}
# The marker, T and accuracy in %, as in docs/results/published.txt.
PUBLISHED = {
    "Chowdhury et al., VGG16": ("s", 1, 93.05),
    "Bu et al., VGG16": ("D", 4, 94.01),
    "Rathi et al., VGG5": ("v", 75, 86.91),
    "Rathi et al., VGG16": ("^", 100, 91.13),
}


def by_steps() -> Figure:
    figure, ((axes,),) = panels(3.4, width=8)
    for name, (label, colour) in OURS.items():
        steps, accuracy, _ = recorded(name)
        axes.plot(steps, accuracy, "o", color=colour, label=f"ours: {label}")
    for label, (marker, steps, accuracy) in PUBLISHED.items():
        axes.plot(steps, accuracy, marker, color="black", mfc="white", label=f"published: {label}")
    _finish(figure, axes, "time steps T", ticks=(1, 4, 10, 40, 100))
    return figure


def by_energy() -> Figure:
    """Published energies are by other counts, so this has none."""
    figure, ((axes,),) = panels(3.4, width=8)
    axes.axvline(1, color="#666666", ls="--", lw=1, label="its own ANN")
    for name, (label, colour) in OURS.items():
        steps, accuracy, energy = recorded(name)
        if energy is not None:
            axes.plot(energy, accuracy, "o", color=colour, label=f"{label}, T={steps}")
    _finish(figure, axes, "estimated energy / its own ANN's, with memory", ticks=(1, 3, 10, 50))
    return figure


def recorded(name: str) -> tuple[int, float, float | None]:
    """The T, the accuracy in % and the ratio of energy of a run's final network."""
    results = json.loads((RECORDS / f"{name}.json").read_text())
    key = final_stage(results)
    return results[key]["timesteps"], 100 * results[key]["accuracy"], energy_ratio(results, key)


def _finish(figure: Figure, axes: Axes, x_label: str, ticks: tuple[int, ...]) -> None:
    axes.set(xscale="log", xlabel=x_label, ylabel="CIFAR-10 test accuracy (%)")
    axes.set_xticks(ticks, list(map(str, ticks)))
    axes.minorticks_off()
    axes.margins(0.08)
    figure.legend(loc="outside right center", frameon=False, fontsize=9)


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    by_steps().savefig(folder / "accuracy_by_t.png", dpi=130)
    by_energy().savefig(folder / "accuracy_by_energy.png", dpi=130)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else RECORDS)
