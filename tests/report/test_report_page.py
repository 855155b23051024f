import base64
import json
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pytest
from matplotlib.text import Text

import snn_jax
from snn_jax.report import figures, page, summary
from snn_jax.report.formats import joules, prefixed

RECORDS = Path(__file__).parents[2] / "docs" / "results"


def spiking(accuracy, timesteps, spikes, operations):
    return {
        "accuracy": accuracy,
        "timesteps": timesteps,
        "accuracy_by_step": [accuracy * (t + 1) / timesteps for t in range(timesteps)],
        "spikes_per_neuron": spikes,
        "thresholds": [2.5, 0.75],
        "synaptic_operations": operations,
        "macs": 0.0,
        "other_operations": {"neuron_updates": 400.0 * timesteps},
        "energy_pj": 0.9 * operations,
        "energy_delay_pj_steps": 0.9 * operations * timesteps,
    }


@pytest.fixture
def results():
    """As the first format has them, with only the dense counts."""
    history = [
        {"step": 0, "epoch": 0.0, "loss": None, "validation_accuracy": 0.5},
        {"step": 10, "epoch": 1.0, "loss": 1.2, "validation_accuracy": 0.75},
    ]
    ann = {"macs": 1e4, "other_operations": {}, "energy_pj": 4.6e4}
    return {
        "title": "vgg on digits",
        "test_examples": 100,
        "config": {"seed": 0, "snn": {"timesteps": 4}},
        "warnings": [],
        "layers": [{"name": "Conv_0", "neurons": 300}, {"name": "Dense_0", "neurons": 100}],
        "ann": {"accuracy": 0.9, "history": history, **ann},
        "converted_long": spiking(0.9, 2500, [100.0, 20.0], 5e6),
        "converted": spiking(0.5, 4, [1.0, 3.0], 2e4),
        "hybrid": spiking(0.8, 4, [0.5, 1.5], 1e4) | {"history": history, "best_step": 10},
    }


class Page(HTMLParser):
    """What a browser would find: tags, texts, table rows, and the texts inside each figure."""

    def __init__(self, results):
        super().__init__()
        self.tags, self.texts, self.figures = set(), [], []
        self.rows = []
        self.feed(page.render(results))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        if tag == "tr":
            self.rows.append([])
        if tag == "img":
            data = dict(attrs)["src"].removeprefix("data:image/svg+xml;base64,")
            svg = ElementTree.fromstring(base64.b64decode(data, validate=True))
            self.figures.append(list(svg.itertext()))

    def handle_data(self, data):
        self.texts.append(data)
        if self.lasttag in ("td", "th") and data.strip():
            self.rows[-1].append(data)


@pytest.fixture
def fine_tuned(tiny_run):
    return snn_jax.load(tiny_run).results


@pytest.fixture
def graded():
    return json.loads((RECORDS / "pretrained_graded_resnet20.json").read_text())


@pytest.mark.parametrize(("run", "final"), [("fine_tuned", "hybrid"), ("graded", "converted")])
def test_the_reports_figures_are_those_of_results_json(run, final, request):
    results = request.getfixturevalue(run)
    networks = [results[key] for key in ("ann", "converted", "hybrid") if key in results]
    ann, snn = results["ann"], results[final]
    counts = "energy_with_memory_pj", "neurobench_energy_pj"
    ratios = [f"{float(f'{snn[count] / ann[count]:.2g}'):g}" for count in counts]
    energies = [f"{joules(snn[count])} ({x}×)" for count, x in zip(counts, ratios, strict=True)]

    rows = Page(results).rows
    closing = rows[len(networks)]
    assert closing[1].startswith(f"{100 * snn['accuracy']:.2f}") and closing[-2:] == ratios
    assert summary.table(results).splitlines()[2 + len(networks)].split()[-2:] == ratios
    assert [*energies, joules(snn["energy_delay_pj_steps"]) + "·steps"] in [x[1:] for x in rows]
    assert [
        "effective multiply-accumulates",
        *(prefixed(x["effective_macs"]) for x in networks),
    ] in rows

    def bars(figure):
        return [bar.get_width() for bar in figure(results).axes[0].patches]

    assert bars(figures.energy) == [x["energy_with_memory_pj"] for x in networks]
    assert bars(figures.spikes_by_layer) == [
        n for x in networks[1:] for n in x["spikes_per_neuron"]
    ]
    operations = [x["effective_macs"] + x["effective_synaptic_operations"] for x in networks]
    assert bars(figures.operations) == operations + [x["effective_macs"] for x in networks]


