import json
import shutil
from pathlib import Path

import filelock
import jax
import numpy as np
import pytest

import snn_jax
from snn_jax import InputError
from snn_jax.report import summary
from snn_jax.runs import folders, measuring, preparation
from snn_jax.stages.training import steps


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}


@pytest.fixture
def copy(tiny_run, tmp_path):
    return shutil.copytree(tiny_run, tmp_path / "runs" / "tiny")


@pytest.fixture
def no_ann_training(monkeypatch):
    monkeypatch.setattr(steps, "ann_step", lambda *_: None)


def test_a_run_learns_and_writes_its_results(tiny_run):
    results = json.loads((tiny_run / "results.json").read_text())
    assert min(results[stage]["accuracy"] for stage in ("ann", "converted", "hybrid")) > 0.8
    hybrid = results["hybrid"]
    assert hybrid["timesteps"] == len(hybrid["accuracy_by_step"]) == 6
    assert len(hybrid["spikes_per_neuron"]) == 2
    assert hybrid["seconds_per_step"] > 0
    assert hybrid["thresholds"] == results["converted"]["thresholds"]
    assert b"validation_accuracy" in next((tiny_run / "finetune").glob("events*")).read_bytes()
    assert (
        "<svg" in (tiny_run / "report.html").read_text()
        or "<img" in (tiny_run / "report.html").read_text()
    )


def test_a_moved_run_predicts_its_own_accuracy(copy, tiny_dataset):
    run, test = snn_jax.load(copy), tiny_dataset.test
    accuracy = np.mean(run.predict(test.read(range(len(test)))).argmax(1) == test.labels)
    assert accuracy == run.results["hybrid"]["accuracy"]
    assert run.class_names == tiny_dataset.class_names


@pytest.mark.commands
def test_a_folder_of_format_1_resumes(tiny_config, stored_run, no_ann_training):
    folder, tiny_config.data.augmentation = stored_run("format_1"), "crop_flip"
    stored = json.loads((folder / "results.json").read_text())
    shutil.rmtree(max((folder / "finetune").glob("[0-9]*")))
    assert (
        snn_jax.train_and_evaluate(tiny_config, folder)["hybrid"]["history"]
        == stored["hybrid"]["history"]
    )


def test_a_finished_run_repeats_no_stage_even_if_its_data_moved(
    copy, tiny_config, tmp_path, monkeypatch, no_ann_training
):
    monkeypatch.setattr(steps, "finetune_step", lambda *_: None)
    stored, before = json.loads((copy / "results.json").read_text()), contents(copy / "conversion")
    tiny_config.data.path = shutil.copy(tiny_config.data.path, tmp_path)
    assert snn_jax.train_and_evaluate(tiny_config, copy)["hybrid"] == stored["hybrid"]
    assert contents(copy / "conversion") == before


@pytest.mark.commands
def test_another_t_gets_a_new_folder_and_takes_the_ann_that_it_names(
    copy, tiny_config, monkeypatch, no_ann_training
):
    monkeypatch.chdir(copy.parents[1])
    assert folders.default_workdir("tiny", tiny_config) == Path("runs/tiny")
    tiny_config.snn.timesteps, tiny_config.finetune.epochs = 3, 0
    tiny_config.conversion.long_timesteps, tiny_config.ann.checkpoint = 60, copy
    folder = folders.default_workdir("tiny", tiny_config)
    results = snn_jax.train_and_evaluate(tiny_config, folder)
    assert folder == Path("runs/tiny-2")
    assert results["ann"] == snn_jax.load(copy).results["ann"]
    assert "hybrid" not in results
    assert results["converted_long"]["accuracy"] >= results["ann"]["accuracy"] - 0.06
    assert snn_jax.load(folder).simulation.timesteps == 3


