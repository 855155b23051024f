"""Whole runs that start from a network trained elsewhere."""

import json
import shutil
import sys

import flax.linen as nn
import jax
import numpy as np
import pytest
from onnx_builder import Builder

import snn_jax
from snn_jax import InputError
from snn_jax.graph.ann import run_ann
from snn_jax.methods import batch_norm, qcfs
from snn_jax.report import summary
from snn_jax.runs import pipeline, preparation

pytestmark = pytest.mark.commands


@pytest.fixture(scope="module")
def onnx_file(tiny_run, tmp_path_factory):
    """The tiny run's network, channels first, with a max pool on spikes and three spare classes."""
    w, b = snn_jax.load(tiny_run).snn.weights, Builder(["n", 1, 14, 14])
    x = b("Relu", b("Conv", "x", w["Conv_0"]["kernel"].transpose(3, 2, 0, 1), pads=[1] * 4))
    x = b("Relu", b("Conv", x, np.eye(4)[..., None, None]))
    x = b("Transpose", b("MaxPool", x, kernel_shape=[2, 2], strides=[2, 2]), perm=[0, 2, 3, 1])
    x = b("Clip", b("MatMul", b("Flatten", x), 0.5 * w["Dense_0"]["kernel"]), 0.0, 6.0)
    folder = tmp_path_factory.mktemp("onnx")
    for name, spare in ("model", 0), ("wider", 3):
        kernel = np.pad(w["readout"]["kernel"], [(0, 0), (spare, 0)])
        b.save(b("Softmax", b("MatMul", x, kernel)), folder / f"{name}.onnx")
    return folder / "model.onnx"


@pytest.fixture
def config(tiny_config, onnx_file):
    config = snn_jax.load_config("pretrained")
    config.data.update(path=tiny_config.data.path, mean=0.0, std=1.0, augmentation="none")
    config.ann.checkpoint, config.snn.timesteps = str(onnx_file), 8
    config.ann.update(epochs=3, batch_size=16)
    return config


def refusal(config, folder, module=None):
    with pytest.raises(InputError) as error:
        snn_jax.train_and_evaluate(config, folder / "run", module)
    assert "\n" not in str(error.value) and not (folder / "run").exists()
    return str(error.value)


def arrays(tiny_config):
    with np.load(tiny_config.data.path) as file:
        return file["x_train"], np.unique(file["y_train"], return_inverse=True)[1]


def test_unsplit_images_of_another_size_and_some_of_the_classes(config, tiny_config, tmp_path):
    images, labels = arrays(tiny_config)
    colour = images.repeat(2, 1).repeat(2, 2).repeat(3, 3)
    np.savez(tmp_path / "some.npz", x=colour, y=labels + 3)
    config.data.path = str(tmp_path / "some.npz")
    config.ann.checkpoint = config.ann.checkpoint.replace("model.", "wider.")
    results = snn_jax.train_and_evaluate(config, tmp_path / "run")
    assert results["test_examples"] == 160 and results["ann"]["accuracy"] > 0.85
    assert results["converted"]["accuracy"] > results["ann"]["accuracy"] - 0.03
    assert (results["converted"]["neuron"], results["converted_binary"]["neuron"]) == (
        "signed",
        "binary",
    )
    for text in summary.table(results), (tmp_path / "run/report.html").read_text():
        assert "converted, signed" in text and "converted, binary" in text
    run = snn_jax.load(tmp_path / "run")
    assert np.mean(run.predict(colour).argmax(1) == labels + 3) > 0.85
    assert run.snn.thresholds[2].max() <= 6
    assert snn_jax.train_and_evaluate(config, tmp_path / "run") == results
    with pytest.raises(InputError, match="neuron=binary"):
        snn_jax.to_nir(run.network, run.snn, run.simulation)


