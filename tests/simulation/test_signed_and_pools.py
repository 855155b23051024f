"""Signed neurons and max pools on spikes, against loops in NumPy."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import snn_jax
from snn_jax import SNN, Cell, Network, Rule, Simulation
from snn_jax.core.surrogates import STDB
from snn_jax.data import Split
from snn_jax.methods import max_pooling, percentiles
from snn_jax.methods.neurons.signed import Signed
from snn_jax.models import VGG, Conv, Dense, MaxPool, flatten
from snn_jax.stages.evaluation import measure_snn
from snn_jax.stages.measures.costs import costs

IMAGES = np.random.default_rng(0).integers(256, size=(6, 4, 4, 1), dtype=np.uint8)


def signed_loop(currents, threshold):
    potential, net, spikes = np.zeros(currents.shape[1:]), 0, []
    for current in currents:
        potential += current
        spikes.append((potential > threshold) * 1 - ((potential < 0) & (net > 0)))
        potential, net = potential - threshold * spikes[-1], net + spikes[-1]
    return np.array(spikes)


def test_signed_neurons_take_spikes_back_across_blocks():
    currents = np.random.default_rng(0).integers(-6, 8, (12, 50)) / 4
    expected, found, cell = signed_loop(currents[:11], 1.0), [], Cell(jnp.ones(()), jnp.ones(()))
    state = Signed().at_rest(cell, (1, 50))
    for block in currents[:6], currents[6:11]:
        state, spikes, _ = Signed().integrate(cell, state, jnp.array(block)[:, None], STDB)
        found.append(spikes)
    np.testing.assert_array_equal(np.concatenate(found)[:, 0], expected)
    np.testing.assert_array_equal(state.spike_count[0], abs(expected).sum(0))
    np.testing.assert_array_equal(state.neuron.net_count[0], expected.sum(0))
    assert expected.min() == -1 and expected.cumsum(0).min() == 0


def test_a_pool_emits_spikes_that_count_up_to_the_largest_count():
    spikes = (np.random.default_rng(0).random((14, 2, 4, 4, 3)) < 0.4).astype(np.float32)
    state, outputs = max_pooling.Pool(jnp.zeros((2, 4, 4, 3)), jnp.zeros((2, 2, 2, 3))), []
    for block in np.split(spikes, 2):
        state, y = max_pooling.max_pool(state, jnp.array(block), lambda x: MaxPool().apply({}, x))
        outputs += list(y)
    largest = spikes.cumsum(0).reshape(14, 2, 2, 2, 2, 2, 3).max((3, 5))
    np.testing.assert_array_equal(np.cumsum(outputs, 0), largest)
    np.testing.assert_array_equal(state.spike_count, largest[-1])
    assert set(np.unique(outputs)) == {0, 1}


class Pooled(nn.Module):
    @nn.compact
    def __call__(self, x, activate):
        return Dense(3)(flatten(MaxPool()(activate(Conv(2)(x)))))


@pytest.mark.parametrize("encoding", ["direct", "poisson"])
def test_the_readout_and_the_costs_see_the_largest_counts(encoding):
    network, simulation = Network(Pooled(), (4, 4, 1)), Simulation(27, encoding)
    snn = SNN.from_paper_thresholds(network.init(), [0.7])
    output = jax.jit(lambda: snn_jax.simulate(network, snn, simulation, IMAGES))()
    largest = output.spike_counts[0].reshape(6, 2, 2, 2, 2, 2).max((2, 4)).reshape(6, -1)
    expected = 0.7 * largest @ snn.weights["Dense_0"]["kernel"] / 27
    np.testing.assert_allclose(output.logits, expected, atol=1e-5)
    if encoding == "direct":
        test = measure_snn(network, snn, simulation, Split.of_arrays(IMAGES), 0)
        _, activity, input_spikes = test.evaluation
        result = costs(network, simulation, input_spikes, activity, test.pooled)
        assert result["synaptic_operations"] == pytest.approx(3 * largest.sum() / 6)
        compared = result["other_operations"]["max_pool_comparisons"]
        assert compared == pytest.approx(output.spike_counts[0].sum() / 6)


@pytest.mark.parametrize("gradient", ["bptt", "rate"])
@pytest.mark.parametrize("module", [Pooled(), VGG(3, (6, 6))], ids=["pooled", "two layers"])
def test_gradients_follow_the_anns(module, gradient):

    network = Network(module, (4, 4, 1))
    weights, simulation = network.init(), Simulation(50, "direct", 0.5, neuron="signed")
    thresholds = percentiles.percentile_thresholds(network, weights, IMAGES, 100, False)
    snn = SNN.from_paper_thresholds(weights, [1] * len(thresholds))._replace(thresholds=thresholds)

    def spiking(weights):
        how = snn._replace(weights=weights), simulation, IMAGES
        return snn_jax.simulate(network, *how, rule=Rule(gradient=gradient)).logits

    ours, theirs = (
        np.concatenate(
            jax.tree.leaves(jax.jit(jax.grad(lambda w, f=f: f(w)[:, 0].sum()))(weights)), None
        )
        for f in (spiking, lambda w: network.apply(w, IMAGES))
    )
    assert ours @ theirs / np.linalg.norm(ours) / np.linalg.norm(theirs) > 0.9


@pytest.mark.parametrize("steps", [1, 4, 32])
def test_the_least_error_threshold_is_the_minimum(steps):
    values, grid = np.random.default_rng(0).exponential(size=500), np.linspace(0.01, 9, 5000)
    clipping = np.square(np.maximum(values[:, None] - grid, 0)).mean(0)
    best = grid[np.argmin(clipping + (grid / steps) ** 2 / 12)]
    assert percentiles.least_error(values, steps) == pytest.approx(best, abs=0.002)