@pytest.mark.commands
def test_few_step_options_learn_thresholds_and_leaks(
    tiny_run, tiny_config, tmp_path, no_ann_training
):
    tiny_config.ann.checkpoint = tiny_run
    tiny_config.snn.update(timesteps=2, encoding="direct", initial_potential=0.5, leak=0.9)
    tiny_config.conversion.update(method="percentile", per_channel=True, scale=1.5)
    tiny_config.finetune.update(learn_thresholds=True, learn_leaks=True, distillation=0.5)
    tiny_config.finetune.update(surrogate="linear", window=1, spike_penalty=0.1)
    results = snn_jax.train_and_evaluate(tiny_config, tmp_path)
    snn = snn_jax.load(tmp_path).snn
    assert results["hybrid"]["accuracy"] > results["converted"]["accuracy"]
    assert results["hybrid"]["thresholds"] != results["converted"]["thresholds"]
    assert all(0 <= leak <= 1 and leak != np.float32(0.9) for leak in snn.leaks)
    assert jax.tree.map(np.shape, snn.thresholds) == ((4,), (16,))
    assert results["hybrid"]["macs"] > 0


@pytest.mark.parametrize(("stored", "given"), [("binary", "fused"), ("fused", "binary")])
def test_a_run_goes_on_with_the_same_neuron_by_its_other_name(stored, given, copy, tiny_config):
    record = json.loads((copy / "run.json").read_text())
    record["config"]["snn"]["neuron"], tiny_config.snn.neuron = stored, given
    (copy / "run.json").write_text(json.dumps(record))
    assert preparation.prepare(tiny_config, copy, None).config.snn.neuron == given
    tiny_config.snn.neuron = "signed"
    assert "snn.neuron" in refusal(tiny_config, copy)


def test_a_run_keeps_the_prices_and_the_data_path_of_its_latest_start(copy, tiny_config, tmp_path):
    tiny_config.data.path = shutil.copy(tiny_config.data.path, str(tmp_path / "moved.npz"))
    tiny_config.prices.byte = 0.5
    results = snn_jax.train_and_evaluate(tiny_config, copy)
    run = snn_jax.load(copy)
    assert run.config.data.path == tiny_config.data.path
    measured = measuring.measure(copy, run, measuring.test_split(copy, run, None))
    energy = "energy_with_memory_pj"
    assert measured[energy] == pytest.approx(results["hybrid"][energy])


def refusal(config, folder):
    before = contents(folder)
    with pytest.raises(InputError) as caught:
        snn_jax.train_and_evaluate(config, folder)
    assert contents(folder) == before
    return str(caught.value)