def test_a_run_goes_on_without_its_source(config, onnx_file, tmp_path, monkeypatch):
    """With a new readout, batch norm and a qcfs; then it is the source of two more."""
    source = shutil.copy(onnx_file.with_name("wider.onnx"), tmp_path)
    config.ann.update(checkpoint=None, init=source, levels=4, learning_rate=0.02)
    config.snn.timesteps = 4
    config.finetune.update(epochs=1, batch_size=16, gradient="bptt")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            pipeline, "train_ann", lambda *_, **__: (_ for _ in ()).throw(KeyboardInterrupt)
        )
        snn_jax.train_and_evaluate(config, tmp_path / "run")
    shutil.copy(onnx_file, source)
    with pytest.raises(InputError, match="began from another trained network"):
        snn_jax.train_and_evaluate(config, tmp_path / "run")
    (tmp_path / "wider.onnx").unlink()
    for package in "onnx", "onnxruntime", "torch", "keras":
        monkeypatch.setitem(sys.modules, package, None)
    results = snn_jax.train_and_evaluate(config, tmp_path / "run")
    assert (
        results["ann"]["history"][0]["validation_accuracy"]
        < 0.5
        < 0.85
        < results["hybrid"]["accuracy"]
    )
    assert snn_jax.load(tmp_path / "run").network.classes == 3

    config.finetune.epochs, config.snn.neuron = 0, "binary"
    config.ann.update(init=None, checkpoint=str(tmp_path / "run"))
    assert (
        snn_jax.train_and_evaluate(config, tmp_path / "again")["ann"]["accuracy"]
        == results["ann"]["accuracy"]
    )
    config.ann.update(init=str(tmp_path / "run"), checkpoint=None, levels=1)
    config.snn.timesteps = 1
    one = snn_jax.train_and_evaluate(config, tmp_path / "one")
    assert one["converted"]["accuracy"] == one["ann"]["accuracy"] > 0.8 and not one["warnings"]


def test_a_trained_module_is_used_as_it_is(tiny_run, tiny_config, tmp_path):
    run = snn_jax.load(tiny_run)
    module = run.network.module.bind({"params": run.snn.weights})
    tiny_config.finetune.epochs = 0
    results = snn_jax.train_and_evaluate(tiny_config, tmp_path, module)
    assert results["ann"]["accuracy"] > 0.85 and results["ann"]["history"] == []
    assert snn_jax.train_and_evaluate(tiny_config, tmp_path) == results
    with pytest.raises(InputError, match="began from another trained network"):
        other = run.network.module.bind({"params": run.network.init()})
        snn_jax.train_and_evaluate(tiny_config, tmp_path, other)


def test_grey_pictures_for_a_module_that_takes_colour(config, tmp_path):
    model = nn.Sequential([nn.Conv(4, (3, 3)), nn.relu, lambda x: x.mean((1, 2)), nn.Dense(7)])
    module = model.bind(model.init(jax.random.key(0), np.zeros((1, 14, 14, 3))))
    config.ann.update(checkpoint=None, init="module")
    prepared = preparation.prepare(config, tmp_path, module)
    network, dataset, found = prepared.network, prepared.dataset, prepared.found
    assert dataset.test.read([0]).shape[1:] == network.image_shape == (14, 14, 3)
    assert (network.classes, found.weights["readout_1"]["kernel"].shape) == (3, (4, 3))


def test_training_on_with_batch_norm_starts_from_the_same_function(onnx_file, tiny_dataset):
    plain, weights = snn_jax.import_network(onnx_file, mean=0.0, std=1.0)
    network = snn_jax.Network(plain.module, plain.image_shape, 0.0, 1.0, batch_norm=True)
    train = tiny_dataset.train
    start = batch_norm.unfold(network, qcfs.completed(network, weights, train), train, 160)
    images = train.read(range(160))
    normalise = batch_norm.normaliser(network, start)
    logits = run_ann(network.graph, start, network.scale(images), after=normalise).logits
    np.testing.assert_allclose(logits, plain.apply(weights, images), atol=0.02)


