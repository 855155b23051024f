"""A user's own neuron, encoding and loss, and running a network step by step."""

import dataclasses
import json
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import own
import pytest
import reference

import snn_jax
from snn_jax import SNN, InputError, Network, Rule, Simulation
from snn_jax.models import VGG
from snn_jax.stages.training import gradients

NETWORK = Network(VGG(3, (3, "A"), (8,)), (4, 4, 1))
IMAGES = np.random.default_rng(0).integers(256, size=(4, 4, 4, 1), dtype=np.uint8)
KEYS = jax.random.split(jax.random.key(0), 4)
TARGETS = jax.nn.one_hot(np.array([0, 1, 2, 0]), 3)
LEARN_ALL = {"learn_thresholds": True, "learn_leaks": True}


@pytest.fixture(scope="module")
def snn():
    return SNN.from_paper_thresholds(NETWORK.init(), [0.7, 0.6], leak=0.9)


def outcome(snn, simulation, rule, loss=snn_jax.losses.cross_entropy):
    def both(snn):
        gradient = gradients.loss_and_gradient(NETWORK, simulation, rule, loss)
        counts = snn_jax.simulate(NETWORK, snn, simulation, IMAGES, KEYS).spike_counts
        return counts, gradient(snn, IMAGES, TARGETS, KEYS)

    return jax.jit(both)(snn)


def test_the_papers_neuron_as_a_user_writes_it_gives_our_spikes_and_gradient(snn):
    rule = Rule(gate=True, spike_penalty=1.0, **LEARN_ALL)
    expected = outcome(snn, Simulation(26, initial_potential=0.5), rule)
    counts, gradient = outcome(
        snn, Simulation(26, initial_potential=0.5, neuron=own.Papers()), rule
    )
    assert all(layer.any() for layer in counts)
    jax.tree.map(np.testing.assert_array_equal, counts, expected[0])
    reference.assert_close(gradient, expected[1], 1e-5)


def by_hand(name, currents, feedback):
    """Each shipped neuron's equations, with θ = 1 and no leak."""
    u = a = s = o = np.zeros(currents.shape[1:], np.float32)
    for current in currents:
        s = 0.5 * s + 0.5 * current if name == "synaptic" else current
        a = 0.9 * a + 0.2 * o * (name == "adaptive")
        u = u - o + s + (o @ feedback if name == "recurrent" else 0)
        o = (u > 1 + a).astype(np.float32)
        yield o


@pytest.mark.parametrize("name", ["adaptive", "synaptic", "recurrent"])
def test_the_shipped_neurons_follow_their_equations(name):
    random = np.random.default_rng(0)
    currents, feedback = random.random((20, 5), "f4"), random.normal(0, 0.3, (5, 5)).astype("f4")
    neuron, cell = (
        Simulation(1, neuron=name).neuron_models[0],
        snn_jax.Cell(1.0, 1.0, 0.0, {"kernel": feedback}),
    )
    surrogate = snn_jax.surrogates.stdb()
    spikes = neuron.integrate(cell, neuron.at_rest(cell, (1, 5)), currents[:, None], surrogate)[1][
        :, 0
    ]
    np.testing.assert_array_equal(spikes, list(by_hand(name, currents, feedback)))
    assert not np.array_equal(spikes, snn_jax.lif(currents))


def test_a_users_neuron_is_recorded_as_ours_is(snn):
    ours, theirs = (
        snn_jax.record(NETWORK, snn, Simulation(5, neuron=neuron), IMAGES)
        for neuron in ("binary", own.Papers())
    )
    reference.assert_close([theirs.spikes, theirs.potentials], [ours.spikes, ours.potentials], 1e-6)


def test_spikes_of_other_sizes_are_balanced_as_they_are():
    network = Network(VGG(3, (3, 3, 3)), (4, 4, 1))
    simulation = Simulation(6, "direct", neuron=own.Bursting())
    v = snn_jax.balance_thresholds(network, network.init(), simulation, IMAGES)
    balanced = SNN.from_paper_thresholds(network.init(), v)
    recording = snn_jax.record(network, balanced, simulation, IMAGES)
    assert recording.spikes[0].max() == 2
    spikes = recording.spikes[1].reshape(-1, 4, 4, 3) * balanced.thresholds[1]
    currents = reference.convolve(spikes, balanced.weights["Conv_2"]["kernel"])
    assert float(currents.max()) == pytest.approx(float(balanced.thresholds[2]), rel=1e-5)


