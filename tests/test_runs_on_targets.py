"""Whole runs on values, on targets by step, and on sequences that differ in length."""

import json

import numpy as np
import pytest

import snn_jax
from snn_jax.report import summary
from snn_jax.runs import cli

pytestmark = pytest.mark.commands


@pytest.fixture
def random():
    return np.random.default_rng(0)


def run_on(folder, preset, arrays, **finetune):
    np.savez(folder / "data.npz", **arrays)
    config = snn_jax.load_config(preset)
    config.data.path, config.model.hidden = str(folder / "data.npz"), (32,)
    config.data.augmentation = "none"
    config.finetune.update(**finetune)
    results = snn_jax.train_and_evaluate(config, folder / "run")
    return results, snn_jax.load(folder / "run")


def r2(answers, y):
    return 1 - np.nansum((answers - y) ** 2) / np.nansum((y - np.nanmean(y)) ** 2)


def test_a_table_of_values_is_learned_in_its_own_units(random, tmp_path, capsys):
    x = random.normal(size=(500, 3)).astype(np.float32)
    y = 1000 + 50 * x[:, 0] - 20 * x[:, 1]
    arrays = {"x_train": x[:400], "y_train": y[:400], "x_test": x[400:], "y_test": y[400:]}
    results, run = run_on(tmp_path, "table", arrays)

    assert results["ann"]["r2"] > 0.98 and results["hybrid"]["r2"] > 0.95
    assert r2(run.predict(x[400:])[:, 0], y[400:]) == pytest.approx(results["hybrid"]["r2"], 1e-4)
    assert "R²" in summary.table(results)
    fit = snn_jax.evaluate(run.network, run.snn, run.simulation, (x[400:], y[400:]))
    assert fit.r2 == pytest.approx(results["hybrid"]["r2"], 1e-4)
    cli.main(["evaluate", str(tmp_path / "run"), "--json"])
    assert json.loads(capsys.readouterr().out)["r2"] == pytest.approx(fit.r2, 1e-4)


def test_values_by_step_follow_a_closed_form_on_a_stream(random, tmp_path, capsys):
    """The target is y[t] = Σ 0.8^k·x[t − k], and the padding holds rubbish."""
    x, lengths = random.integers(0, 2, (240, 24, 1)), random.integers(8, 25, 240)
    y = np.array([np.convolve(row, 0.8 ** np.arange(24))[:24] for row in x[..., 0]])[..., None]
    is_padding = (np.arange(24) >= lengths[:, None])[..., None]
    everything = {"x": np.where(is_padding, 99, x), "y": y, "lengths": lengths}
    arrays = {f"{key}_train": rows[:200] for key, rows in everything.items()}
    arrays |= {f"{key}_test": rows[200:] for key, rows in everything.items()}
    results, run = run_on(tmp_path, "sequences", arrays, epochs=60, learning_rate=3e-2)

    assert results["hybrid"]["r2"] > 0.95 and results["gru"]["r2"] > 0.95
    assert results["from_scratch"] and "ann" not in results
    assert results["gru"]["parameters"] == pytest.approx(results["hybrid"]["parameters"], rel=0.1)
    assert "Answers by step" in (tmp_path / "run" / "report.html").read_text()
    answers = run.predict([row[:n] for row, n in zip(x[200:], lengths[200:], strict=True)])
    wanted = np.where(is_padding, np.nan, y)[200:, : answers.shape[1]]
    assert np.array_equal(np.isnan(answers), np.isnan(wanted))
    assert r2(answers, wanted) == pytest.approx(results["hybrid"]["r2"], 1e-4)

    state = snn_jax.init_state(run.network, run.snn, run.simulation, 1)
    for t in range(lengths[200]):
        state, answer = snn_jax.step(run.network, run.snn, run.simulation, state, x[200:201, t])
        np.testing.assert_allclose(answer[0], answers[0, t], atol=1e-4)
    cli.main(["evaluate", str(tmp_path / "run"), str(tmp_path / "data.npz")])
    assert f"{results['hybrid']['r2']:.3f}" in capsys.readouterr().out


def test_a_sequences_value_is_learned_beside_the_ann_on_all_frames(random, tmp_path):
    """The value is the last frame less the first, of which the mean frame tells nothing."""
    x = random.normal(size=(400, 4, 1))
    results, _ = run_on(tmp_path, "sequences", {"x": x, "y": x[:, -1, 0] - x[:, 0, 0]}, epochs=60)
    assert results["ann"]["r2"] < 0.1 and results["ann_on_all_frames"]["r2"] > 0.9
    assert results["hybrid"]["r2"] > 0.5 and "gru" not in results


def test_the_ecg_preset_counts_steps_with_no_class_both_ways(random, tmp_path):
    """The class is the channel of the latest event, and there is none before the first."""
    x = np.eye(8, 2)[random.integers(0, 8, (160, 30))]
    x[:, :5] = 0
    latest = np.maximum.accumulate(x.any(2) * np.arange(30), axis=1)
    y = np.where(latest > 0, np.take_along_axis(x.argmax(2), latest, 1), -1)
    arrays = {"x_train": x[:130], "y_train": y[:130], "x_test": x[130:], "y_test": y[130:]}
    results, run = run_on(tmp_path, "ecg", arrays, epochs=20)

    answers, known = run.predict(x[130:]).argmax(2), y[130:] >= 0
    hybrid = results["hybrid"]
    assert hybrid["accuracy"] == pytest.approx((answers == y[130:])[known].mean())
    assert hybrid["accuracy_on_all_steps"] == pytest.approx((answers == y[130:].clip(0)).mean())
    assert hybrid["accuracy"] > 0.85 and results["gru"]["accuracy_on_all_steps"] > 0.85
    assert f"{100 * hybrid['accuracy']:.2f}" in snn_jax.compare(tmp_path / "run").text()
    assert snn_jax.train_and_evaluate(run.config, tmp_path / "run")["hybrid"] == hybrid


def test_values_train_function_by_function_on_images(random, tmp_path):
    x = random.integers(0, 256, (200, 4, 4, 1), np.uint8)
    y = x[:, :2].mean((1, 2, 3))
    module = snn_jax.models.VGG(classes=1, features=(), hidden=(32,), dense_dropout=0.0)
    network = snn_jax.Network(module, (4, 4, 1), target_mean=(128.0,), target_std=(26.0,))
    simulation = snn_jax.Simulation(16, "direct", initial_potential=0.5)
    weights, log = snn_jax.train_ann(network, (x, y), epochs=150, learning_rate=1e-2)
    snn = snn_jax.convert(network, weights, simulation, (x, y), method="percentile").snn
    snn, _ = snn_jax.finetune(network, snn, simulation, (x, y), epochs=1, distillation=0.5)

    assert log.history[-1]["validation_r2"] > 0.9
    assert r2(network.apply(weights, x)[:, 0], y) > 0.9
    snn_jax.save(tmp_path / "saved", network, snn, simulation, (x, y))
    assert r2(snn_jax.load(tmp_path / "saved").predict(x)[:, 0], y) > 0.9
    metadata = snn_jax.to_nir(network, snn, simulation).metadata
    assert (metadata["target_mean"], metadata["target_std"]) == (128, 26)