def test_a_network_at_chance_stops_the_run(config, tiny_config, tmp_path):
    images, labels = arrays(tiny_config)
    np.savez(tmp_path / "shifted.npz", x=images, y=(labels + 1) % 3)
    config.data.path = str(tmp_path / "shifted.npz")
    message = refusal(config, tmp_path)
    assert all(words in message for words in ("at chance", "data.mean", "in this order"))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"checkpoint": None}, "--config.ann.checkpoint=model.onnx"),
        ({"levels": 4}, "give it as ann.init"),
        ({"init": "other.onnx"}, "unset one"),
        ({"init": "module", "checkpoint": None}, "give it as module="),
        ({"checkpoint": "{folder}/wider.onnx"}, "6 outputs and the data 3 classes"),
        ({"checkpoint": "{folder}/none.onnx"}, "does not exist"),
        ({"checkpoint": "{empty}"}, "holds no ONNX, Keras or model.safetensors"),
    ],
)
def test_settings_that_cannot_work(config, onnx_file, tmp_path, changes, words):
    places = {"folder": onnx_file.parent, "empty": tmp_path}
    config.ann.update(
        {k: v.format(**places) if isinstance(v, str) else v for k, v in changes.items()}
    )
    assert words in refusal(config, tmp_path)


def test_a_folder_gives_its_class_names_and_pixel_scaling(
    config, onnx_file, tiny_dataset, tmp_path
):
    (folder := tmp_path / "downloaded").mkdir()
    shutil.copy(onnx_file.with_name("wider.onnx"), folder / "model.onnx")
    names = dict(enumerate(["a", "b", "<c>", *tiny_dataset.class_names]))
    (folder / "config.json").write_text(json.dumps({"id2label": names}), "utf-8-sig")
    (folder / "preprocessor_config.json").write_text('{"image_mean": [0], "image_std": [1]}')
    config.data.update(mean=0.5, std=0.5)
    config.ann.checkpoint, config.snn.neuron = str(folder), "binary"
    assert snn_jax.train_and_evaluate(config, tmp_path / "run")["converted"]["accuracy"] > 0.85
    run, images = snn_jax.load(tmp_path / "run"), tiny_dataset.test.read(range(5))
    plain, weights = snn_jax.import_network(folder / "model.onnx", mean=0.0, std=1.0)
    ours = run.network.apply(run.snn.weights, images)
    np.testing.assert_allclose(ours, plain.apply(weights, images), atol=1e-4)
    assert run.class_names == tuple(names.values())


@pytest.mark.parametrize(
    ("preset", "field"),
    [("events", "checkpoint"), ("events", "init"), ("pretrained", "checkpoint")],
)
def test_a_network_of_frames_converts_on_recordings(tmp_path, preset, field):
    """It names the polarity that has more events."""
    b, random = Builder(["n", 2, 8, 8]), np.random.default_rng(0)
    x = b("Relu", b("Conv", "x", np.eye(2)[..., None, None]))
    b.save(b("MatMul", b("ReduceMean", x, [2, 3], keepdims=0), np.eye(2)), tmp_path / "net.onnx")
    for label in range(2):
        (folder := tmp_path / "data" / str(label)).mkdir(parents=True)
        for number in range(20):
            x, y, t = (random.integers(limit, size=200) for limit in (8, 8, 1000))
            p = np.where(random.random(200) < 0.8, label, 1 - label)
            np.savez(folder / f"{number}.npz", x=x, y=y, p=p, t=np.sort(t))
    config = snn_jax.load_config(preset)
    config.data.update(path=str(tmp_path / "data"), mean=0.0, std=1.0, image_size=None)
    config.ann.update({field: str(tmp_path / "net.onnx"), "epochs": 1})
    config.snn.encoding = "frames"
    config.finetune.epochs = 0
    results = snn_jax.train_and_evaluate(config, tmp_path / "run")
    assert results["ann"]["accuracy"] == results["converted"]["accuracy"] == 1
