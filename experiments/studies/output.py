"""How a study ends."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure


def publish(folder: Path, rows: Sequence[Sequence[str]], figure: Figure) -> None:
    """Print the table, whose header comes first, and save it beside the figure."""
    header, *body = (f"| {' | '.join(row)} |" for row in rows)
    table = "\n".join([header, "|---" * len(rows[0]) + "|", *body])
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "table.md").write_text(table + "\n", "utf-8")
    figure.savefig(folder / "figure.png", dpi=110)
    print(f"\n{table}\n\nFigure: {folder / 'figure.png'}")
