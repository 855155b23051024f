"""The empty figure that all others start from."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WIDTH = 5.2  # inches: so narrow that the text can be read where a phone shows the whole figure


def panels(
    height: float,
    rows: int = 1,
    columns: int = 1,
    grid: str = "both",
    width: float = WIDTH,
    **layout: Any,
) -> tuple[Figure, np.ndarray]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    found = figure.subplots(rows, columns, squeeze=False, **layout)
    for axes in found.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis=grid, color="#e8e8e8")
        axes.set_axisbelow(True)
    return figure, found
