"""Files that Keras 2 wrote, against the outputs that it gave."""

import json
import shutil
from pathlib import Path

import h5py
import jax
import numpy as np
import pytest

from snn_jax.interop.importing import keras_models, sources

SAVED = Path(__file__).parents[1] / "fixtures/keras_2"


@pytest.mark.parametrize(
    "name", ["dropped_options.h5", "frozen_base.h5", "operators.h5", "nested.keras"]
)
def test_it_gives_the_outputs_of_keras_2(name):
    model = keras_models._loaded(SAVED / name, keras_models.inspect_file(SAVED / name))
    with np.load(SAVED / "outputs.npz") as arrays:
        assert np.ptp(arrays[name], axis=0).min() > 1e-2
        np.testing.assert_allclose(jax.jit(model)(arrays["pixels"]), arrays[name], atol=1e-4)


def rewritten(path, change, **attributes):
    with h5py.File(path, "a") as file:
        config = json.loads(file.attrs["model_config"])
        change(config)
        file.attrs.update(model_config=json.dumps(config), **attributes)
    return path


@pytest.mark.parametrize("backend", ["tensorflow", "theano"])
def test_a_sequential_of_keras_2_0(same_logits, tmp_path, backend):
    import keras

    layers = keras.layers.Conv2D(4, 3, activation="relu"), keras.layers.Flatten()
    model = keras.Sequential([keras.Input((8, 8, 1)), *layers, keras.layers.Dense(3)])
    model.save(path := tmp_path / "old.h5")

    def as_list_without_input(config):
        config["config"] = config["config"]["layers"][1:]
        config["config"][0]["config"]["batch_input_shape"] = [None, 8, 8, 1]

    rewritten(path, as_list_without_input, keras_version=np.bytes_("2.0.4"), backend=backend)
    if backend == "theano":
        layers[0].kernel.assign(layers[0].kernel.numpy()[::-1, ::-1])
    same_logits(path, jax.jit(model), (8, 8, 1))
    assert ("flipped" in str(sources.open_path(path, (0, 1)).assumed)) == (backend == "theano")


def test_an_operator_that_is_not_read_is_named(refusal, tmp_path):
    def to_another(config):
        layers = config["config"]["layers"]
        next(x for x in layers if x["name"] == "tf.concat")["config"]["function"] = "io.read_file"

    message = refusal(rewritten(Path(shutil.copy(SAVED / "operators.h5", tmp_path)), to_another))
    assert "is not read, in tf.concat" in message and "tf2onnx" in message
