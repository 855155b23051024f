"""What comes with a model: its classes, its colours, its identity, and what had to be guessed."""

import dataclasses
import json
import logging

import flax.linen as nn
import numpy as np
import pytest
from onnx_builder import Builder

import snn_jax
from snn_jax import InputError
from snn_jax.data.class_names import match_classes
from snn_jax.interop.importing import functions, sources
from snn_jax.runs import datasets, imports, preparation

CIFAR = ("airplane", "automobile", "bird", "cat")


@pytest.mark.parametrize(
    ("classes", "names", "outputs", "assumed"),
    [
        (("cat", "bird"), CIFAR, (3, 2), ""),
        (("Air-Plane", "CAT"), ("cat", "air plane", "c", "d"), (1, 0), ""),
        (("tench",), ("a", "tench, Tinca tinca", "c", "d"), (1,), ""),
        (("3", "1"), CIFAR, (3, 1), ""),
        (("0", "1"), ("1", "0", "c", "d"), (1, 0), ""),
        (("airplane", "bird", "car", "cat"), CIFAR, (0, 2, 1, 3), "'car' is taken to be the net"),
        (("n01", "n02", "n03", "n04"), CIFAR, (0, 1, 2, 3), "in the order 'n01', 'n02'"),
        (tuple("abcd"), (), (0, 1, 2, 3), "in the order 'a'"),
    ],
)
def test_classes_are_matched_with_outputs(classes, names, outputs, assumed):
    match = match_classes(classes, names, 4)
    assert match.outputs == outputs and assumed in match.assumed
    assert bool(assumed) == bool(match.assumed)


def test_classes_that_cannot_be_matched():
    assert match_classes(("a", "b"), CIFAR, 4) is None
    with pytest.raises(InputError, match=r"'car' \(nearest: 'cat'\), 'plane' \(nearest: 'airp"):
        match_classes(("bird", "car", "cat", "plane"), CIFAR, 4)
    with pytest.raises(InputError, match="no class of its own for 'crane'"):
        match_classes(("cat", "crane"), ("crane", "cat", "crane"), 3)


def brightest_colour(path, **options):
    """A network whose outputs are the means of its three channels."""
    b = Builder(["n", 3, 6, 6])
    x = b("Relu", b("Conv", "x", np.eye(3)[..., None, None], np.ones(3)))
    return b.save(b("MatMul", b("ReduceMean", x, [2, 3], keepdims=0), np.eye(3)), path, **options)


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "hub").mkdir()
    brightest_colour(folder / "model.onnx")
    (folder / "config.json").write_text(json.dumps({"id2label": dict(enumerate(COLOURS))}))
    return folder


COLOURS = ("red", "green", "blue")
PURE = np.broadcast_to(255 * np.eye(3, dtype="u1")[:, None, None], (3, 6, 6, 3))


@pytest.fixture
def config(folder, tmp_path):
    config = snn_jax.load_config("pretrained")
    labels = np.tile(["red", "lime", "blue"], 40)
    np.savez(tmp_path / "data.npz", x=np.tile(PURE, (40, 1, 1, 1)), y=labels)
    config.data.path, config.ann.checkpoint = str(tmp_path / "data.npz"), str(folder)
    return config


def test_import_network_keeps_a_folders_names(folder):
    assert snn_jax.import_network(folder)[0].class_names == COLOURS


@pytest.mark.commands
def test_a_renamed_class_is_matched_and_the_guess_is_printed_and_stored(config, tmp_path, caplog):
    with caplog.at_level(logging.INFO, "snn_jax"):
        results = snn_jax.train_and_evaluate(config, tmp_path / "run")
    assert results["ann"]["accuracy"] == 1
    record = json.loads((tmp_path / "run/run.json").read_text())
    assert record["class_names"] == ["red", "lime", "blue"]
    scaling, renamed = record["origin"]["assumed"]
    assert "data.mean=0.5" in scaling and "'lime' is taken to be the network's 'green'" in renamed
    assert scaling in caplog.text and renamed in caplog.text
    assert snn_jax.train_and_evaluate(config, tmp_path / "run") == results
    (tmp_path / "hub/preprocessor_config.json").write_text('{"do_normalize": false}')
    with pytest.raises(InputError, match=r"preprocessor_config\.json has changed"):
        snn_jax.train_and_evaluate(config, tmp_path / "run")


def test_weights_in_a_file_of_any_name_are_part_of_a_runs_identity(config, tmp_path):
    apart = {"save_as_external_data": True, "location": "weights.bin", "size_threshold": 30}
    config.ann.checkpoint = str(path := brightest_colour(tmp_path / "apart.onnx", **apart))
    source = sources.open_path(path, (0.5, 0.5))
    dataset = snn_jax.data.load_dataset(path=config.data.path)
    record = {"origin": imports.take(source, config, dataset, path).origin}
    imports.check_unchanged(tmp_path, record, imports.origin_now(path, record))
    weights = tmp_path / "weights.bin"
    weights.write_bytes(weights.read_bytes()[::-1])
    with pytest.raises(InputError, match=r"weights\.bin has changed"):
        imports.check_unchanged(tmp_path, record, imports.origin_now(path, record))
    del record["origin"]["files"]  # as an older run has it
    imports.check_unchanged(tmp_path, record, imports.origin_now(path, record))


