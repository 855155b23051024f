import json
import os
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest


@pytest.fixture(scope="module")
def keras():
    import keras

    keras.utils.set_random_seed(0)
    return keras


def random_model(keras, seed):
    random, signal = np.random.default_rng(seed), seed % 3 == 2

    def pick(*values):
        return values[random.integers(len(values))]

    def layer(name, *arguments, **options):
        return getattr(keras.layers, name + ("1D" if signal else "2D"))(*arguments, **options)

    image = keras.Input((40, 3) if signal else (14, 15, 3))
    x = layer("ZeroPadding", 1)(keras.layers.Rescaling(0.5, 0.1)(image))
    for _ in range(2):
        how = {"padding": pick("same", "valid"), **pick({"strides": 2}, {"dilation_rate": 2}, {})}
        x = layer(pick("Conv", "SeparableConv"), 6, pick(2, 3), **how)(x)
        pool = layer(pick("MaxPooling", "AveragePooling"), 2, 1, padding="same")
        after = [keras.layers.BatchNormalization(), keras.layers.ReLU(pick(None, 6, 2)), pool]
        for i in random.permutation(3):
            x = after[i](x)
        branch = layer("DepthwiseConv", 3, padding="same", activation="relu")(x)
        x = pick(keras.layers.Add, keras.layers.Concatenate)()([x, branch])
    x = pick(keras.layers.Flatten(), layer("GlobalAveragePooling"))(x)
    logits = keras.layers.Dense(4)(keras.layers.Dropout(0.5)(x))
    model = keras.Model(image, keras.layers.Softmax()(logits))
    model.set_weights(
        [w + 0.3 * random.random(w.shape) * (w.ndim == 1) for w in model.get_weights()]
    )
    reference = keras.Model(image, logits)
    return (
        model,
        lambda x: reference.predict(x[:, 0] if signal else x, verbose=0),
        (1, 40, 3) if signal else (14, 15, 3),
    )


@pytest.mark.parametrize("seed", [0, 2, 5])
def test_random_networks_as_models_and_files(keras, same_logits, tmp_path, seed):
    model, reference, shape = random_model(keras, seed)
    if suffix := [None, "keras", "h5"][seed // 2]:
        model.save(path := tmp_path / f"model.{suffix}")
    same_logits(path if suffix else model, reference, shape)


def small(keras, *middle):
    ends = keras.Input((8, 8, 3)), keras.layers.Conv2D(4, 3, activation="relu")
    return keras.Sequential([*ends, *middle, keras.layers.Flatten(), keras.layers.Dense(3)])


def test_a_depthwise_layer_as_keras_2_saved_it(keras, same_logits, tmp_path):
    model = small(keras, keras.layers.DepthwiseConv2D(3, activation="relu6"))
    model.save(path := tmp_path / "model.h5")
    with h5py.File(path, "a") as file:
        config = file.attrs["model_config"]
        file.attrs["model_config"] = config.replace(
            '"depth_multiplier"', '"groups": 1, "depth_multiplier"'
        )
    same_logits(path, lambda x: model.predict(x, verbose=0), (8, 8, 3))


def test_another_backend_is_left_as_it_is():
    code = """
import keras, numpy as np, snn_jax
from snn_jax.graph.ann import run_ann
model = keras.Sequential([keras.Input((4, 4)), keras.layers.Flatten(),
                          keras.layers.Dense(9, "relu"), keras.layers.Dense(3)])
network, weights = snn_jax.import_network(model, (4, 4, 1))
x = np.random.default_rng(0).standard_normal((2, 4, 4, 1), np.float32)
logits = run_ann(network.graph, weights, x).logits
np.testing.assert_allclose(logits, model.predict(x[..., 0]), atol=1e-5)
assert keras.backend.backend() == "torch"
"""
    subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"KERAS_BACKEND": "torch"}, check=True
    )


def test_offenders_are_named(keras, refusal):
    layers = keras.layers.LeakyReLU(name="leaky"), keras.layers.Dense(2, "tanh", name="squash")
    message = refusal(small(keras, *layers))
    assert all(words in message for words in ("leaky", "squash", "pretrained_graded"))


@pytest.mark.parametrize("suffix", ["keras", "h5"])
def test_no_code_runs_from_a_file(keras, refusal, tmp_path, suffix):
    marker = str(tmp_path / "ran")
    code = keras.layers.Lambda(lambda x, at=marker: (open(at, "w").close(), x)[1], name="mine")
    small(keras, code).save(path := tmp_path / f"model.{suffix}")
    os.remove(marker)
    assert "mine" in refusal(path) and "no code is run" in refusal(path)
    assert not os.path.exists(marker)


def test_files_that_cannot_be_used(keras, refusal, tmp_path):
    model = small(keras)
    model.save_weights(weights := tmp_path / "only.weights.h5")
    assert "weights but no network" in refusal(weights)
    model.save(path := tmp_path / "model.h5")
    with h5py.File(path, "a") as file:
        file["model_weights/more"] = h5py.ExternalLink(str(weights), "/")
    assert "from other files" in refusal(path)
    model.save(path := tmp_path / "model.keras")
    with (
        zipfile.ZipFile(path) as whole,
        zipfile.ZipFile(edited := tmp_path / "b.keras", "w") as new,
    ):
        config = json.loads(whole.read("config.json"))
        config["config"]["layers"][1]["module"] = "somebodys_package"
        new.writestr("config.json", json.dumps(config))
        new.writestr("model.weights.h5", whole.read("model.weights.h5"))
    assert "no code is run" in refusal(edited)
    path.write_bytes(path.read_bytes()[:500])
    assert "is damaged" in refusal(path)


def test_the_folder_that_keras_uploads_to_hugging_face(keras, same_logits, tmp_path):
    model = small(keras)
    model.save(tmp_path / "hub", zipped=False)
    same_logits(tmp_path / "hub", lambda x: model.predict(x, verbose=0), (8, 8, 3))


def test_signals_saved_as_leads_by_length(keras, same_logits, refusal):
    layers = keras.layers.Conv1D(4, 3, activation="relu"), keras.layers.Flatten()
    model = keras.Sequential([keras.Input((64, 8)), *layers, keras.layers.Dense(2)])
    same_logits(model, lambda x: model.predict(x[..., 0].swapaxes(1, 2), verbose=0), (8, 64, 1))
    assert "does not run on images of 8×70×1" in refusal(model, (8, 70, 1))


def test_two_outputs_keep_their_order(keras, same_logits):
    image = keras.Input((8, 8, 3))
    hidden = keras.layers.Dense(4, "relu")(image)
    model = keras.Model(image, [hidden, keras.layers.Dense(2)(hidden)])
    same_logits(model, lambda x: model.predict(x, verbose=0), (8, 8, 3))
