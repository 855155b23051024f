"""The effective count, the estimate with memory, and the figures by step and by pair."""

import dataclasses

import jax
import numpy as np
import pytest
import reference
from scipy import stats

import snn_jax
from snn_jax import SNN, Network, Simulation
from snn_jax.data import Split
from snn_jax.models import VGG
from snn_jax.report import findings, operations, page, summary
from snn_jax.stages.evaluation import measure_ann, measure_snn
from snn_jax.stages.measures import metrics
from snn_jax.stages.measures.statistics import paired

RANDOM = np.random.default_rng(0)
IMAGES = (RANDOM.integers(256, size=(6, 6, 6, 1)) * (RANDOM.random((6, 6, 6, 1)) < 0.6)).astype(
    "u1"
)
NETWORK = Network(VGG(3, (4, 4)), (6, 6, 1), mean=0.0, std=1.0)
PRICES = operations.Prices()


def both(network, weights, snn, simulation):
    split = Split.of_arrays(IMAGES)
    ann = measure_ann(network, weights, split, "float32")
    test = measure_snn(network, snn, simulation, split, 0, ann)
    spiking = metrics.of_snn(network, snn, simulation, test.evaluation, test.pooled, ann, PRICES)
    return metrics.of_ann(network, weights, ann, PRICES), spiking | metrics.by_step(
        network, simulation, test, spiking
    )


def products(x, kernel):
    """How many have no zero on either side, for the mean image."""
    x, kernel = 1.0 * (np.asarray(x) != 0), 1.0 * (np.asarray(kernel) != 0)
    if kernel.ndim == 2:
        return (x.reshape(-1, len(kernel)) @ kernel).sum() / len(IMAGES)
    return float(reference.convolve(x.reshape(-1, *x.shape[-3:]), kernel).sum()) / len(IMAGES)


def test_effective_operations_are_the_products_without_a_zero():
    weights = jax.tree.map(lambda w: w * (RANDOM.random(w.shape) < 0.7), NETWORK.init())
    snn, simulation = SNN.from_paper_thresholds(weights, [0.8, 0.8]), Simulation(5, "direct")
    ann, spiking = both(NETWORK, weights, snn, simulation)
    recording = snn_jax.record(NETWORK, snn, simulation, IMAGES)
    first, *later = (weights[name]["kernel"] for name in ("Conv_0", "Conv_1", "readout"))
    by_layer = [products(IMAGES, first), *map(products, recording.activations, later)]
    assert [layer["effective_macs"] for layer in ann["costs_by_layer"]] == pytest.approx(by_layer)
    assert ann["effective_energy_pj"] == pytest.approx(4.6 * sum(by_layer))
    assert ann["macs"] == operations.ann_costs(NETWORK)["macs"] > 2 * ann["effective_macs"]
    assert spiking["effective_macs"] == pytest.approx(by_layer[0])
    accumulates = sum(map(products, recording.spikes, later))
    assert spiking["effective_synaptic_operations"] == pytest.approx(accumulates)

    kernels = np.concatenate([first, *later], axis=None)
    assert ann["connection_sparsity"] == pytest.approx(np.mean(kernels == 0))
    assert ann["activation_sparsity"] == pytest.approx(
        np.mean(np.array(recording.activations) == 0)
    )
    assert spiking["activation_sparsity"] == pytest.approx(np.mean(np.array(recording.spikes) == 0))
    assert ann["footprint_bytes"] == 4 * kernels.size
    assert spiking["footprint_bytes"] == 4 * (kernels.size + 2 * 2 + 2 * 144 + 3)


def test_a_staircase_of_one_level_costs_what_its_snn_does():
    network = Network(VGG(3, (4, "A", 4)), (6, 6, 1), levels=1)
    weights = network.init()
    snn = SNN.from_paper_thresholds(weights, [1, 1])
    ann, spiking = both(network, weights, snn, Simulation(1, "direct", 0.5))
    assert ann["effective_synaptic_operations"] > 0
    assert ann["effective_energy_pj"] == pytest.approx(spiking["effective_energy_pj"])


def test_the_estimate_with_memory_by_hand():
    others = {"neuron_updates": 10, "bias_additions": 4}
    ann = {"effective_synaptic_operations": 0, "effective_macs": 100, "other_operations": others}
    snn = ann | {"effective_synaptic_operations": 50, "timesteps": 2}
    prices = operations.Prices(add=1, mac=10, byte=100, potential_bytes=3)
    assert operations.energy_with_memory(ann, prices) == 100 * 210 + 10 * 101 + 4 * 101
    assert operations.energy_with_memory(snn, prices) == 50 * 701 + 100 * 210 + 10 * 601 + 4 * 101


@pytest.mark.parametrize("encoding", ["poisson", "direct"])
def test_the_figures_at_a_step_are_those_of_a_shorter_simulation(encoding):
    snn = SNN.from_paper_thresholds(NETWORK.init(), [0.8, 0.8])
    long, short = (both(NETWORK, snn.weights, snn, Simulation(t, encoding))[1] for t in (8, 3))
    assert long["agreement_by_step"][:3] == short["agreement_by_step"]
    assert long["spikes_by_step"][2] == pytest.approx(np.mean(short["spikes_per_neuron"]))
    assert long["effective_energy_pj_by_step"][2] == pytest.approx(
        short["effective_energy_pj"], rel=0.02
    )
    assert long["effective_energy_pj_by_step"][-1] == pytest.approx(long["effective_energy_pj"])


def test_pairs_agree_with_scipy():
    first, second = RANDOM.random((2, 300)) < [[0.7], [0.8]]
    found = paired(first, second)
    differing = found["only_first"] + found["only_second"]
    assert found["p_value"] == pytest.approx(stats.binomtest(found["only_first"], differing).pvalue)
    assert found["standard_error"] == pytest.approx(stats.sem(1.0 * second - first, ddof=0))
    assert paired(first, first)["p_value"] == 1


def test_a_run_chooses_its_cheapest_t_on_validation_images_and_compares_by_pairs(
    tiny_run, tiny_dataset
):
    run = snn_jax.load(tiny_run)
    results, cheapest = run.results, run.results["cheapest"]
    curve = snn_jax.evaluate(
        run.network, run.snn, run.simulation, tiny_dataset.validation
    ).accuracy_by_step
    assert cheapest["validation_accuracy_by_step"] == curve.tolist()
    enough = np.flatnonzero(curve >= cheapest["ann_validation_accuracy"] - 0.01) + 1
    assert cheapest["timesteps"] == (enough[0] if len(enough) else None)
    assert len(results["paired"]) == 3
    for pair in results["paired"]:
        gain = results[pair["second"]]["accuracy"] - results[pair["first"]]["accuracy"]
        assert pair["difference"] == pytest.approx(gain)


def test_an_snn_that_costs_more_is_said_to_with_its_break_even(tiny_run):
    results = snn_jax.load(tiny_run).results
    energies = results["hybrid"]["effective_energy_pj_by_step"]
    for ann_energy, words in (
        (1.001 * energies[1], "break even at T=2"),
        (energies[0] / 2, "at no T"),
    ):
        results["ann"]["effective_energy_pj"] = ann_energy
        assert words in " ".join(summary.table(results).split()) and words in page.render(results)
    assert not findings.costs_more(results["hybrid"], 2 * energies[-1])
    assert dataclasses.asdict(PRICES) == results["config"]["prices"]
