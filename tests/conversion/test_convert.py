import jax
import numpy as np
import pytest

import snn_jax
from snn_jax.runs.run import check_weights, trained_ann
from snn_jax.stages.conversion.scales import fit_logit_scale, search_scale


@pytest.fixture(scope="module")
def trained(tiny_run):
    run = snn_jax.load(tiny_run)
    weights = check_weights(trained_ann(tiny_run), "best", run.network, tiny_run)
    return run.network, weights, run.simulation


def test_logit_scale_has_the_closed_form():
    # Logits of ±m that are right 9 times in 10 are best scaled to odds of 9 to 1.
    logits, labels = np.tile([0.001, -0.001], (10, 1)), np.array([0] * 9 + [1])
    log_scale, loss = fit_logit_scale(logits, labels)
    assert 0.002 * np.exp(log_scale) == pytest.approx(np.log(9), rel=1e-3)
    assert loss == pytest.approx(-0.9 * np.log(0.9) - 0.1 * np.log(0.1))


def test_search_crosses_a_noisy_plateau_at_chance():
    def loss(scale):
        return 2.3 + 0.05 * np.sin(40 * scale) if scale > 0.45 else 0.5 + abs(scale - 0.3)

    assert search_scale(loss, chance=2.3) == pytest.approx(0.3, abs=0.015)


def test_searched_scale_multiplies_each_v_and_beats_none(trained, tiny_dataset):
    network, _, simulation = trained
    snn, scale, unscaled = snn_jax.convert(*trained, tiny_dataset, examples=40)
    ratios = np.divide(snn.thresholds, unscaled.thresholds)
    np.testing.assert_allclose(ratios, [scale, scale**2], rtol=1e-6)
    scaled, plain = (
        snn_jax.evaluate(network, each, simulation, tiny_dataset.train) for each in (snn, unscaled)
    )
    assert scaled.accuracy > plain.accuracy


def test_the_last_percentile_is_the_largest_activation(trained, tiny_dataset):
    network, weights, _ = trained
    options = {"method": "percentile", "percentile": 100, "scale": 0.5, "per_channel": True}
    snn = snn_jax.convert(*trained, tiny_dataset, examples=20, **options).snn
    pixels = tiny_dataset.train.read(range(20)) / np.float32(255)
    layout = "NHWC", "HWIO", "NHWC"
    kernel = weights["Conv_0"]["kernel"]
    currents = jax.lax.conv_general_dilated(pixels, kernel, (1, 1), "SAME", None, None, layout)
    largest = np.array(currents.max((0, 1, 2)))
    expected = 0.5 * np.where(largest > 0, largest, largest.max())
    np.testing.assert_allclose(snn.thresholds[0], expected, rtol=1e-4)
    assert snn.thresholds[1].shape == network.layers[1].shape
