"""Floats taken as they are: in images, signals and tables, from a file or as (x, y)."""

import dataclasses

import flax.linen as nn
import jax
import numpy as np
import pytest
import reference

import snn_jax
from snn_jax import InputError, Network, Simulation
from snn_jax.data import load_dataset
from snn_jax.models import Dense
from snn_jax.stages.labelled import as_split

RANDOM = np.random.default_rng(0)
LABELS = np.arange(150) % 3
# Features in different units, of which the smallest tells the class.
TABLE = np.c_[1e-3 * (LABELS + RANDOM.normal(0, 0.1, 150)), RANDOM.normal(500, 100, (150, 2))]
MEAN, STD = tuple(TABLE.mean(0)), tuple(TABLE.std(0))


class Perceptron(nn.Module):
    @nn.compact
    def __call__(self, x, activate):
        return Dense(3, use_bias=True)(activate(Dense(16, use_bias=True)(x)))


@pytest.mark.parametrize("shape", [(5,), (40, 3), (6, 6, 2)], ids=["table", "signal", "image"])
def test_values_arrive_unchanged(shape, tmp_path):
    x = RANDOM.normal(-7, 300, (30, *shape)).astype(np.float32)
    np.savez(tmp_path / "x.npz", x_train=x, y_train=LABELS[:30], x_test=x[:3], y_test=LABELS[:3])
    dataset = load_dataset(path=str(tmp_path / "x.npz"), values="real")
    read = dataset.test.read(np.argsort(dataset.test.labels))
    np.testing.assert_array_equal(read.reshape(3, *shape), x[:3], strict=True)
    for augmentation in "crop_flip", "imagenet":
        batch, _ = next(
            snn_jax.data.train_batches(dataset.train, 4, seed=0, augmentation=augmentation)
        )
        assert batch.dtype == np.float32 and batch.min() < -100


def test_pixels_look_alike_both_ways_and_gradients_reach_real_ones(tiny_run, tiny_file):
    run, path = snn_jax.load(tiny_run), str(tiny_file.with_name("images.npz"))
    pixels, real = (load_dataset(path=path, values=values).test for values in ("pixels", "real"))
    x = real.read(range(4))
    np.testing.assert_array_equal(x, pixels.read(range(4)) / np.float32(255))
    network = dataclasses.replace(run.network, values="real")
    as_real = snn_jax.evaluate(network, run.snn, run.simulation, real)
    reference.assert_close(
        as_real, snn_jax.evaluate(run.network, run.snn, run.simulation, pixels), 1e-3
    )
    with pytest.raises(InputError, match="give load_dataset and Network the same"):
        snn_jax.evaluate(network, run.snn, run.simulation, pixels)

    def saliency(logits_of):
        return jax.jit(jax.grad(lambda x: logits_of(x)[:, 0].sum()))(x).ravel()

    ann = saliency(lambda x: network.apply(run.snn.weights, x))
    for encoding in "poisson", "direct":
        how = network, run.snn, Simulation(25, encoding)
        spiking = saliency(lambda x, how=how: snn_jax.simulate(*how, x).logits)
        assert np.corrcoef(ann, spiking)[0, 1] > 0.5


@pytest.mark.commands
def test_a_table_goes_through_the_stage_functions_as_arrays(tmp_path):
    network, data = Network(Perceptron(), (3,), MEAN, STD, values="real"), (TABLE, LABELS)
    weights, _ = snn_jax.train_ann(network, data, epochs=40, batch_size=24, learning_rate=0.03)
    assert np.mean(network.apply(weights, TABLE).argmax(1) == LABELS) > 0.97
    with pytest.raises(InputError, match=r"multiply data\.std by"):
        snn_jax.convert(network, weights, Simulation(8), data)
    simulation = Simulation(8, "direct", 0.5)
    snn = snn_jax.convert(network, weights, simulation, data, method="percentile", scale=1.0).snn
    snn, _ = snn_jax.finetune(network, snn, simulation, data, epochs=1, batch_size=24)
    snn_jax.save(tmp_path, network, snn, simulation, data)
    assert np.mean(snn_jax.load(tmp_path).predict(TABLE).argmax(1) == LABELS) > 0.95