@pytest.mark.parametrize("convolution_first", [True, False])
def test_a_network_trained_on_bgr_takes_rgb(tmp_path, convolution_first):
    path = brightest_colour(tmp_path / "model.onnx")
    if not convolution_first:
        b = Builder(["n", 3, 6, 6])
        x = b("MatMul", b("ReduceMean", "x", [2, 3], keepdims=0), np.eye(3))
        b.save(b("MatMul", b("Relu", x), np.eye(3)), path)
    network, weights = snn_jax.import_network(path, channel_order="bgr")
    assert network.apply(weights, PURE).argmax(1).tolist() == [2, 1, 0]
    assert ("rev" in [node.kind for node in network.graph.nodes]) != convolution_first


def test_a_folder_that_asks_for_bgr_and_unscaled_pixels(folder):
    card = {"do_flip_channel_order": True, "do_normalize": False, "do_rescale": False}
    (folder / "preprocessor_config.json").write_text(json.dumps(card))
    for order in "rgb", "bgr":
        network, weights = snn_jax.import_network(folder, channel_order=order)
        np.testing.assert_allclose(network.apply(weights, PURE), 255 * np.eye(3)[::-1] + 1, 1e-4)


def test_guesses_about_the_layout_are_stated():
    def assumed(image, declared):
        return "".join(functions.layouts("model", image, True, declared)[0].assumed(image))

    assert "filled in the order C, H, W" in assumed((4, 4, 3), (48,))
    assert "two axes are swapped" in assumed((8, 64, 1), (None, 8))
    assert assumed((8, 64, 1), (8, 64)) == assumed((1, 9, 1), (9,)) == ""


POINTER = "version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n"


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("model.onnx", POINTER, "git lfs pull"),
        ("model.safetensors", POINTER, "git lfs pull"),
        ("model.h5", "<!DOCTYPE html>", "web page"),
        ("network.nir", "", "NIR is only written, not read"),
        ("table.CSV", "a,b", "data.path"),
        ("data.npz", "", "data.path"),
    ],
)
def test_what_is_no_network_is_called_what_it_is(refusal, tmp_path, name, text, words):
    (tmp_path / name).write_text(text)
    assert words in refusal(tmp_path / name)
    if name.startswith("model"):
        assert words in refusal(tmp_path)


class Dropping(nn.Module):
    train: bool

    @nn.compact
    def __call__(self, x):
        x = nn.Dropout(0.5, deterministic=not self.train)(nn.relu(x[:, 0, 0]))
        return x @ np.ones((3, 2), "f4")


def test_a_network_that_fails_is_refused_with_the_cause(refusal):
    assert "PRNG" in refusal(Dropping(train=True).bind({}))
    assert snn_jax.import_network(Dropping(train=False).bind({}), (8, 8, 3))[0].classes == 2
    assert "traced array" in refusal(nn.Sequential([lambda x: x if x.sum() > 0 else -x]).bind({}))


@pytest.mark.commands
def test_a_run_cuts_pictures_as_its_folder_asks_unless_the_config_says_otherwise(config, tmp_path):
    card = {"size": 8, "crop_size": 6, "do_center_crop": True, "resample": 3}
    (tmp_path / "hub/preprocessor_config.json").write_text(json.dumps(card))

    def cut():
        record = preparation.prepare(config, tmp_path / "run", None).record
        again = datasets.dataset(config, record).preprocessing  # as a resumed run loads it
        assert dataclasses.asdict(again) == record["preprocessing"]
        return again.crop_fraction, again.interpolation, again.resize

    assert cut() == (0.75, "bicubic", "squash")
    config.data.update(crop_fraction=0.5, resize="crop")
    assert cut() == (0.5, "bicubic", "crop")


@pytest.mark.commands
def test_a_network_for_bgr_is_refused_with_advice_that_works(config, tmp_path):
    colours = np.tile([0, 1, 1, 1, 2], 40)
    np.savez(config.data.path, x=PURE[colours], y=2 - colours)
    with pytest.raises(InputError, match=r"at chance.*set ann\.channel_order=bgr"):
        preparation.prepare(config, tmp_path / "run", None)
    config.ann.channel_order = "bgr"
    assert not preparation.prepare(config, tmp_path / "run", None).record["warnings"]


def test_the_stage_functions_match_an_imported_networks_names(folder, config):
    network, weights = snn_jax.import_network(folder)
    for names in ["Red", "green", "BLUE"], [0, 1, 2]:
        np.savez(config.data.path, x=np.tile(PURE, (40, 1, 1, 1)), y=np.tile(names, 40))
        dataset = snn_jax.data.load_dataset(path=config.data.path)
        assert snn_jax.evaluate_ann(network, weights, dataset.test).accuracy == 1
