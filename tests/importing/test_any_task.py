"""`pretrained_graded` on data with classes, with no labels, and with values to predict."""

import json
import shutil

import flax.linen as nn
import jax
import numpy as np
import pytest
from PIL import Image

import snn_jax
from snn_jax import InputError
from snn_jax.report import summary
from snn_jax.runs.cli import commands

pytestmark = pytest.mark.commands
RANDOM = np.random.default_rng(0)
X = RANDOM.standard_normal((120, 5), np.float32)


def trained(layers, x):
    model = nn.Sequential(layers)
    return model.bind(jax.jit(model.init)(jax.random.key(0), x[:1]))


def table_network(*last):
    return trained([snn_jax.models.flatten, nn.Dense(16), nn.gelu, *last], X)


def run(folder, module, preset="pretrained_graded", **arrays):
    config = snn_jax.load_config(preset)
    if arrays:
        np.savez(folder / "data.npz", **arrays)
    path = folder / ("data.npz" if arrays else "photos")
    config.data.update(path=str(path), values="real", mean=0.0, std=1.0)
    return snn_jax.train_and_evaluate(config, folder / "run", module=module)


def printed(capsys, command, *words):
    capsys.readouterr()
    getattr(commands, command)(list(map(str, words)))
    return capsys.readouterr().out


def relative_error(outputs, wanted):
    return np.linalg.norm(outputs - wanted) / np.linalg.norm(wanted)


def test_a_regression_is_judged_against_its_ann_and_its_targets(tmp_path, capsys):
    model = table_network(nn.Dense(2))
    ann = np.asarray(model(X))
    y = ann + 0.1 * RANDOM.standard_normal(ann.shape, np.float32)
    results = run(tmp_path, model, x_train=X[:80], y_train=y[:80], x_test=X[80:], y_test=y[80:])
    outputs = snn_jax.load(tmp_path / "run").predict(X[80:])
    stage = results["converted"]
    assert stage["relative_error"] == pytest.approx(relative_error(outputs, ann[80:]), rel=1e-3)
    assert stage["target_error"] == pytest.approx(relative_error(outputs, y[80:]), rel=1e-3)
    assert results["ann"]["target_error"] == pytest.approx(relative_error(ann[80:], y[80:]), 1e-3)
    assert stage["accuracy"] is None and "kl_divergence" not in stage
    assert stage["validation_error"] <= stage["tolerance"] == 0.02
    assert "from the targets (%)" in summary.table(results)
    assert "relative error (%)" in snn_jax.compare(tmp_path / "run").text()

    evaluated = json.loads(printed(capsys, "evaluate", tmp_path / "run", "--json"))
    assert evaluated["target_error"] == pytest.approx(stage["target_error"])
    assert "from the targets" in printed(
        capsys, "evaluate", tmp_path / "run", tmp_path / "data.npz"
    )

    # Without the module, and from the middle of the search.
    for finished in "snn", "test_converted":
        shutil.rmtree(tmp_path / "run" / finished)
    config = snn_jax.load_config("pretrained_graded")
    config.data.update(results["config"]["data"])
    assert snn_jax.train_and_evaluate(config, tmp_path / "run")["converted"] == stage


def test_a_flat_folder_gives_agreement_and_the_kl_divergence(tmp_path, capsys):
    images = RANDOM.integers(256, size=(24, 8, 8, 3), dtype=np.uint8)
    (tmp_path / "photos").mkdir()
    for number, image in enumerate(images):
        Image.fromarray(image).save(tmp_path / "photos" / f"{number}.png")
    model = trained([nn.Conv(4, (3, 3)), nn.silu, snn_jax.models.flatten, nn.Dense(3)], images)
    results = run(tmp_path, model)
    assert results["converted"]["agreement"] > 0.9
    assert 0 < results["converted"]["kl_divergence"] < 1e-3
    assert "agrees with the ANN (%)" in (tmp_path / "run" / "report.html").read_text().replace(
        "&#x27;", "'"
    )
    lines = printed(capsys, "classify", tmp_path / "run", tmp_path / "photos" / "0.png")
    assert lines.split("\t")[1] == str(np.argmax(model(images[:1] / np.float32(255))))


def test_a_map_keeps_its_shape_and_class_labels_beside_it_are_left_out(tmp_path, caplog):
    x = RANDOM.random((20, 6, 6, 2), np.float32)
    model = trained([nn.Conv(4, (3, 3)), nn.relu, nn.Conv(3, (3, 3))], x)
    assert "target_error" not in run(tmp_path, model, x=x, y=np.arange(20) % 2)["converted"]
    assert "the labels are not used" in caplog.text
    assert relative_error(snn_jax.load(tmp_path / "run").predict(x), model(x)) < 0.03


def test_a_rate_code_needs_no_labels_and_whole_numbers_may_be_targets(tmp_path):
    model = trained([snn_jax.models.flatten, nn.Dense(16), nn.relu, nn.Dense(1)], X)
    y = np.arange(len(X)) % 5
    results = run(tmp_path, model, "pretrained", x_train=X, y_train=y, x_test=X, y_test=y)
    assert results["ann"]["target_error"] == pytest.approx(relative_error(model(X)[:, 0], y), 1e-3)
    assert results["converted"]["relative_error"] < 0.2


@pytest.mark.parametrize("last", [(nn.sigmoid,), ()])
def test_one_output_serves_two_classes(tmp_path, last):
    y = np.asarray(table_network(nn.Dense(1))(X)[:, 0] > 0)
    results = run(tmp_path, table_network(nn.Dense(1), *last), x=X, y=y)
    assert results["ann"]["accuracy"] == 1
    assert results["converted"]["accuracy"] == results["converted"]["agreement"] > 0.9


def test_targets_of_another_shape_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"returns \(2,\) .* but \(5,\); .* leave them out"):
        run(tmp_path, table_network(nn.Dense(2)), x=X, y=X)
    assert not (tmp_path / "run").exists()
