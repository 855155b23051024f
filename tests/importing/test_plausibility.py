"""Whether an imported ANN gets the input that it was trained on."""

import numpy as np
import pytest
from onnx_builder import Builder

import snn_jax
from snn_jax.runs import preparation


@pytest.fixture
def config(tmp_path):
    """A network that names the largest of three features, or class 0 if none is above 2."""
    b = Builder(["n", 3])
    x = b("Relu", b("Gemm", "x", np.eye(3), np.full(3, -2.0)))
    b.save(b("Gemm", x, np.eye(3), np.array([0.01, 0, 0])), tmp_path / "model.onnx")
    config = snn_jax.load_config("pretrained")
    config.ann.checkpoint = str(tmp_path / "model.onnx")
    config.data.update(path=str(tmp_path / "data"), mean=0.0, std=1.0, augmentation="none")
    (tmp_path / "data").mkdir()
    return config


def prepare(config, tmp_path, x, labels):
    for split in "train", "test":
        np.save(tmp_path / f"data/x_{split}.npy", np.float32(x))
        np.save(tmp_path / f"data/y_{split}.npy", labels)
    return preparation.prepare(config, tmp_path / "run", None)


def test_a_good_network_is_not_at_chance_where_one_class_is_most_of_the_data(config, tmp_path):
    config.data.values, labels = "real", np.repeat(range(3), [200, 20, 20])
    x = 3 * np.eye(3)[labels]
    x[:60] = x[-1]  # It gets 75% right, and always naming the first class would get 83%.
    assert prepare(config, tmp_path, x, labels).found
    with pytest.raises(snn_jax.InputError, match=r"at chance.*33\.3% on the mean class"):
        prepare(config, tmp_path, x / 3, labels)
