import re
import shutil

import pytest
from PIL import Image

from experiments import compare
from experiments.benchmark import case, ours, step
from experiments.studies import from_scratch, noisy_images, surrogates

pytestmark = pytest.mark.commands


@pytest.mark.parametrize(
    ("study", "first", "names"),
    [
        (surrogates, "stdb", ["stdb", "linear", "exponential"]),
        (from_scratch, "hybrid", ["hybrid", "from scratch"]),
    ],
    ids=["surrogates", "from_scratch"],
)
def test_a_study_ends_in_a_table_and_a_figure(study, first, names, tiny_file, tiny_run, tmp_path):
    shutil.copytree(tiny_run, tmp_path / "runs" / first)
    study.main([f"--config={tiny_file}", f"--workdir={tmp_path}"])
    rows = [line.split(" | ") for line in (tmp_path / "table.md").read_text().splitlines()[2:]]
    assert [row[0].removeprefix("| ") for row in rows] == names
    accuracies = [row[3 if study is surrogates else 4].strip(" |") for row in rows]
    assert min(map(float, accuracies)) > 70
    with Image.open(tmp_path / "figure.png") as figure:
        assert figure.width > 500


def test_the_comparison_draws_the_records_and_marks_what_is_published():
    (axes,) = compare.by_steps().axes
    lines = {line.get_label(): line.get_xydata().tolist() for line in axes.lines}
    assert lines["ours: VGG5"] == [[75, pytest.approx(88.44)]]
    assert lines["published: Rathi et al., VGG16"] == [[100, 91.13]]
    ratios = {line.get_label(): line.get_xdata()[0] for line in compare.by_energy().axes[0].lines}
    assert ratios["cifar10_t1, T=1"] == pytest.approx(1, abs=0.01) and "VGG5, T=75" not in ratios


def test_an_ann_still_classifies_easy_images_under_noise(tiny_run, capsys):
    noisy_images.main([str(tiny_run)])
    assert 70 < float(re.search(r"(\S+) ±", capsys.readouterr().out)[1]) <= 100


def test_one_step_of_a_config_reaches_every_layer(tiny_file, capsys):
    step.main([f"--config={tiny_file}"])
    loss, least = re.search(r"loss (\S+), .* (\S+)$", capsys.readouterr().out).groups()
    assert 0.5 < float(loss) < 3
    assert float(least) > 0


def test_the_benchmark_steps_a_network_that_fires_at_its_stated_rate(tmp_path):
    file = tmp_path / "network.npz"
    ours.prepare("cifar10_small", file)
    inference = case.Case("cifar10_small", "inference", batch=4, timesteps=100, repeats=1)
    (measured,) = case.measure(inference, ("ours", file))
    assert measured.rate == pytest.approx(ours.RATE, rel=0.25)
