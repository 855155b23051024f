"""Input that changes in time, from the encoder to a whole run."""

import copy
import json

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import snn_jax
from snn_jax.errors import InputError
from snn_jax.methods.encoders import Frames
from snn_jax.models import Dense, flatten
from snn_jax.report import figures, operations
from snn_jax.runs import cli, folders
from snn_jax.runs.settings.config import resolve

CHANNELS, HIDDEN, FRAMES = 3, 5, 4
COUNTS = np.random.default_rng(0).poisson(0.5, (6, FRAMES, CHANNELS)).astype(np.uint8)


class Perceptron(nn.Module):
    @nn.compact
    def __call__(self, x, activate):
        x = activate(Dense(HIDDEN)(flatten(x)))
        return Dense(2)(x)


@pytest.fixture(scope="module")
def small():
    network = snn_jax.Network(Perceptron(), (CHANNELS,), mean=0.0, std=2.0, values="real")
    snn = snn_jax.SNN.from_paper_thresholds(network.init(), [0.4], leak=0.9)
    return network, snn, snn_jax.Simulation(FRAMES, "frames")


@pytest.mark.parametrize(
    ("steps", "wanted"),
    [(3, [0, 6, 12]), (6, [0, 0, 6, 6, 12, 12]), (2, [2, 10]), (4, [0, 4, 8, 12]), (1, [6])],
)
def test_each_frame_has_an_equal_share_of_the_steps(steps, wanted):
    frames = jnp.float32([0, 6, 12]).reshape(3, 1, 1, 1)
    fed = jax.vmap(lambda t: Frames(steps)(jax.random.key(0), frames, t))(np.arange(steps + 1))
    np.testing.assert_allclose(fed.ravel(), [*wanted, wanted[-1]], rtol=1e-6)


@pytest.mark.commands
def test_frames_go_in_in_order_whole_or_as_a_live_stream(small):
    network, snn, simulation = small
    first, last = (np.asarray(snn.weights[f"Dense_{i}"]["kernel"]) for i in (0, 1))
    charge, readout, wanted = 0, 0, []
    for frame in COUNTS.swapaxes(0, 1):
        potential = charge + frame / 2 @ first
        spikes = 0.4 * (potential > 0.4)
        charge, readout = 0.9 * potential - spikes, readout + spikes @ last
        wanted.append(readout / FRAMES)
    assert np.any(wanted)
    whole = snn_jax.simulate(*small, COUNTS).logits_by_step
    np.testing.assert_allclose(whole, wanted, atol=1e-5)
    live = stepped = rest = snn_jax.init_state(*small, len(COUNTS))
    for t in range(FRAMES):
        live, logits = snn_jax.step(*small, live, COUNTS[:, t])
        stepped, same = snn_jax.step(*small, stepped, COUNTS)
        np.testing.assert_allclose([logits, same], [wanted[t]] * 2, atol=1e-5)
    assert jax.tree.map(np.shape, live) == jax.tree.map(np.shape, rest)
    mean_frame = network.apply(snn.weights, COUNTS.mean(1))
    np.testing.assert_allclose(network.apply(snn.weights, COUNTS), mean_frame, atol=1e-6)
    recording = snn_jax.record(network, snn, simulation, COUNTS)
    np.testing.assert_equal(recording.inputs[:, :, 0, :, 0], COUNTS.swapaxes(0, 1) / 2)
    assert figures.spike_raster(recording).axes[0].get_title().startswith("input")


@pytest.mark.commands
def test_events_cost_as_spikes_and_other_values_as_products(small):
    network, _, simulation = small

    def costs(x):
        test = snn_jax.evaluate(*small, (x, np.arange(len(x)) % 2))
        counted = operations.costs(network, simulation, test.input_spikes, test.activity)
        return counted["synaptic_operations"] - 2 * test.activity[0].sum(), counted["macs"]

    assert costs(COUNTS) == pytest.approx((HIDDEN * COUNTS.sum() / len(COUNTS), 0))
    assert costs(COUNTS + 0.5) == pytest.approx((0, FRAMES * CHANNELS * HIDDEN))


