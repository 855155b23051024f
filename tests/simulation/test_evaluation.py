import dataclasses

import jax
import numpy as np
import pytest

import snn_jax
from snn_jax.graph import capacity
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.runtime.probes import example_keys
from snn_jax.simulation import inputs


@pytest.fixture(scope="module")
def run(tiny_run):
    return snn_jax.load(tiny_run)


def test_counts_every_image_once_and_resumes_whatever_the_batch(
    run, tiny_dataset, monkeypatch, tmp_path
):
    split = tiny_dataset.test
    whole = snn_jax.evaluate(run.network, run.snn, run.simulation, split)
    predicted = run.predict(split.read(range(len(split)))).argmax(1)
    assert whole.accuracy == np.mean(predicted == split.labels)

    class Stopping(Checkpoints):
        def save(self, trees, notes):
            super().save(trees, notes)
            if notes["examples"] == 10:
                raise KeyboardInterrupt

    monkeypatch.setattr(capacity, "examples_at_once", lambda *_, **__: 5)
    arguments = dataclasses.replace(run.network), run.snn, run.simulation, split
    with pytest.raises(KeyboardInterrupt):
        snn_jax.evaluate(*arguments, checkpoints=Stopping(tmp_path, save_seconds=0))
    resumed = snn_jax.evaluate(*arguments, checkpoints=Checkpoints(tmp_path))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), whole, resumed)


def test_accuracy_at_a_step_is_that_of_a_shorter_simulation(run, tiny_dataset):
    long, short = (
        snn_jax.evaluate(run.network, run.snn, simulation, tiny_dataset.train)
        for simulation in (run.simulation, snn_jax.Simulation(3))
    )
    np.testing.assert_array_equal(long.accuracy_by_step[:3], short.accuracy_by_step)
    assert long.accuracy > long.accuracy_by_step[0]


def test_counted_input_spikes_are_those_drawn_under_a_gain(run, tiny_dataset):
    simulation, split = snn_jax.Simulation(6, input_gain=2.0), tiny_dataset.test
    counted = snn_jax.evaluate(run.network, run.snn, simulation, split).input_spikes.sum()
    keys = jax.random.split(jax.random.key(0), len(split))
    encoded = inputs.encode(run.network, simulation, split.read(range(len(split))), keys)
    spikes = encoded(jax.numpy.arange(6))
    assert counted == pytest.approx(np.count_nonzero(spikes) / len(split), rel=0.01)


def test_an_image_gets_the_same_logits_in_any_company(run, tiny_dataset):
    images = tiny_dataset.test.read(range(9))
    np.testing.assert_allclose(run.predict(images)[[7, 2]], run.predict(images[[7, 2]]), atol=1e-5)
    assert not np.array_equal(example_keys(images, 0), example_keys(images, 1))