@pytest.mark.parametrize("neuron", ["signed", "recurrent"])
def test_steps_give_simulates_logits_and_gradient(snn, neuron):
    simulation = Simulation(7, initial_potential=0.3, settling=2, neuron=neuron)
    snn = snn_jax.with_neuron_parameters(NETWORK, snn, simulation)

    def at_once(snn):
        return snn_jax.simulate(NETWORK, snn, simulation, IMAGES, KEYS).logits_by_step

    def one_by_one(snn):
        def step(state, _):
            return snn_jax.step(NETWORK, snn, simulation, state, IMAGES, KEYS)

        return jax.lax.scan(step, snn_jax.init_state(NETWORK, snn, simulation, 4), length=7)[1]

    def with_gradient(logits_of):
        return jax.jit(lambda: (logits_of(snn), jax.grad(lambda x: logits_of(x)[-1, 0, 0])(snn)))()

    reference.assert_close(with_gradient(one_by_one), with_gradient(at_once), 1e-5)


def test_a_loop_of_ones_own_trains_recurrent_weights_or_is_refused(snn):
    simulation = Simulation(6, neuron="recurrent")

    @jax.jit
    def loss(snn):
        return snn_jax.simulate(NETWORK, snn, simulation, IMAGES, KEYS).logits.sum()

    complete = snn_jax.with_neuron_parameters(NETWORK, snn, simulation)
    value, gradient = jax.value_and_grad(loss)(complete)
    assert loss(snn) == pytest.approx(value)
    assert all(np.any(x) for x in jax.tree.leaves(gradient.weights["neuron_parameters"]))
    with pytest.raises(InputError, match="with_neuron_parameters"):
        jax.grad(loss)(snn)


def test_the_input_may_change_between_steps_and_the_steps_go_on(snn):
    simulation = Simulation(2, "direct")
    state = snn_jax.init_state(NETWORK, snn, simulation, 1)
    for image in IMAGES:
        state, _ = snn_jax.step(NETWORK, snn, simulation, state, image[None])
    currents = reference.convolve(NETWORK.scale(IMAGES), snn.weights["Conv_0"]["kernel"])
    np.testing.assert_array_equal(
        state.layers[0].spike_count[0], snn_jax.lif(currents, 0.7, 0.9).sum(0)
    )
    assert state.time == 4


def test_a_loss_sees_every_step_also_in_windows(snn):
    """With windows of 4 and 2 steps, the first loss sees its last logits twice more."""
    simulation = Simulation(6, "direct")
    output = snn_jax.simulate(NETWORK, snn, simulation, IMAGES, KEYS)
    each_step = 6 * np.diff(output.logits_by_step, axis=0, prepend=0)
    losses = np.asarray(optax.softmax_cross_entropy(each_step, TARGETS[None])).mean(1)
    _, (whole, _) = outcome(snn, simulation, Rule(), snn_jax.losses.tet)
    _, (windows, _) = outcome(snn, simulation, Rule(window=4), snn_jax.losses.tet)
    assert float(whole) == pytest.approx(losses.mean(), rel=1e-5)
    assert float(windows) == pytest.approx(
        losses.mean() + (losses[:4].sum() + 2 * np.log(3)) / 6, rel=1e-5
    )


@pytest.fixture
def own_config(tiny_config, tiny_run):
    tiny_config.ann.checkpoint = str(tiny_run)
    tiny_config.snn.update(neuron=own.Gained(spread=0.02), encoding=own.noisy)
    tiny_config.finetune.update(loss=own.late_steps, window=3)
    return tiny_config


@pytest.mark.commands
def test_a_run_of_the_users_values_learns_resumes_and_loads(own_config, tiny_dataset, tmp_path):
    folder = tmp_path / "run"
    results = snn_jax.train_and_evaluate(own_config, folder)
    assert results["hybrid"]["accuracy"] > 0.8 and results["hybrid"]["best_step"]
    assert (
        results["config"]["snn"]["neuron"] == results["hybrid"]["neuron"] == "Gained(spread=0.02)"
    )
    first_layer = results["hybrid"]["costs_by_layer"][0]
    assert first_layer["macs"] == 6 * results["ann"]["costs_by_layer"][0]["macs"]

    run = snn_jax.load(folder)
    assert (run.simulation.neuron, run.simulation.encoding) == (own.Gained(0.02), own.noisy)
    ann_weights = {key: x for key, x in run.snn.weights.items() if key != "neuron_parameters"}
    drawn = snn_jax.convert(
        run.network, ann_weights, run.simulation, tiny_dataset, method="percentile", scale=1.0
    )
    gains = [x.weights["neuron_parameters"]["0"]["gain"] for x in (run.snn, drawn.snn)]
    assert gains[0].shape == (4,) and not np.array_equal(*gains)
    assert (
        snn_jax.evaluate(run.network, run.snn, run.simulation, tiny_dataset.test).accuracy
        == results["hybrid"]["accuracy"]
    )

    for stage in "snn", "test_hybrid", max((folder / "finetune").glob("[0-9]*")):
        shutil.rmtree(folder / stage)
    stored = json.loads((folder / "run.json").read_text())["config"]
    assert (
        snn_jax.train_and_evaluate(stored, folder)["hybrid"]["history"]
        == results["hybrid"]["history"]
    )
    own_config.snn.neuron = own.Gained(spread=0.03)
    with pytest.raises(InputError, match=r"snn.neuron is 'Gained\(spread=0.02\)' there"):
        snn_jax.train_and_evaluate(own_config, folder)


