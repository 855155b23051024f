"""The manual's tables are generated from records, and each other decimal figure is in one."""

import itertools
import json
import re
from pathlib import Path

import numpy as np
import pytest

from docs.site import tables
from snn_jax.report import operations
from snn_jax.report.results import (
    ON_ALL_FRAMES,
    RATIOS,
    energy_ratio,
    mean_spikes,
    spiking_stages,
    stages,
    standard_error,
)

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# Settings, limits and worked examples, which nobody measured.
CONSTANTS = {
    "data": {0.25, 0.875},
    "importing": {0.5, 0.00392157},
    "report": {0.03, 0.23, 2.5, 0.9, 4.6},
}
VERSIONS = r"\d+\.\d+\.\d+|(?:Python|SpikingJelly|arXiv) [\d.]+"
DECIMAL = r"\d+\.\d+"


def figures_of(path):
    """A run's figures as its table has them, or those of a printed table."""
    if path.suffix == ".txt":
        return [float(x) for x in re.findall(DECIMAL, path.read_text())]
    record = json.loads(path.read_text())
    data = record["config"]["data"]
    if "ann" not in record:  # Its figures stand in generated tables alone.
        return []
    found = [record["converted"]["scale"], *np.ravel(data["mean"]), *np.ravel(data["std"])]
    if record["ann"]["accuracy"] is None:  # So do these.
        return found
    for stage in stages(record).values():
        error = standard_error(stage["accuracy"], record["test_examples"])
        found += [100 * stage["accuracy"], 100 * error]
    for key in spiking_stages(record):
        found.append(mean_spikes(record, key))
        for count, ann in itertools.product(RATIOS.values(), ("ann", ON_ALL_FRAMES)):
            found += filter(None, [energy_ratio(record, key, count, ann)])
    found += [100 * pair["standard_error"] for pair in record.get("paired", ())]
    pairs = itertools.combinations(stages(record).values(), 2)
    return found + [100 * abs(a["accuracy"] - b["accuracy"]) for a, b in pairs]


def records_in(page, text):
    return [page.parent / x for x in re.findall(r"\]\(([^)]*results/\w+\.(?:json|txt))\)", text)]


def unmatched(page, text):
    text = tables.rewritten(page, text, blank=True)
    for section in re.split(r"^#+ ", re.sub(r"```.*?```", "", text, flags=re.S), flags=re.M):
        section = re.sub(r"<!-- fields.*?-->\n\n(?:\|.*\n)+", "", section)
        for line in section.splitlines():
            records = (line.startswith("|") and records_in(page, line)) or records_in(page, section)
            known = [*CONSTANTS.get(page.stem, ()), *(x for r in records for x in figures_of(r))]
            prose = re.sub(rf"`[^`]*`|\$.*\$|\]\([^)]*\)|{VERSIONS}", "", line)
            for figure in re.findall(DECIMAL, prose):
                rounding = 0.5001 * 10 ** -len(figure.partition(".")[2])
                if not any(abs(float(figure) - x) <= rounding for x in known):
                    yield figure


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_figures_match_their_records(page):
    assert not list(unmatched(page, page.read_text()))


@pytest.mark.parametrize("page", tables.PAGES, ids=lambda page: page.stem)
def test_tables_are_those_of_their_records(page):
    assert tables.rewritten(page, page.read_text()) == page.read_text(), (
        "python -m docs.site.tables"
    )


@pytest.mark.parametrize("path", tables.RECORDS, ids=lambda path: path.stem)
def test_a_records_energies_are_those_of_its_counts_at_the_default_prices(path):
    for stage in json.loads(path.read_text()).values():
        if isinstance(stage, dict) and "energy_with_memory_pj" in stage:
            energy = operations.energy_with_memory(stage)
            assert stage["energy_with_memory_pj"] == pytest.approx(energy), (
                "python -m docs.site.tables"
            )


def test_any_edited_figure_of_a_table_is_found():
    page = ROOT / "docs/graded.md"
    text = page.read_text()
    figures = list(re.finditer(r"(?<=\| )[\d.,]*(\d)(?= \|)", text))
    assert len(figures) > 12
    for figure in figures:
        edited = f"{text[: figure.start(1)]}{(int(figure[1]) + 1) % 10}{text[figure.end(1) :]}"
        assert tables.rewritten(page, edited) == text


def test_a_wrong_figure_is_found():
    rows = "| [a](results/cifar10_t4.json) | 92.8 | 92.9 |\n| [b](results/cifar10_t1.json) | 92.8 |"
    assert list(unmatched(ROOT / "docs/results.md", rows)) == ["92.9", "92.8"]


def test_every_record_is_cited():
    cited = {path.resolve() for page in PAGES for path in records_in(page, page.read_text())}
    assert cited == {path for path in (ROOT / "docs/results").iterdir() if path.suffix != ".png"}
