import jax
import numpy as np
import pytest

import snn_jax
from snn_jax.methods import dense_as_conv
from snn_jax.models import VGG
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.stages import evaluation
from snn_jax.stages.training import loop

NETWORK = snn_jax.Network(VGG(3, (4, "A"), (64, 32)), (14, 14, 1), 0.0, 1.0)
RECIPE = {"epochs": 8, "batch_size": 16, "optimizer": "muon", "learning_rate": 0.01}


@pytest.mark.parametrize(
    ("features", "hidden", "shape"),
    [
        ((4, "A"), (64, 32), (14, 14, 1)),
        ((4, "A", 5, "A"), (24, 12), (9, 21, 3)),
        ((), (50, 18, 9), (10, 10, 1)),
        ((4, "A"), (), (8, 8, 1)),
    ],
)
@pytest.mark.commands
def test_written_out_convolutions_compute_the_same(features, hidden, shape):
    network = snn_jax.Network(VGG(3, features, hidden), shape)
    twin = dense_as_conv.twin(network)
    tied = twin.init()
    whole = dense_as_conv.write_out(twin, tied)
    assert jax.tree.map(np.shape, whole) == jax.tree.map(np.shape, network.init())
    images = np.random.default_rng(0).integers(256, size=(4, *shape), dtype=np.uint8)
    expected = twin.apply(tied, images)
    np.testing.assert_allclose(network.apply(whole, images), expected, atol=1e-5)


@pytest.mark.commands
def test_dense_as_conv_learns_resumes_and_stores_matrices(tiny_dataset, tmp_path, monkeypatch):
    def train(checkpoints=None):
        return snn_jax.train_ann(
            NETWORK, tiny_dataset, **RECIPE, dense_as_conv=True, checkpoints=checkpoints
        )[0]

    def interrupt(log, *arguments):
        if log.step > 30:
            raise KeyboardInterrupt
        add_validation(log, *arguments)

    unbroken, add_validation = train(), loop.Log.add_validation
    assert len(np.unique(unbroken["Dense_0"]["kernel"])) == 3 * 3 * 4 * 4 + 1
    assert evaluation.evaluate_ann(NETWORK, unbroken, tiny_dataset.test).accuracy > 0.85
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(loop.Log, "add_validation", interrupt)
        train(Checkpoints(tmp_path))
    resumed = train(Checkpoints(tmp_path))
    stored = Checkpoints(tmp_path).latest().get("best", NETWORK.init())
    for weights in resumed, stored:
        jax.tree.map(np.testing.assert_array_equal, weights, unbroken)


@pytest.mark.parametrize(
    ("model", "message"),
    [({"hidden": (20,)}, "multiple of 16"), ({"name": "resnet8"}, "only to a VGG")],
)
def test_dense_as_conv_is_refused_before_any_work(tiny_config, tmp_path, model, message):
    tiny_config.ann.dense_as_conv = True
    tiny_config.model.update(model)
    with pytest.raises(snn_jax.InputError, match=message):
        snn_jax.train_and_evaluate(tiny_config, tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.commands
def test_label_smoothing_keeps_the_loss_above_the_targets_entropy(tiny_dataset):
    targets = np.array([0.8, 0.1, 0.1])
    entropy = -targets @ np.log(targets)
    _, log = snn_jax.train_ann(NETWORK, tiny_dataset, **RECIPE, label_smoothing=0.3)
    assert entropy < log.history[-1]["loss"] < entropy + 0.1
