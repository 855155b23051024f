"""Nothing is resumed or shared unless all of the data is the same."""

import shutil

import flax.linen as nn
import jax
import numpy as np
import pytest
from PIL import Image

import snn_jax
from snn_jax import InputError
from snn_jax.runs import pipeline, preparation
from snn_jax.runs.run import trained_ann
from snn_jax.runtime.checkpoints import Checkpoints

GRID = {"snn.timesteps": [6]}


class BeganToTrainError(Exception):
    pass


@pytest.fixture
def stop_at_training(monkeypatch):
    def stop(*_, **__):
        raise BeganToTrainError

    monkeypatch.setattr(pipeline, "train_ann", stop)


@pytest.fixture
def config(tiny_config, tiny_run, tmp_path):
    """The tiny run's, on a copy of its data. The run itself is the one row of a sweep."""
    tiny_config.data.path = shutil.copy(tiny_config.data.path, tmp_path / "data.npz")
    tiny_config.data.split_seed = tiny_config.seed
    record = shutil.copytree(tiny_run, tmp_path / "runs" / "snn.timesteps=6") / "run.json"
    record.write_text(record.read_text().replace('"split_seed": null', '"split_seed": 0'))
    (tmp_path / "runs" / "sweep.json").write_text("{}")
    return tiny_config


def change_one_entry(path, key, seed):
    arrays, random = dict(np.load(path)), np.random.default_rng(seed)
    place = tuple(random.integers(arrays[key].shape))
    if key.startswith("x"):
        arrays[key][place] ^= 1
    else:
        arrays[key][place] = random.choice(np.setdiff1d(arrays[key], arrays[key][place]))
    np.savez(path, **arrays)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("key", ["x_train", "y_train", "x_test", "y_test"])
def test_any_one_changed_value_or_label_is_other_data(
    key, seed, config, tmp_path, stop_at_training
):
    sweep = tmp_path / "runs"
    change_one_entry(config.data.path, key, seed)
    with pytest.raises(InputError, match="other data"):
        snn_jax.train_and_evaluate(config, sweep / "snn.timesteps=6")
    with pytest.raises(InputError, match="other data"):
        snn_jax.sweep(config, GRID, sweep)
    with pytest.raises(InputError, match="other data"):
        snn_jax.sweep(config, {"snn.timesteps": [5, 6]}, sweep, index=0)
    table = snn_jax.sweep(config, {"snn.timesteps": [5]}, sweep)
    assert table.failed == {"snn.timesteps=5": "BeganToTrainError"}


def test_the_same_data_shares_an_ann_in_a_sweep_and_nowhere_else(
    config, tmp_path, monkeypatch, stop_at_training
):
    sweep, prepared, prepare = tmp_path / "runs", [], preparation.prepare
    config.finetune.epochs = 0
    with pytest.raises(BeganToTrainError):
        snn_jax.train_and_evaluate(config, sweep / "beside")
    monkeypatch.setattr(preparation, "prepare", lambda *x: prepared.append(1) or prepare(*x))
    (results,) = snn_jax.sweep(config, {"finetune.epochs": [0]}, sweep).runs.values()
    assert results["ann"] == snn_jax.load(sweep / "snn.timesteps=6").results["ann"]
    assert len(prepared) == 1


@pytest.mark.commands
def test_a_run_is_refused_once_the_ann_that_it_took_is_another(config, tmp_path):
    source = tmp_path / "runs" / "snn.timesteps=6"
    config.ann.checkpoint, config.finetune.epochs = source, 0
    results = snn_jax.train_and_evaluate(config, tmp_path / "taker")
    saved = trained_ann(source)
    Checkpoints(source / "ann").save({k: -x for k, x in saved.arrays.items()}, saved.notes)
    with pytest.raises(InputError, match="began from another trained network"):
        snn_jax.train_and_evaluate(config, tmp_path / "taker")
    shutil.rmtree(source)
    assert snn_jax.train_and_evaluate(config, tmp_path / "taker") == results


def test_grey_files_are_the_same_data_when_a_colour_network_resumes(tmp_path, stop_at_training):
    for number, image in enumerate(
        np.random.default_rng(0).integers(256, size=(20, 6, 6), dtype="u1")
    ):
        (folder := tmp_path / "images" / "ab"[number % 2]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(folder / f"{number}.png")
    model = nn.Sequential([nn.Conv(2, (3, 3)), nn.relu, lambda x: x.mean((1, 2)), nn.Dense(2)])
    module = model.bind(model.init(jax.random.key(0), np.zeros((1, 6, 6, 3))))
    config = snn_jax.load_config("pretrained")
    config.data.path, config.ann.init = tmp_path / "images", "module"
    for given in module, None, module:
        with pytest.raises(BeganToTrainError):
            snn_jax.train_and_evaluate(config, tmp_path / "run", given)
