import flax.linen as nn
import jax
import numpy as np
import pytest

import snn_jax
from snn_jax.models import VGG, Dense, flatten, running
from snn_jax.training import evaluation, loop, low_rank
from snn_jax.training.checkpoints import Checkpoints

NETWORK = snn_jax.Network(VGG(3, (4, "A"), (48, 32)), (14, 14, 1), 0.0, 1.0)
RECIPE = {"epochs": 8, "batch_size": 16, "optimizer": "muon", "learning_rate": 0.01}


def test_factors_compute_what_their_product_does(tiny_dataset):
    factors, images = low_rank.init(NETWORK, 6, seed=0), tiny_dataset.test.read(range(8))
    whole = low_rank.multiply_out(factors)
    assert [name for name in factors if "kernel" not in factors[name]] == ["Dense_0", "Dense_1"]
    assert jax.tree.map(np.shape, whole) == jax.tree.map(np.shape, NETWORK.init())
    assert whole["Dense_0"]["kernel"].var() == pytest.approx(2 / 196, rel=0.25)
    logits = [running.ann_logits(NETWORK, weights, images) for weights in (factors, whole)]
    np.testing.assert_allclose(*logits, atol=1e-5)


def test_a_matrix_of_another_layer_stays_whole():
    class Mixed(nn.Module):
        @nn.compact
        def __call__(self, x, activate):
            x = activate(nn.Dense(32, name="flax")(flatten(x)))
            return Dense(32, use_bias=True, name="ours")(x)

    weights = low_rank.init(snn_jax.Network(Mixed(), (14, 14, 1)), 4, seed=0)
    assert set(weights["flax"]) == {"kernel", "bias"}
    assert set(weights["ours"]) == {"left_factor", "right_factor", "bias"}


def test_low_rank_training_learns_resumes_and_stores_whole_kernels(
    tiny_dataset, tmp_path, monkeypatch
):
    def train(checkpoints=None):
        return snn_jax.train_ann(
            NETWORK, tiny_dataset, **RECIPE, dense_rank=6, checkpoints=checkpoints
        )[0]

    def interrupt(log, *arguments):
        if log.step > 30:
            raise KeyboardInterrupt
        add_validation(log, *arguments)

    unbroken, add_validation = train(), loop.Log.add_validation
    assert np.linalg.matrix_rank(unbroken["Dense_0"]["kernel"], rtol=1e-5) == 6
    assert evaluation.evaluate_ann(NETWORK, unbroken, tiny_dataset.test).accuracy > 0.85
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(loop.Log, "add_validation", interrupt)
        train(Checkpoints(tmp_path))
    resumed = train(Checkpoints(tmp_path))
    stored = Checkpoints(tmp_path).latest().get("best", NETWORK.init())
    for weights in resumed, stored:
        jax.tree.map(np.testing.assert_array_equal, weights, unbroken)


def test_label_smoothing_keeps_the_loss_above_the_targets_entropy(tiny_dataset):
    targets = np.array([0.8, 0.1, 0.1])
    entropy = -targets @ np.log(targets)
    _, log = snn_jax.train_ann(NETWORK, tiny_dataset, **RECIPE, label_smoothing=0.3)
    assert entropy < log.history[-1]["loss"] < entropy + 0.1
