"""Fill the tables of the README and the manual from their records: python -m docs.site.tables

In a row that links a run's record, each column that is named below gets that run's figure, as
`snn-jax compare` gives it. The row's other cells are written by hand.
"""

import re
from collections.abc import Callable
from pathlib import Path

from snn_jax.report.comparison import COLUMNS, Column, accuracy_of, cell, compare, energy_by
from snn_jax.report.results import final_stage
from snn_jax.report.scores import TARGET_ERROR

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TABLE = re.compile(r"(?:^\|.*\n){2,}", re.MULTILINE)
RECORD = re.compile(r"\]\(([^)]*results/\w+\.json)\)")
PUBLISHED = re.compile(r"\[the paper's own (\w+)\]\(([^)]*)\)")


def _over(snn_energy: str, ann_energy: str, ann: str = "ann") -> Column:
    return Column(lambda run: run[final_stage(run)][snn_energy] / run[ann][ann_energy])


FIGURES = COLUMNS | {
    "T": Column(lambda results: results[final_stage(results)]["timesteps"], "{:.0f}".format),
    "test images": Column(lambda results: results["test_examples"], "{:,.0f}".format),
    "SNN (%)": accuracy_of(None),
    "signed (%)": accuracy_of("converted"),
    "binary (%)": accuracy_of("converted_binary"),
    "with 8-bit weights and memory": energy_by("energy_with_memory_pj"),
    "test examples": Column(lambda results: results["test_examples"], "{:,.0f}".format),
    "graded (%)": accuracy_of("converted"),
    "ANN from the targets (%)": accuracy_of("ann", TARGET_ERROR),
    "as NeuroBench counts": _over("neurobench_energy_pj", "effective_energy_pj"),
    "/ 8-bit ANN's": _over("effective_energy_pj", "eight_bit_energy_pj"),
    "ANN on all frames (%)": accuracy_of("ann_on_all_frames"),
    "energy / that ANN's": _over("effective_energy_pj", "effective_energy_pj", "ann_on_all_frames"),
    "/ dense ANN's": COLUMNS["energy / dense ANN's"],
}


def rewritten(page: Path, text: str, blank: bool = False) -> str:
    """`text` with the figures of its records, or with their cells left `blank`."""

    def fill(table: re.Match) -> str:
        header, rule, *rows = table[0].splitlines()
        filled = (_filled(page, _cells(header), row, blank) for row in rows)
        return "\n".join([header, rule, *filled, ""])

    return TABLE.sub(fill, text)


def _filled(page: Path, header: list[str], row: str, blank: bool) -> str:
    figure_of = _source(page, row)
    if figure_of is None or not FIGURES.keys() & set(header):
        return row
    cells = _cells(row)
    for i, name in enumerate(header):
        if name in FIGURES:
            bold = "**" * cells[i].startswith("**")
            cells[i] = "" if blank else f"{bold}{figure_of(name)}{bold}"
    return f"| {' | '.join(cells)} |"


def _source(page: Path, row: str) -> Callable[[str], str] | None:
    """The function from a column's name to this row's figure, if the row links a record."""
    if link := RECORD.search(row):
        runs = list(compare(page.parent / link[1]).runs.values())
        return lambda name: cell(FIGURES[name], runs)
    if link := PUBLISHED.search(row):
        lines = (line.split() for line in (page.parent / link[2]).read_text().splitlines())
        _, _, steps, ann, _, _, snn = next(x for x in lines if x[:2] == ["CIFAR-10", link[1]])
        return lambda name: {"T": steps, "ANN (%)": ann, "SNN (%)": snn}.get(name, "-")
    return None


def _cells(row: str) -> list[str]:
    return [text.strip() for text in row.strip()[1:-1].split("|")]


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(rewritten(page, page.read_text("utf-8")), "utf-8")