@pytest.mark.commands
def test_an_imported_network_gets_the_values_that_it_was_trained_on(tmp_path):
    """It tells three lengths apart, which stretching to 0-1 makes all look short."""
    x = (np.array([1.0, 4.0, 7.0])[LABELS, None] + RANDOM.normal(0, 0.2, (150, 2)))[:45, None]
    model = nn.Sequential([snn_jax.models.flatten, nn.Dense(2), nn.relu, nn.Dense(3)])
    hidden = {"kernel": np.eye(2, dtype="f4"), "bias": np.zeros(2, "f4")}
    readout = {
        "kernel": np.array([[0, 1, 2], [0, 0, 0]], "f4"),
        "bias": -np.array([0, 2.5, 8], "f4"),
    }
    model = model.bind({"params": {"layers_1": hidden, "layers_3": readout}})
    x[0], x[2] = 0, 8
    np.savez(
        tmp_path / "x.npz", x_train=x[:30], y_train=LABELS[:30], x_test=x[30:], y_test=LABELS[30:45]
    )
    config = snn_jax.load_config("pretrained")
    config.data.update(path=str(tmp_path / "x.npz"), mean=0.0, std=1.0)
    config.snn.update(timesteps=16, neuron="binary")
    with pytest.raises(InputError, match=r"from 0 to 8, .* Set data\.values=real"):
        snn_jax.train_and_evaluate(config, tmp_path / "real", model)
    config.data.values = "real"
    results = snn_jax.train_and_evaluate(config, tmp_path / "real", model)
    assert results["ann"]["accuracy"] == results["converted"]["accuracy"] == 1

    np.savez(
        tmp_path / "x.npz",
        x_train=x[:30] + 1e-5,
        y_train=LABELS[:30],
        x_test=x[30:],
        y_test=LABELS[30:45],
    )
    with pytest.raises(InputError, match="a run on other data"):
        snn_jax.train_and_evaluate(config, tmp_path / "real", model)


@pytest.mark.parametrize("outputs, targets", [(1, TABLE[:, :1]), (1, LABELS[:, None]), (3, TABLE)])
def test_real_targets_never_become_classes(outputs, targets):
    module = snn_jax.models.VGG(classes=outputs, features=(), hidden=(4,))
    network = Network(module, (1, 3, 1), MEAN, STD, values="real")
    split = as_split(network, (TABLE, targets))
    assert split.target_kind == "values"
    np.testing.assert_array_equal(split.targets, np.float32(targets))


@pytest.mark.parametrize("preset", ["quickstart", "events", "sequences", "table", "pretrained"])
def test_a_general_preset_augments_nothing(preset):
    assert snn_jax.load_config(preset).data.augmentation == "none"
    assert snn_jax.default_config().data.augmentation == "none"


@pytest.mark.commands
def test_a_run_on_counts_scales_them_without_rounding_and_resumes(tmp_path):
    x = np.uint8(RANDOM.integers(0, 5, (150, 4, 4)))
    x[np.arange(150), LABELS, 0] = 16
    np.savez(tmp_path / "x.npz", x=x, y=LABELS)
    config = snn_jax.load_config("quickstart")
    config.data.update(path=str(tmp_path / "x.npz"), mean=0.5, std=0.5)
    config.model.update(features=(), hidden=(32,))
    config.ann.epochs, config.finetune.epochs, config.conversion.scale = 60, 0, 0.8
    config.snn.update(encoding="poisson", timesteps=32)
    results = snn_jax.train_and_evaluate(config, tmp_path / "run")
    run = snn_jax.load(tmp_path / "run")
    assert (run.network.values, run.network.mean, run.network.std) == ("real", 8, 8)
    assert results["converted"]["accuracy"] > 0.9
    np.testing.assert_array_equal(run.predict(x), run.predict(x.astype(float)))
    assert snn_jax.train_and_evaluate(config, tmp_path / "run") == results
    config.data.std = 0.6
    with pytest.raises(InputError, match="another config"):
        snn_jax.train_and_evaluate(config, tmp_path / "run")
    config.data.std, config.ann.checkpoint = 0.5, str(tmp_path / "run")
    assert snn_jax.train_and_evaluate(config, tmp_path / "other")["ann"] == results["ann"]
