"""One example of a task by step: its input, its target and the network's answer, against time."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from snn_jax.data.targets import NO_CLASS
from snn_jax.report import figures, formats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_OUTPUTS = 4
MOST_NAMES = 12  # More classes than this go by their numbers.


class Example(NamedTuple):
    """Each array begins with the example's own frames."""

    inputs: np.ndarray  # as the first layer gets them
    targets: np.ndarray
    answers: np.ndarray
    class_names: tuple[str, ...]


def figure(example: Example) -> Figure:
    inputs, targets, answers, names = example
    if names:
        targets = np.where(targets == NO_CLASS, np.nan, targets)[:, None]
        answers = answers.argmax(1)[:, None]
    outputs, steps = min(targets.shape[1], MOST_OUTPUTS), np.arange(1, len(inputs) + 1)
    drawn, grid = figures.panels(2.2 + 1.6 * outputs, rows=1 + outputs, sharex=True)
    figures.draw_input(grid[0, 0], inputs.reshape(len(inputs), -1))
    grid[0, 0].set_ylabel("channel")
    grid[0, 0].locator_params(axis="y", integer=True, min_n_ticks=1)
    for output, axes in enumerate(grid[1:, 0]):
        axes.step(steps, targets[:, output], "silver", where="mid", lw=4, label="target")
        axes.step(steps, answers[:, output], figures.BLUE, where="mid", lw=1, label="answer")
        axes.set_ylabel("class" if names else f"output {output}")
    if 0 < len(names) <= MOST_NAMES:
        shown = [formats.shortened(name, 16) for name in names]
        grid[1, 0].set_yticks(range(len(names)), shown, parse_math=False)
    grid[-1, 0].set_xlabel("time step")
    figures.legend(drawn, grid[1, 0])
    return drawn