def test_an_old_run_has_its_spikes_by_layer_and_no_ratio_of_energy(results):
    assert summary.rows(results)[1:] == [
        ["ANN", "90.00 ± 3.00", "-", "-", "-", "-"],
        ["converted, long T", "90.00 ± 3.00", "2500", "80", "-", "-"],
        ["converted", "50.00 ± 5.00", "4", "1.5", "-", "-"],
        ["fine-tuned", "80.00 ± 4.00", "4", "0.75", "-", "-"],
    ]
    results["hybrid"]["spikes_per_neuron"] = [0.5, 4.5]
    found = Page(results)
    assert ["Dense_0", "100", "300", "450", "1.88"] in found.rows
    assert ["all", "400", "600", "600"] in found.rows and ["snn.timesteps", "4"] in found.rows
    assert "Dense_0 spikes most: it fires 75%" in "".join(found.texts)


def test_an_snn_that_costs_more_is_said_to_with_its_break_even(fine_tuned):
    energies = fine_tuned["hybrid"]["energy_with_memory_pj_by_step"]
    for ann_energy, words in [
        (1.001 * energies[1], "break even at T=2"),
        (energies[0] / 2, "first step already costs more"),
        (2 * energies[-1], "less than its ANN: 0.5 times"),
    ]:
        fine_tuned["ann"]["energy_with_memory_pj"] = ann_energy
        assert words in summary.findings(fine_tuned)[0]


def test_a_few_validation_examples_name_no_cheapest_t(results):
    results |= {"paired": [], "cheapest": {"timesteps": 1, "validation_examples": 12}}
    assert "too few validation examples (12)" in summary.table(results)


@pytest.mark.commands
def test_seeds_of_a_table_share_a_row_although_their_scaling_differs(tmp_path):
    rows = (f"{i % 2 + i % 7 / 9:.2f},{i % 5 / 3:.2f},{i % 2}\n" for i in range(100))
    (tmp_path / "data.csv").write_text("a,b,label\n" + "".join(rows))
    config, means = snn_jax.load_config("table"), []
    config.data.path, config.ann.epochs = str(tmp_path / "data.csv"), 1
    config.finetune.epochs, config.conversion.scale = 0, 1.0
    for config.seed in 1, 2:
        results = snn_jax.train_and_evaluate(config, tmp_path / "runs" / f"seed{config.seed}")
        means.append(results["config"]["data"]["mean"])
    table = snn_jax.compare(tmp_path / "runs")
    assert means[0] != means[1] and table.fields == ()
    assert table.latex().splitlines()[4].startswith(r"seed1, \dots{} & 2 &")


def test_text_in_figures_can_be_read_on_a_phone(results):
    for draw in figures.training_curves, figures.spikes_by_layer, figures.energy:
        figure = draw(results)
        points = min(text.get_fontsize() for text in figure.findobj(Text) if text.get_text())
        assert points / 72 / figure.get_figwidth() * 374 > 8.5  # pixels, on a screen of 390


def test_users_text_stays_text(results):
    text = r"<b>$\x$ & 層</b>"
    results |= {"title": text, "warnings": [text], "config": {text: text}}
    results["layers"][0]["name"] = text
    found = Page(results)
    assert not found.tags & {"b", "script", "link"}
    assert found.texts.count(text) == 6
    assert any(text in figure for figure in found.figures)


@pytest.mark.filterwarnings("error")
def test_page_of_an_imported_ann_converted_to_one_silent_step(results):
    del results["hybrid"], results["converted_long"]
    results["ann"]["history"] = []
    results["converted"] = spiking(0.0, 1, [0.0, 0.0], 0.0)
    found = Page(results)
    assert len(found.figures) == 4
    assert not {"Training", "Warnings", "hybrid"} & set(found.texts)


def test_figures_say_so_when_their_stages_are_missing(results):
    del results["hybrid"], results["converted"], results["converted_long"]
    for draw in (figures.accuracy_by_step, figures.spikes_by_layer):
        assert draw(results).axes[0].texts[0].get_text().startswith("No spiking network was")
    assert len(figures.energy(results).axes) == 1


def test_accuracy_curves_start_at_step_one(results):
    (axes,) = figures.accuracy_by_step(results).axes
    curves = {line.get_label(): line.get_xydata().tolist() for line in axes.lines}
    assert curves["converted, T=4"] == [[1, 12.5], [2, 25], [3, 37.5], [4, 50]]
    assert axes.get_xscale() == "log"


def test_each_layer_shows_its_spikes_and_thresholds(results):
    results["hybrid"]["thresholds"] = [2.5, 0.5]
    axes = figures.spikes_by_layer(results).axes[0]
    assert [bar.get_width() for bar in axes.patches] == [1.0, 3.0, 0.5, 1.5]
    thresholds = [text.get_text() for text in axes.child_axes[0].get_yticklabels()]
    assert thresholds == ["v = 2.5", "v = 0.75 → 0.5"]


def test_the_long_run_does_not_flatten_the_other_bars(results):
    (axes,) = figures.operations(results).axes
    assert [text.get_text() for text in axes.texts] == ["10 k", "5 M (off scale)", "20 k", "10 k"]
    assert axes.get_xlim()[1] < 1e5
