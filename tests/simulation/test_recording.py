import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference

import snn_jax
from snn_jax import InputError, Rule
from snn_jax.graph import capacity
from snn_jax.models import VGG
from snn_jax.report import figures
from snn_jax.runtime.probes import example_keys
from snn_jax.stages.measures import early_stopping, recording


@pytest.fixture(scope="module")
def run(tiny_run):
    return snn_jax.load(tiny_run)


@pytest.fixture(scope="module")
def images(tiny_dataset):
    return tiny_dataset.test.read(range(len(tiny_dataset.test)))


@pytest.fixture(scope="module")
def recorded(run, images):
    return run.record(images)


def test_spikes_add_up_to_the_counts_that_a_run_reports(run, recorded):
    assert [x.shape for x in recorded.spikes] == [(6, 37, 14, 14, 4), (6, 37, 16)]
    counts = [spikes.sum(0).mean() for spikes in recorded.spikes]
    np.testing.assert_allclose(counts, run.results["hybrid"]["spikes_per_neuron"], rtol=1e-6)


@pytest.mark.parametrize("reset", ["subtract", "zero"])
def test_potentials_match_the_step_by_step_reference(run, images, reset, monkeypatch):
    monkeypatch.setattr(capacity, "examples_at_once", lambda *_, **__: 2)
    simulation = snn_jax.Simulation(29, initial_potential=0.3, settling=4, reset=reset)
    snn, images = run.snn._replace(leaks=(jnp.float32(0.95),) * 2), images[:3]
    recorded = snn_jax.record(run.network, snn, simulation, images, seed=5)
    keys = jax.random.wrap_key_data(example_keys(images, 5))
    problem = run.network, snn, simulation, Rule(), images, jnp.zeros((3, 3)), keys, [1.0] * 2
    potentials, spikes, *_ = zip(*reference.simulate(*problem)[1][2], strict=True)
    reference.assert_close([recorded.potentials, recorded.spikes], [potentials, spikes], 1e-5)


def test_layers_are_chosen_by_number_or_name(run, images, recorded):
    some = run.record(images[:2], layers=[-1, "Conv_0"])
    assert some.names == ("Dense_0", "Conv_0")
    np.testing.assert_array_equal(some.spikes[0], recorded.spikes[1][:, :2])
    for layers, words in ([2], "from 0 to 1"), (["conv0"], "'Conv_0'"), ([], "at least one"):
        with pytest.raises(InputError, match=words):
            run.record(images, layers)


def test_a_recording_too_large_is_refused_with_its_size(run, images):
    long = dataclasses.replace(run, simulation=snn_jax.Simulation(30_000))
    with pytest.raises(InputError, match=r"take 7\.1 GB.*at most 20 images"):
        long.record(images)


def test_the_figures_show_the_recording(run, images, recorded):
    small = recording.glimpse(run.network, run.snn, run.simulation, images, 0)
    assert sorted(small.spikes[1].sum((0, 1))) == sorted(recorded.spikes[1].sum((0, 1)))
    steps, neurons = figures.spike_raster(recorded, image=3).axes[1].lines[0].get_data()
    np.testing.assert_array_equal([steps - 1, neurons], np.nonzero(recorded.spikes[1][:, 3]))
    trace, threshold, spikes = figures.membrane_traces(recorded).axes[1].lines
    before, after = trace.get_ydata()[1:].reshape(-1, 2).T
    np.testing.assert_allclose(before - after, before > threshold.get_ydata()[0], atol=1e-6)
    assert list(spikes.get_xdata()) == list(np.flatnonzero(before > 1) + 1) != []
    wanted, rates = figures.rates_against_activations(recorded).axes[0].lines[1].get_data()
    assert np.corrcoef(wanted, rates)[0, 1] > 0.6


def test_a_layer_that_settles_shows_its_rate_from_when_it_begins(images):
    network = snn_jax.Network(VGG(3, (4, 4)), images.shape[1:])
    snn = snn_jax.SNN.from_paper_thresholds(network.init(), [4.0, 0.25])
    simulation = snn_jax.Simulation(200, "direct", settling=160)
    recorded = snn_jax.record(network, snn, simulation, images[:2], layers=[1])
    assert recorded.first_steps == (80,)
    wanted, rates = figures.rates_against_activations(recorded).axes[0].lines[1].get_data()
    assert wanted.max() > 0.5
    np.testing.assert_allclose(rates, wanted.clip(0, 1), atol=0.05)


@pytest.mark.commands
def test_a_stopped_image_counts_only_its_steps_so_far(run, tiny_dataset, images, monkeypatch):
    how = run.network, run.snn, snn_jax.Simulation(29)
    keys = jax.random.wrap_key_data(example_keys(images, 0))
    logits = np.asarray(snn_jax.simulate(*how, images, keys).logits_by_step)
    lead = np.diff(np.sort(logits)[..., -2:])[..., 0]
    sure = lead > 3.0 * np.sqrt(1 - np.arange(1, 30) / 29)[:, None]
    last = np.where(sure.any(0), sure.argmax(0), 28)
    stopped = early_stopping.evaluate(*how, tiny_dataset.test, margin=3.0, seed=0)
    assert len(set(last)) > 3 and stopped.steps == pytest.approx(last.mean() + 1)
    correct = logits.argmax(-1) == tiny_dataset.test.labels
    assert stopped.evaluation.accuracy == pytest.approx(correct[last, range(37)].mean())
    assert stopped.accuracy_without_stopping == pytest.approx(correct[-1].mean())
    so_far = snn_jax.record(*how, images).spikes[0].cumsum(0)[last, range(37)]
    np.testing.assert_allclose(stopped.evaluation.activity[0], so_far.mean(0), rtol=1e-6)

    with pytest.raises(snn_jax.InputError, match="37 validation examples, too few"):
        early_stopping.choose_margin(*how, tiny_dataset.test, seed=0)
    monkeypatch.setattr(early_stopping, "ONE_IN", 37)
    margin = early_stopping.choose_margin(*how, tiny_dataset.test, seed=0)
    leaders = logits.argmax(-1)
    misled = (early_stopping.confidence(lead, len(lead)) * (leaders != leaders[-1]))[:-1].max(0)
    assert margin == pytest.approx(float(np.sort(misled)[-2]), abs=1e-5)