@pytest.mark.commands
def test_a_config_file_brings_its_values_to_two_devices(start, tiny_file, tiny_run, tmp_path):
    shutil.copy(own.__file__, tmp_path)
    (tmp_path / "mine.py").write_text(
        "import own, snn_jax\n"
        "def get_config():\n"
        f"    config = snn_jax.load_config({str(tiny_file)!r})\n"
        "    config.snn.update(neuron=own.Gained(), encoding=own.noisy)\n"
        "    config.finetune.loss = own.late_steps\n"
        "    return config\n"
    )
    arguments = f"--config={tmp_path / 'mine.py'}", f"--config.ann.checkpoint={tiny_run}"
    process = start(tmp_path / "run", *arguments, devices=2)
    assert "fine-tuned, Gained" in process.communicate()[0]
    evaluate = [sys.executable, "-m", "experiments.main", "evaluate", tmp_path / "run", "--json"]
    refused = subprocess.run(evaluate, capture_output=True, text=True)
    assert refused.returncode == 2 and "--import=FILE" in refused.stderr
    printed = subprocess.check_output([*evaluate, f"--import={tmp_path / 'own.py'}"])
    stored = json.loads((tmp_path / "run/results.json").read_text())
    assert json.loads(printed)["accuracy"] == stored["hybrid"]["accuracy"] > 0.8


class NoState(own.Papers):
    def step(self, cell, state, current, fire):
        return (state, state), fire(current)


class NoFire(own.Papers):
    def step(self, cell, state, current, fire):
        return state, 1.0 * (current > 1)


@dataclasses.dataclass
class Unfrozen(snn_jax.Neuron):
    size: int = 1


def one_loss(output, targets):
    return output.logits.sum()


REFUSED = {
    "follow currents with the Gained": {
        "finetune.gradient": "rate",
        "finetune.window": None,
    },
    "which the Gained neuron may not": {"finetune.weight_bits": 4},
    "noisy input under data.values=pixels": {"finetune.weight_bits": 4, "snn.neuron": "binary"},
    "Gained neuron has a reset of its own": {"snn.reset": "zero"},
    "same shapes and types": {"snn.neuron": NoState()},
    "must call fire": {"snn.neuron": NoFire()},
    "it has no init": {"snn.neuron": snn_jax.Neuron()},
    "frozen=True": {"snn.neuron": Unfrozen()},
    "an instance of your own": {"snn.neuron": own.Papers},
    "unexpected keyword argument 'jmp'": {"snn.neuron": "adaptive(jmp=1)"},
    "has not been imported": {"snn.encoding": "system(command='ls')"},
    "Write it with `def`": {"snn.encoding": lambda key, x, t: x},
    "in the same shape": {"snn.encoding": lambda key, x, t: x[None]},
    "one loss per example": {"finetune.loss": one_loss},
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_cannot_work_is_refused_before_any_work(own_config, words, tmp_path):
    own_config.update_from_flattened_dict(REFUSED[words])
    with pytest.raises(InputError) as caught:
        snn_jax.train_and_evaluate(own_config, tmp_path / "run")
    assert words in str(caught.value) and not (tmp_path / "run").exists()


def test_export_names_the_neuron_that_it_cannot_write(snn):
    with pytest.raises(InputError, match="The adaptive neuron cannot be exported"):
        snn_jax.to_nir(NETWORK, snn, Simulation(4, neuron="adaptive"))


@pytest.mark.commands
def test_training_from_scratch_learns_and_says_so(tiny_config, tmp_path):
    tiny_config.ann.epochs, tiny_config.snn.encoding = 0, "direct"
    tiny_config.finetune.update(epochs=6, learning_rate=1e-2, distillation=1.0)
    results = snn_jax.train_and_evaluate(tiny_config, tmp_path)
    assert results["hybrid"]["accuracy"] > 0.8 > results["ann"]["accuracy"]
    assert not results["warnings"] and "trained from scratch" in snn_jax.report.summary.table(
        results
    )


def test_our_objects_print_as_a_few_lines(tiny_run, tiny_dataset):
    run = snn_jax.load(tiny_run)
    how, images = (run.network, run.snn, run.simulation), tiny_dataset.test.read([0])
    objects = [
        run,
        *how,
        tiny_dataset,
        tiny_dataset.test,
        snn_jax.Log(history=run.results["ann"]["history"]),
    ]
    objects += [
        snn_jax.evaluate(*how, tiny_dataset.test),
        snn_jax.init_state(*how, 1),
        run.record(images),
    ]
    objects += [
        snn_jax.Conversion(run.snn, 1.0, run.snn),
        snn_jax.Output(jnp.zeros((9, 9)), jnp.zeros((9, 9, 9)), ()),
    ]
    assert max(len(repr(x)) for x in objects) < 400
