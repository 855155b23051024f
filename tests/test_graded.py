"""The graded neuron and the differential code, against closed forms and against the ANN."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import snn_jax
from snn_jax import InputError, Network, Simulation
from snn_jax.core.neurons import Cell
from snn_jax.methods.neurons.graded import Graded
from snn_jax.models import Conv, Dense, flatten
from snn_jax.report import operations
from snn_jax.stages.conversion import graded
from snn_jax.stages.measures import fidelity

GRADED = Simulation(4, "direct", neuron="graded")
X = np.random.default_rng(0).standard_normal((40, 6, 6, 2), np.float32)


class Gated(nn.Module):
    """Nothing here is a ReLU, and a shortcut passes the second layer by."""

    @nn.compact
    def __call__(self, x, activate):
        x = jnp.tanh(Conv(4, use_bias=True)(x))
        x = x + nn.sigmoid(Conv(4, use_bias=True)(x)) * x
        return Dense(3, use_bias=True)(flatten(x))


@pytest.fixture(scope="module")
def converted():
    network = Network(Gated(), X.shape[1:], 0.0, 1.0, values="real")
    weights = jax.tree.map(lambda w: w + 0.1, network.init())
    return network, weights, snn_jax.convert(network, weights, GRADED, X, tolerance=0.03).snn


def spikes_for(currents, step=1.0):
    cell, state, spikes = Cell(step, 1.0), jnp.zeros(()), []
    for current in currents:
        state, spike = Graded().step(cell, state, jnp.float32(current), lambda z: 1.0 * (z > 0))
        spikes.append(float(spike))
    return spikes


def test_a_value_is_sent_coarsely_and_then_corrected():
    assert spikes_for([10.7, 0, 0, 0]) == [8, 2, 1, 0]
    assert spikes_for([-13.0, 0, 0], step=2.0) == [-8, 2, 0]
    assert spikes_for([0.59, 0.02, -0.5]) == [0, 1, -1]


def test_the_step_is_smaller_where_an_error_does_more_harm():
    def channels(sensitivity):
        return graded.Channels(np.zeros(2), np.full(2, 5.0), np.ones(2), np.array(sensitivity))

    (steps,) = graded.step_sizes([channels([1.0, 16.0])], fan_outs=[7.0])
    np.testing.assert_allclose(steps, [0.2 * 5 * 2, 0.2 * 5 / 2], rtol=1e-6)


def test_the_search_ends_where_finer_steps_no_longer_help():
    tried = []
    graded.search_scale(lambda scale: tried.append(scale) or max(0.1 * scale, 0.05), tolerance=0.01)
    assert len(tried) == 3


def test_the_search_arrives_where_the_error_falls_ever_more_slowly():
    scale = graded.search_scale(lambda scale: np.hypot(0.06 * scale, 0.016), tolerance=0.02)
    assert 0.1 < scale <= 0.2


def test_the_errors_equal_their_definitions():
    ann, targets = np.log([[0.5, 0.5], [0.9, 0.1]]), np.array([[3.0, 0.0], [0.0, 4.0]])
    snn = np.log([[0.25, 0.75], [0.9, 0.1]])
    reference = fidelity.Reference(ann, targets)
    shares = jax.jit(fidelity.distances)(snn[None], reference)
    found = fidelity.figures(jax.tree.map(lambda x: np.mean(np.asarray(x)), shares), reference)
    assert found["kl_divergence"] == pytest.approx(np.log(4 / 3) / 4, rel=1e-5)
    assert found["relative_error"] == pytest.approx(np.linalg.norm(snn - ann) / np.linalg.norm(ann))
    assert found["target_error"] == pytest.approx(np.linalg.norm(snn - targets) / 5)


@pytest.mark.commands
def test_the_simulator_equals_the_equations_and_keeps_the_tolerance(converted):
    network, weights, snn = converted
    baselines = [snn.weights["neuron_parameters"][layer]["baseline"] for layer in "01"]
    sent = [np.broadcast_to(baseline, (len(X), 6, 6, 4)) for baseline in baselines]

    def send(layer, a):
        e = (np.asarray(a) - sent[layer]) / np.asarray(snn.thresholds[layer])
        size = 2 ** np.maximum(0, np.floor(np.log2(4 * np.abs(e) / 3 + 1e-30)))
        sent[layer] = sent[layer] + np.sign(e) * size * (np.abs(e) > 0.6) * snn.thresholds[layer]
        return jnp.asarray(sent[layer], jnp.float32)

    def conv(name, x):
        return Conv(4, use_bias=True).apply({"params": weights[name]}, x)

    first, expected = jnp.tanh(conv("Conv_0", X)), []
    for _ in range(4):
        second = first + nn.sigmoid(conv("Conv_1", send(0, first))) * first
        expected.append(flatten(send(1, second)) @ weights["Dense_0"]["kernel"] + 0.1)
    output = snn_jax.simulate(network, snn, GRADED, X)
    np.testing.assert_allclose(output.logits_by_step, expected, atol=1e-3)
    ann = network.apply(weights, X)
    assert 0.015 < np.linalg.norm(output.logits - ann) / np.linalg.norm(ann) <= 0.03


@pytest.mark.commands
def test_step_follows_an_input_that_changes_and_long_runs_fall_silent(converted):
    network, weights, snn = converted
    state = snn_jax.init_state(network, snn, GRADED, 20)
    for x in [X[:20]] * 4 + [X[20:]] * 6:
        state, outputs = snn_jax.step(network, snn, GRADED, state, x)
    ann = network.apply(weights, X[20:])
    assert np.linalg.norm(outputs - ann) / np.linalg.norm(ann) < 0.05
    long = Simulation(37, "direct", neuron="graded")  # in two blocks, the last of them padded
    recording = snn_jax.record(network, snn, long, X[:4])
    assert not any(spikes[12:].any() for spikes in recording.spikes)
    sums = recording.spikes[0].sum(0) * recording.thresholds[0]
    assert np.all(np.abs(sums - recording.activations[0]) <= 0.601 * recording.thresholds[0])


@pytest.mark.commands
def test_the_advice_for_a_tolerance_that_is_out_of_reach_works(converted, caplog):
    network, weights, _ = converted
    for steps, warns in (1, True), (4, False):
        caplog.clear()
        simulation = Simulation(steps, "direct", neuron="graded")
        snn_jax.convert(network, weights, simulation, X, tolerance=0.02)
        assert ("Raise snn.timesteps" in caplog.text) == warns


@pytest.mark.commands
def test_a_run_that_trains_its_own_ann_converts_and_fine_tunes(tiny_config, tmp_path):
    tiny_config.snn.update(neuron="graded", encoding="direct", timesteps=2)
    tiny_config.conversion.scale, tiny_config.finetune.epochs = None, 0.5
    results = snn_jax.train_and_evaluate(tiny_config, tmp_path)
    graded = results["converted"]
    assert graded["agreement"] > 0.9 and graded["neurobench_accumulates"] == 0
    at_every_step = 2 * graded["effective_macs"] + graded["effective_synaptic_operations"]
    assert graded["neurobench_macs"] == pytest.approx(at_every_step)
    for count in "effective_energy_pj", "energy_with_memory_pj":
        assert graded[f"{count}_by_step"][-1] == pytest.approx(graded[count])
    assert results["hybrid"]["accuracy"] > results["ann"]["accuracy"] - 0.1
    run = snn_jax.load(tmp_path)
    with pytest.raises(InputError, match="graded neuron cannot be exported"):
        snn_jax.to_nir(run.network, run.snn, run.simulation)


@pytest.mark.commands
def test_the_gradient_is_close_to_the_anns(converted):
    network, weights, snn = converted
    own = jax.jit(jax.grad(lambda snn: snn_jax.simulate(network, snn, GRADED, X).logits.sum()))(snn)
    ann = jax.jit(jax.grad(lambda weights: network.apply(weights, X).sum()))(weights)
    a, b = own.weights["Conv_0"]["kernel"], ann["Conv_0"]["kernel"]
    assert np.linalg.norm(a - b) < 0.05 * np.linalg.norm(b)


def test_a_graded_spike_pays_for_its_shift_and_functions_run_at_every_step():
    network = Network(Gated(), X.shape[1:], 0.0, 1.0, values="real")
    spikes = [np.full((6, 6, 4), 2.0), np.ones((6, 6, 4))]
    costs = operations.costs(network, GRADED, np.zeros(X.shape[1:]), spikes)
    taps, size = 16 * 16, 6 * 6 * 4  # of a 3×3 kernel on a 6×6 map, without the padding
    assert costs["macs"] == taps * 2 * 4
    assert costs["synaptic_operations"] == 2 * taps * 4 * 4 + size * 3
    expected = 0.93 * costs["synaptic_operations"] + 4.6 * costs["macs"]
    assert costs["energy_pj"] == pytest.approx(expected)
    assert costs["other_operations"] == {
        "bias_additions": 2 * size + 3,
        "function_inputs": size + 4 * (size + 3),
        "function_operations": size + 4 * 3 * size,  # tanh once; sigmoid, product and sum each step
        "neuron_updates": 4 * 2 * size,
    }
    assert operations.ann_costs(network)["macs"] == taps * (2 + 4) * 4 + size * 3


@pytest.mark.parametrize(
    ("simulation", "words"),
    [
        (Simulation(4, "direct"), "tanh after Conv_0 .* pretrained_graded"),
        (Simulation(4, neuron="graded"), "snn.encoding=direct"),
        (Simulation(4, "direct", neuron="graded", settling=1), "snn.settling=0"),
    ],
)
def test_a_code_that_cannot_carry_the_network_is_refused(simulation, words):
    network = Network(Gated(), X.shape[1:], 0.0, 1.0, values="real")
    with pytest.raises(InputError, match=words):
        snn_jax.convert(network, {}, simulation, X)
