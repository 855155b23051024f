"""The forecast of a run's spiking stages."""

import itertools
import json
import types

import numpy as np
import pytest

import snn_jax
from snn_jax.graph import capacity
from snn_jax.runs import preparation, rehearsal


def test_it_counts_the_examples_that_a_run_goes_through(tiny_config, tiny_run, tmp_path):
    experiment = preparation.prepare(tiny_config, tmp_path, None)
    results = json.loads((tiny_run / "results.json").read_text())
    history, validated = results["hybrid"]["history"], results["cheapest"]["validation_examples"]
    simulated = 2 * results["test_examples"] + (len(history) + 1) * validated
    learned = history[-1]["step"] * tiny_config.finetune.batch_size
    assert rehearsal.examples_ahead(experiment) == (simulated, learned)
    assert rehearsal.spiking_seconds(experiment) is None
    assert experiment.is_new and not preparation.prepare(tiny_config, tiny_run, None).is_new


@pytest.mark.commands
@pytest.mark.parametrize("kind", ["images", "graded", "by step"])
def test_it_scales_up_one_timed_batch_of_each_kind(kind, tiny_config, tmp_path, monkeypatch):
    config = tiny_config
    if kind == "graded":
        config.snn.update(neuron="graded", encoding="direct")
        config.finetune.epochs = 0
    if kind == "by step":
        x = np.random.default_rng(0).normal(size=(60, 12, 2))
        np.savez(tmp_path / "x.npz", x_train=x[:50], y_train=x[:50], x_test=x[50:], y_test=x[50:])
        config = snn_jax.load_config("sequences")
        config.data.path, config.model.hidden = str(tmp_path / "x.npz"), (8,)
    experiment = preparation.prepare(config, tmp_path / "run", None)
    a_second_each = types.SimpleNamespace(perf_counter=itertools.count().__next__)
    monkeypatch.setattr(rehearsal, "time", a_second_each)
    monkeypatch.setattr(rehearsal, "WORTH_REHEARSING", 0)
    monkeypatch.setattr(capacity, "MOST_EXAMPLES", 4)
    assert rehearsal.spiking_seconds(experiment) == sum(rehearsal.examples_ahead(experiment)) / 4
    assert not (tmp_path / "run").exists()
