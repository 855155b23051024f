import jax
import jax.numpy as jnp
import numpy as np
import pytest

import snn_jax
from snn_jax import SNN, Network, Simulation, balance_thresholds, normalise_weights
from snn_jax.graph import capacity
from snn_jax.models import VGG, ResNet
from snn_jax.runtime.probes import example_keys
from snn_jax.simulation import inputs
from snn_jax.stages.conversion import balancing

CHAIN = Network(VGG(5, (4, "A", 6, 6, "A"), (12,)), (8, 8, 3))
RESNET = Network(ResNet(5, (1, 1), (4, 6)), (8, 8, 3))
IMAGES = np.random.default_rng(0).integers(0, 256, (5, 8, 8, 3), np.uint8)
KEYS = jax.random.wrap_key_data(example_keys(IMAGES, 0))


@pytest.mark.commands
def test_matches_one_simulation_per_layer_across_shortcuts_blocks_and_batches(monkeypatch):
    settling = 20
    weights, simulation = RESNET.init(), Simulation(29, settling=settling)
    x = inputs.encode(RESNET, simulation, IMAGES, KEYS)(jnp.arange(29)).reshape(-1, 8, 8, 3)

    @jax.jit
    def maxima():
        found = []

        def activate(currents, dropout=0.0):
            heard = currents.reshape(29, -1).at[: settling * len(found) // 7].set(0)
            found.append(heard.max())
            spikes = snn_jax.lif(heard, found[-1], leak=0.99)
            return spikes.reshape(currents.shape) * found[-1]

        RESNET.module.apply({"params": weights}, x, activate)
        return jnp.array(found)

    monkeypatch.setattr(capacity, "examples_at_once", lambda *_, **__: 2)
    found = balance_thresholds(RESNET, weights, simulation, IMAGES, leak=0.99)
    np.testing.assert_allclose(np.cumprod(found), maxima(), rtol=1e-4)


def test_layers_past_the_stem_get_threshold_one():
    found = balance_thresholds(RESNET, RESNET.init(), Simulation(5), IMAGES, layers=3)
    assert (found[:3] != 1).all()
    assert found[3:].tolist() == [1.0] * 4


def test_names_a_silent_layer_and_limits_its_memory(caplog, monkeypatch):
    weights = CHAIN.init()
    weights["Dense_0"] = {"kernel": -jnp.abs(weights["Dense_0"]["kernel"])}
    monkeypatch.setattr(balancing, "MAX_RECORDED_BYTES", 2 * 4 * 8 * 8 * 4)
    assert np.prod(balance_thresholds(CHAIN, weights, Simulation(5), IMAGES)) == pytest.approx(1)
    assert "Dense_0 gets no positive current" in caplog.text
    assert "Balancing on 2 images" in caplog.text


def test_weight_normalisation_gives_the_same_spikes_and_logits():
    simulation, thresholds = Simulation(30), tuple(jnp.float32([2.3, 1.1, 0.7, 0.4]))
    balanced = SNN(CHAIN.init(), thresholds, (jnp.float32(0.98),) * 4, jnp.float32(0.5))
    normalised = normalise_weights(CHAIN, balanced)
    simulate = jax.jit(lambda snn: snn_jax.simulate(CHAIN, snn, simulation, IMAGES, KEYS))
    before, after = simulate(balanced), simulate(normalised)
    assert np.array(normalised.thresholds).tolist() == [1.0] * 4
    for old, new in zip(before.spike_counts, after.spike_counts, strict=True):
        assert old.any()
        np.testing.assert_array_equal(old, new)
    np.testing.assert_allclose(before.logits_by_step, after.logits_by_step, atol=1e-5)


def test_weight_normalisation_refuses_shortcuts():
    ones = (jnp.ones(()),) * 7
    with pytest.raises(ValueError, match="chain"):
        normalise_weights(RESNET, SNN(RESNET.init(), ones, ones, jnp.zeros(())))
