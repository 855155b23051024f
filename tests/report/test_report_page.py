import base64
import subprocess
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
from matplotlib.text import Text

from snn_jax.report import figures, page, summary
from snn_jax.report.findings import findings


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
    """What a browser would find: tags, texts, and the texts inside each figure."""

    def __init__(self, results):
        super().__init__()
        self.tags, self.texts, self.figures = set(), [], []
        self.feed(page.render(results))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        if tag == "img":
            data = dict(attrs)["src"].removeprefix("data:image/svg+xml;base64,")
            svg = ElementTree.fromstring(base64.b64decode(data, validate=True))
            self.figures.append(list(svg.itertext()))

    def handle_data(self, data):
        self.texts.append(data)


def test_table_has_sampling_errors_and_spikes_weighted_by_layer_size(results):
    assert summary.table(results).splitlines() == [
        "vgg on digits",
        "network             accuracy (%)      T   spikes per neuron   energy / effective ANN's"
        "   / dense ANN's",
        "-" * 102,
        "ANN                 90.00 ± 3.00      -                   -"
        + "-".rjust(27)
        + "1".rjust(16),
        "converted, long T   90.00 ± 3.00   2500                  80"
        + "-".rjust(27)
        + "97.8".rjust(16),
        "converted           50.00 ± 5.00      4                 1.5"
        + "-".rjust(27)
        + "0.391".rjust(16),
        "fine-tuned          80.00 ± 4.00      4                0.75"
        + "-".rjust(27)
        + "0.196".rjust(16),
        "± is one standard error on 100 test images.",
    ]


def test_page_states_the_costs_and_their_constants(results):
    found = Page(results)
    assert len(found.figures) == 5
    # The hybrid's energy, with its share of the ANN's, and times T.
    assert {"9 nJ (0.196×)", "36 nJ·steps", "snn.timesteps"} <= set(found.texts)
    for fact in ("0.9 pJ", "4.6 pJ", "Horowitz", "fires 0.5× as many spikes"):
        assert fact in "".join(found.texts)


def test_a_table_gives_each_layers_neurons_total_spikes_and_threshold(results):
    cells = " ".join(" ".join(Page(results).texts).split())
    assert "Conv_0 300 300 150 2.5 Dense_0 100 300 150 1.88 all 400 600 300" in cells


def test_a_few_validation_images_name_no_cheapest_t(results):
    results["ann"]["effective_energy_pj"] = results["hybrid"]["effective_energy_pj"] = 1.0
    results |= {"paired": [], "cheapest": {"timesteps": 1, "validation_examples": 12}}
    assert findings(results) == [
        "The run has too few validation images (12) to find the cheapest T."
    ]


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
        assert draw(results).axes[0].texts[0].get_text() == "No spiking network was evaluated."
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


def test_matplotlib_is_not_imported_until_a_figure_is_drawn():
    code = "import sys, snn_jax.report.page; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
