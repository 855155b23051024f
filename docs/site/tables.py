"""Price the records, and fill the manual's tables from them: python -m docs.site.tables

Each record's energy with memory is worked out anew from its counts, at the default prices. Then, in
a row that links a record, each column that is named below gets that run's figure, or the mean
of several, as
`snn-jax compare` gives it. The row's other cells are written by hand.
"""

import dataclasses
import json
import re
from collections.abc import Callable
from pathlib import Path

from snn_jax.energy import Prices, energy_of_part
from snn_jax.report.results import (
    ENERGY,
    GRU,
    ON_ALL_FRAMES,
    ON_ALL_STEPS,
    R2,
    TARGET_ERROR,
    Results,
    final_stage,
)
from snn_jax.runs.comparison import COLUMNS, Column, accuracy_of, cell, compare, energy_by

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RECORDS = sorted(ROOT.glob("docs/results/*.json"))
TABLE = re.compile(r"(?:^\|.*\n){2,}", re.MULTILINE)
RECORD = re.compile(r"\]\(([^)]*results/\w+\.json)\)")
PUBLISHED = re.compile(r"\[the paper's own (\w+)\]\(([^)]*)\)")
FIGURES = COLUMNS | {
    "T": Column(lambda results: results[final_stage(results)]["timesteps"], "{:.0f}".format),
    "test images": Column(lambda results: results["test_examples"], "{:,.0f}".format),
    "SNN (%)": accuracy_of(None),
    "signed (%)": accuracy_of("converted"),
    "binary (%)": accuracy_of("converted_binary"),
    "test examples": Column(lambda results: results["test_examples"], "{:,.0f}".format),
    "graded (%)": accuracy_of("converted"),
    "ANN from the targets (%)": accuracy_of("ann", TARGET_ERROR),
    "ANN on all frames (%)": accuracy_of(ON_ALL_FRAMES),
    "SNN, on all steps (%)": accuracy_of(None, ON_ALL_STEPS),
    "GRU, on all steps (%)": accuracy_of(GRU, ON_ALL_STEPS),
    "energy / GRU's": energy_by(ENERGY, GRU),
    "ANN's R²": accuracy_of("ann", R2),
    "GRU's R²": accuracy_of(GRU, R2),
    "SNN's R²": accuracy_of(None, R2),
    "energy / that ANN's": energy_by(ENERGY, ON_ALL_FRAMES),
}


def reprice(record: Results) -> None:
    """Bring its energies with memory to the default prices, if it has the counts for them."""
    prices = Prices()
    if ENERGY not in record[final_stage(record)] or record["config"][
        "prices"
    ] == dataclasses.asdict(prices):
        return
    record["config"]["prices"] = dataclasses.asdict(prices)
    for stage in record.values():
        if isinstance(stage, dict) and ENERGY in stage:
            stage.pop(f"{ENERGY}_by_step", None)  # A record lacks the counts of each step.
            for part in stage, *stage["costs_by_layer"]:
                if ENERGY in part:
                    part[ENERGY] = energy_of_part(part, stage, prices)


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
            bold = "**" if cells[i].startswith("**") else ""
            cells[i] = "" if blank else f"{bold}{figure_of(name)}{bold}"
    return f"| {' | '.join(cells)} |"


def _source(page: Path, row: str) -> Callable[[str], str] | None:
    """The function from a column's name to this row's figure, if the row links a record."""
    if links := RECORD.findall(row):
        runs = list(compare(*(page.parent / link for link in links)).runs.values())
        return lambda name: cell(FIGURES[name], runs)
    if link := PUBLISHED.search(row):
        lines = (line.split() for line in (page.parent / link[2]).read_text().splitlines())
        _, _, steps, ann, _, _, snn = next(x for x in lines if x[:2] == ["CIFAR-10", link[1]])
        return lambda name: {"T": steps, "ANN (%)": ann, "SNN (%)": snn}.get(name, "-")
    return None


def _cells(row: str) -> list[str]:
    return [text.strip() for text in row.strip()[1:-1].split("|")]


if __name__ == "__main__":
    for path in RECORDS:
        record = json.loads(path.read_text("utf-8"))
        reprice(record)
        path.write_text(json.dumps(record) + "\n", "utf-8")
    for page in PAGES:
        page.write_text(rewritten(page, page.read_text("utf-8")), "utf-8")