def test_frames_and_still_input_are_not_mixed_up(small):
    network, snn, _ = small
    with pytest.raises(InputError, match=r"set snn\.encoding=frames"):
        snn_jax.simulate(network, snn, snn_jax.Simulation(4, "direct"), COUNTS)
    with pytest.raises(InputError, match=r"\[example, time, channel\]"):
        snn_jax.simulate(*small, COUNTS[0])
    with pytest.raises(InputError, match=r"give \[example, time, 3\]"):
        snn_jax.simulate(*small, COUNTS.swapaxes(1, 2))
    with pytest.raises(InputError, match=r"data\.time_bins needs snn\.encoding=frames"):
        resolve({"data": {"time_bins": 4}})
    with pytest.raises(InputError, match=r"snn\.timesteps is None"):
        resolve({"snn": {"timesteps": None}})


def test_a_network_bins_events_into_frames_of_its_own_length():
    network = snn_jax.Network(Perceptron(), (1, 2, 2), values="real", time_bins=2, frame_ms=5)
    events = np.rec.fromarrays([[0, 1], [0, 0], [0, 16_000], [1, 1]], names="x,y,t,p")
    assert network.as_examples([events]).sum((0, 2, 3, 4)).tolist() == [1, 0, 0, 1]


def test_figures_say_when_they_leave_layers_out():
    some = snn_jax.Recording(("a", "b"), (), (), (), (), None, network_layers=19)
    assert figures.layers_shown(some) == "Only 2 of the network's 19 layers are shown."
    assert not figures.layers_shown(snn_jax.Recording(("a",), (), (), (), (), None))


def sweeps(count, seed):
    """A dot crosses six channels one way or the other, so every mean frame is the same."""
    labels = np.random.default_rng(seed).permutation(count) % 2
    return np.uint8([np.eye(6)[:: 1 - 2 * label] for label in labels]), labels


@pytest.fixture(scope="module")
def ordered_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("frames")
    (x, y), (x_test, y_test) = sweeps(80, seed=0), sweeps(20, seed=1)
    np.savez(folder / "sweeps.npz", x_train=x, y_train=y, x_test=x_test, y_test=y_test)
    config = snn_jax.load_config("sequences")
    config.data.path, config.model.hidden = str(folder / "sweeps.npz"), (16,)
    config.ann.epochs, config.finetune.epochs = 2, 40
    snn_jax.train_and_evaluate(config, folder / "runs" / "sequences")
    return config, folder / "runs" / "sequences"


@pytest.mark.commands
def test_fine_tuning_learns_an_order_that_the_mean_frame_hides(ordered_run):
    run = snn_jax.load(ordered_run[1])
    results = run.results
    assert (results["ann"]["accuracy"], results["hybrid"]["accuracy"]) == (0.5, 1)
    assert results["warnings"] == []
    assert results["hybrid"]["macs"] == 0
    assert results["ann_on_all_frames"]["accuracy"] == 1
    assert results["ann_on_all_frames"]["macs"] == 6 * 6 * 16 + 16 * 2
    assert (run.simulation.timesteps, run.config.data.mean, run.config.data.std) == (6, 0, 0.408)
    assert len(np.unique(run.snn.leaks[0])) > 8
    x, labels = sweeps(8, seed=2)
    np.testing.assert_equal(run.predict(x).argmax(1), labels)


@pytest.mark.commands
def test_a_reused_ann_keeps_its_scaling_and_takes_integer_weights(ordered_run, tmp_path):
    config = copy.deepcopy(ordered_run[0])
    config.ann.checkpoint = str(ordered_run[1])
    config.snn.update(neuron="binary", leak=1.0, timesteps=9)
    config.finetune.update(learn_leaks=False, weight_bits=8, epochs=0)
    with pytest.raises(InputError, match=r"set snn\.timesteps=6"):
        snn_jax.train_and_evaluate(config, tmp_path)
    config.snn.timesteps = 6
    assert snn_jax.train_and_evaluate(config, tmp_path)["config"]["data"]["std"] == 0.408
    run = snn_jax.load(tmp_path)
    in_steps = run.record(sweeps(2, seed=0)[0]).potentials[0] / run.snn.thresholds[0]
    in_steps *= run.snn.integer_thresholds[0]
    np.testing.assert_allclose(in_steps, np.rint(in_steps), atol=1e-3)


@pytest.mark.commands
def test_a_config_that_leaves_fields_to_the_data_finds_its_run(ordered_run, monkeypatch, capsys):
    config, folder = ordered_run
    before = json.loads((folder / "results.json").read_text())
    monkeypatch.chdir(folder.parents[1])
    assert folders.default_workdir("sequences", config).resolve() == folder.resolve()
    assert snn_jax.train_and_evaluate(config, folder) == before
    cli.main(["evaluate", str(folder), config.data.path, "--json"])
    assert json.loads(capsys.readouterr().out)["accuracy"] == 1