def test_a_folder_that_is_not_this_runs_is_left_alone(copy, tiny_config, tmp_path):
    with filelock.FileLock(copy / ".lock"):
        assert "in use" in refusal(tiny_config, copy)
    assert "other files (runs)" in refusal(tiny_config, tmp_path)
    arrays = dict(np.load(tiny_config.data.path))
    np.savez(tmp_path / "other.npz", **{**arrays, "x_train": arrays["x_train"] // 2})
    tiny_config.data.path = tmp_path / "other.npz"
    assert "other data" in refusal(tiny_config, copy)
    tiny_config.snn.timesteps = 7
    assert "snn.timesteps is 6 there and 7 here" in refusal(tiny_config, copy)
    assert f"ann.checkpoint={copy}" in refusal(tiny_config, copy)


@pytest.mark.parametrize(
    ("section", "changes", "expected"),
    [
        ("model", {"features": (4, "A", "A", "A", "A")}, "too small for its window"),
        ("model", {"hidden": (17,)}, "Dense_0.kernel is (196, 16) there and (196, 17) here"),
        ("data", {"mean": 0.1}, "data.mean is 0.0 there and 0.1 here"),
        ("ann", {"checkpoint": "nowhere.pth"}, "nowhere.pth does not exist"),
    ],
)
def test_misfits_are_refused_before_a_folder_is_made(
    tiny_run, tiny_config, tmp_path, section, changes, expected
):
    tiny_config.ann.checkpoint = tiny_run
    tiny_config[section].update(changes)
    assert expected in refusal(tiny_config, tmp_path / "new")
    assert not (tmp_path / "new").exists()


def test_input_that_spikes_cannot_carry_is_refused(tiny_config, tmp_path):
    tiny_config.data.std = 0.3
    assert "Poisson input cannot" in refusal(tiny_config, tmp_path / "new")


def test_load_says_why_it_cannot(copy, tmp_path):
    with pytest.raises(InputError, match="not a run folder"):
        snn_jax.load(tmp_path)
    shutil.rmtree(copy / "snn")
    with pytest.raises(InputError, match="no finished network"):
        snn_jax.load(copy)
    record = json.loads((copy / "run.json").read_text())
    (copy / "run.json").write_text(json.dumps({**record, "format": 99}))
    with pytest.raises(InputError, match="later release"):
        snn_jax.load(copy)


@pytest.mark.commands
def test_an_ann_from_other_training_images_carries_a_warning(
    tiny_run, tiny_config, tmp_path, no_ann_training
):
    arrays = np.load(tiny_config.data.path)
    grown = {key: np.concatenate([arrays[f"{key}_train"], arrays[f"{key}_test"]]) for key in "xy"}
    np.savez(tmp_path / "grown.npz", **grown)
    tiny_config.data.path, tiny_config.ann.checkpoint = tmp_path / "grown.npz", tiny_run
    tiny_config.finetune.epochs = 0
    for _start in "first", "resumed":
        (warning,) = snn_jax.train_and_evaluate(tiny_config, tmp_path / "run")["warnings"]
        assert "accuracies are too high" in warning
        assert "accuracies are too high" in (tmp_path / "run" / "report.html").read_text()


@pytest.mark.commands
def test_a_network_at_chance_is_said_to_be(tiny_config, tmp_path):
    tiny_config.ann.update(learning_rate=30.0, epochs=2)
    tiny_config.seed, tiny_config.finetune.epochs = 1, 0
    of_ann, of_snn = snn_jax.train_and_evaluate(tiny_config, tmp_path)["warnings"]
    assert "The ANN is at chance" in of_ann and "The final network is at chance" in of_snn


@pytest.mark.commands
def test_a_conversion_that_silences_the_network_is_named(tiny_run, tiny_config, tmp_path):
    tiny_config.ann.checkpoint, tiny_config.finetune.epochs = tiny_run, 0
    tiny_config.conversion.scale = 1000.0
    loss, chance = snn_jax.train_and_evaluate(tiny_config, tmp_path)["warnings"]
    assert "Conversion lowers" in loss and "The final network is at chance" in chance


def test_learned_thresholds_under_the_rate_gradient_are_for_begun_runs_alone(
    copy, tiny_config, tiny_dataset, tmp_path
):
    pair = {"learn_thresholds": True, "gradient": "rate"}
    run = snn_jax.load(copy)
    with pytest.raises(InputError, match="drift"):
        how = run.network, run.snn, run.simulation, tiny_dataset
        snn_jax.finetune(*how, epochs=1, rule=snn_jax.Rule(**pair))
    tiny_config.finetune.update(pair)
    assert "drift" in refusal(tiny_config, tmp_path / "new")
    record = json.loads((copy / "run.json").read_text())
    record["config"]["finetune"].update(pair)
    (copy / "run.json").write_text(json.dumps(record))
    assert snn_jax.train_and_evaluate(tiny_config, copy)["hybrid"]["gradient"] == "rate"


@pytest.mark.commands
def test_collapsed_finetuning_stops_and_is_not_called_fine_tuned(tiny_run, tiny_config, tmp_path):
    tiny_config.ann.checkpoint = tiny_run
    tiny_config.finetune.update(learning_rate=30.0, epochs=20)
    results = snn_jax.train_and_evaluate(tiny_config, tmp_path)
    assert results["hybrid"]["accuracy"] == results["converted"]["accuracy"]
    assert results["hybrid"]["collapsed"] and results["hybrid"]["history"][-1]["epoch"] < 10
    assert "never beat the converted network" in results["warnings"][0]
    assert "converted (kept)" in summary.table(results)
    assert "fine-tuned" not in summary.table(results)
