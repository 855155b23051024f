"""Input that changes in time: adlif, recurrence, the leaky readout, padding and streams."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import snn_jax
from snn_jax import SNN, InputError, Network, Rule, Simulation
from snn_jax.data import Split
from snn_jax.energy import Prices
from snn_jax.methods import losses
from snn_jax.methods.neurons.adlif import RANGES
from snn_jax.runs.settings.config import parse_value
from snn_jax.stages import gru
from snn_jax.stages.evaluation import measure_snn
from snn_jax.stages.measures import metrics, scores
from snn_jax.stages.training.gradients import loss_and_gradient

T, LENGTHS = 30, [30, 17, 4]
MODULE = snn_jax.models.VGG(classes=3, features=(), hidden=(6, 5), dense_dropout=0.0)
NETWORK = Network(MODULE, (1, 4, 1), 0.0, 1.0, values="real", time_bins=T, biases=True)
MIXED = Simulation(T, "frames", neuron=("adlif", "binary"), recurrent=True, readout_leak=0.7)
RULE = Rule("arctan")
X = np.random.default_rng(0).integers(0, 2, (3, T, 1, 4, 1)).astype(np.float32)


def padded(frames):
    x = np.full((3, frames, 1, 4, 1), np.nan, np.float32)
    for row, length in enumerate(LENGTHS):
        x[row, :length] = X[row, :length]
    return x


@pytest.fixture(scope="module")
def snn():
    """With biases and recurrent weights, so that its neurons would go on firing in the padding."""
    start = SNN.from_paper_thresholds(NETWORK.init(), [0.1, 0.5])
    start = snn_jax.with_neuron_parameters(NETWORK, start, MIXED)
    random = np.random.default_rng(1)
    weights = jax.tree.map(lambda w: w + random.normal(0.2, 0.3, w.shape), start.weights)
    return start._replace(weights=jax.tree.map(jnp.float32, weights))


def test_adlif_and_the_leaky_readout_follow_their_equations(snn):
    weights = jax.tree.map(np.asarray, snn.weights)
    first, second = (weights["neuron_parameters"][layer] for layer in "01")
    tau_u, tau_w, a, b = (
        low + (high - low) / (1 + np.exp(-first["neuron"][name]))
        for name, (low, high) in RANGES.items()
    )
    alpha, beta = np.exp(-1 / tau_u), np.exp(-1 / tau_w)
    dense, other = weights["Dense_0"], weights["Dense_1"]
    u = w = o = np.zeros((3, 6))
    v = p = np.zeros((3, 5))
    readouts = [0]
    for frame in X.reshape(3, T, 4).swapaxes(0, 1):
        current = (frame @ dense["kernel"] + dense["bias"]) / 0.1 + o @ first["kernel"]
        u = alpha * u + (1 - alpha) * (current - w)
        o = 1.0 * (u > 1)
        u = u * (1 - o)
        w = beta * w + (1 - beta) * (a * u + b * o)
        v = v - 0.05 * p + 0.1 * o @ other["kernel"] + other["bias"] + 0.05 * p @ second["kernel"]
        p = 1.0 * (v > 0.05)
        readouts.append(0.7 * readouts[-1] + 0.05 * p @ weights["readout"]["kernel"])

    output = snn_jax.simulate(NETWORK, snn, MIXED, X)
    assert all(0.02 * T < counts.mean() < T for counts in output.spike_counts)
    wanted = np.array(readouts[1:]) / (0.7 ** np.arange(T)).sum()
    np.testing.assert_allclose(output.logits_by_step, wanted, atol=1e-5)


def test_a_stream_gives_the_whole_sequences_answers_and_goes_on_past_t(snn):
    long = np.concatenate([X, X[:, :7]], axis=1)
    whole = snn_jax.simulate(NETWORK, snn, MIXED, long).logits_by_step
    state = rest = snn_jax.init_state(NETWORK, snn, MIXED, 3)
    assert len(whole) == T + 7
    for frame, wanted in zip(long.swapaxes(0, 1), whole, strict=True):
        state, logits = snn_jax.step(NETWORK, snn, MIXED, state, frame)
        np.testing.assert_allclose(logits, wanted, atol=1e-5)
    assert jax.tree.map(np.shape, state) == jax.tree.map(np.shape, rest)


@pytest.mark.parametrize("steps", [T, 45])
def test_a_padded_example_answers_and_fires_as_it_does_alone(snn, steps):
    simulation = Simulation(steps, "frames", neuron=MIXED.neuron, recurrent=True)
    together = snn_jax.simulate(NETWORK, snn, simulation, padded(40))
    alone = snn_jax.simulate(NETWORK, snn, simulation, X[1:2, :17])
    np.testing.assert_allclose(together.logits[1], alone.logits[0], atol=1e-6)
    for among_others, by_itself in zip(together.spike_counts, alone.spike_counts, strict=True):
        np.testing.assert_array_equal(among_others[1], by_itself[0])


@pytest.mark.commands
@pytest.mark.parametrize("window", [None, 12])
def test_padding_changes_no_gradient(snn, window):
    def gradient(frames):
        targets = np.where(np.isnan(padded(frames)[:, :, 0, :3, 0]), np.nan, [1.0, 0.0, 0.0])
        rule = Rule("arctan", window=window, spike_penalty=0.5)
        evaluate = loss_and_gradient(NETWORK, MIXED, rule, losses.cross_entropy_by_step)
        keys = jax.random.split(jax.random.key(0), 3)
        return jax.jit(evaluate)(snn, padded(frames), np.float32(targets), keys)

    short, long = gradient(T), gradient(60)
    assert np.abs(short[1].weights["Dense_0"]["kernel"]).max() > 1e-4
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-6), short, long)


def test_operations_are_counted_up_to_each_examples_end(snn):
    split = Split.of_arrays(padded(40), np.zeros(3))
    test = measure_snn(NETWORK, snn, MIXED, split, seed=0)
    entry = metrics.of_snn(NETWORK, snn, MIXED, split, test, None, Prices())
    first, second = (counts.sum() for counts in test.evaluation.activity)
    events = np.nansum(padded(T)) / 3
    assert entry["steps_per_example"] == 17
    assert entry["synaptic_operations"] == pytest.approx(6 * events + 11 * first + 8 * second)
    assert entry["other_operations"] == {"neuron_updates": 17 * (12 + 5), "bias_additions": 17 * 11}


def test_the_gru_is_flaxs_and_is_counted_without_padding():
    weights = gru.init(inputs=4, outputs=3, parameters=333, seed=0)
    assert metrics.count_parameters(weights) == 333  # two layers of 5
    x = X.reshape(3, T, 4)
    for layer in weights["first"], weights["second"]:
        own = {}
        for gate, name in enumerate("rzn"):
            columns = slice(5 * gate, 5 * gate + 5)
            own[f"i{name}"] = {"kernel": layer["kernel"][:, columns], "bias": jnp.zeros(5)}
            own[f"h{name}"] = {"kernel": layer["recurrent"][:, columns]}
        own["hn"]["bias"] = jnp.zeros(5)
        x = nn.RNN(nn.GRUCell(5)).apply({"params": {"cell": own}}, x)
    by_step = x @ weights["readout"]["kernel"]

    entry, logits = gru.test(NETWORK, weights, Split.of_arrays(padded(40), np.zeros(3)), Prices())
    np.testing.assert_allclose(logits[1], by_step[1, :17].mean(0), atol=1e-5)
    assert entry["macs"] == 17 * (4 * 15 + 3 * 75 + 15)
    assert entry["effective_macs"] == 17 * (3 * 75 + 15)
    assert entry["effective_synaptic_operations"] == pytest.approx(15 * np.nansum(padded(T)) / 3)


def test_steps_with_no_target_count_for_nothing():
    answers, targets = np.array([[0, 1, 1], [2, 2, 0]]), np.array([[0, -1, 0], [2, 2, -1]])
    figures = scores.of_classes_by_step(answers, targets)
    assert figures["accuracy"] == 0.75 and figures["accuracy_by_step"] == [1, 1, 0.75]
    assert figures["standard_error"] == pytest.approx(0.5**0.5 / 4)

    output = snn_jax.Output(None, jnp.array([[[1.0]], [[5.0]], [[2.0]]]), ())
    wanted = jnp.array([[[0.0], [jnp.nan], [5.0]]])
    assert losses.squared_error_by_step(output, wanted).tolist() == [5.0]


def test_each_layer_may_have_its_own_neuron():
    text = "(adlif,adaptive(jump=0.3))"
    assert parse_value("snn.neuron", text) == ("adlif", "adaptive(jump=0.3)")
    assert parse_value("snn.recurrent", "(True,False)") == (True, False)
    simulation = Simulation(T, "frames", neuron=("adlif",) * 3)
    with pytest.raises(InputError, match="3 entries, and the network 2 layers"):
        snn_jax.convert(NETWORK, NETWORK.init(), simulation, X, method="scratch")
