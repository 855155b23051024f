"""The effective count, NeuroBench's, the estimate with memory, and the figures by step and pair."""

import flax.linen as nn
import jax
import numpy as np
import pytest
import reference
from scipy import stats

import snn_jax
from snn_jax import SNN, Network, Simulation
from snn_jax.data import Split
from snn_jax.models import VGG, AvgPool, Conv, Dense, MaxPool, flatten
from snn_jax.report import operations
from snn_jax.stages.evaluation import measure_ann, measure_snn
from snn_jax.stages.measures import metrics
from snn_jax.stages.measures.statistics import paired

RANDOM = np.random.default_rng(0)
IMAGES = (RANDOM.integers(256, size=(6, 6, 6, 1)) * (RANDOM.random((6, 6, 6, 1)) < 0.6)).astype(
    "u1"
)
NETWORK = Network(VGG(3, (4, 4)), (6, 6, 1), mean=0.0, std=1.0)
PRICES = operations.Prices()


def both(network, snn, simulation, x=IMAGES):
    """The entries of the ANN with the same weights, and of the SNN."""
    split = Split.of_arrays(x)
    ann = measure_ann(network, snn.weights, split, "float32")
    test = measure_snn(network, snn, simulation, split, 0, ann)
    return (
        metrics.of_ann(network, snn.weights, split, ann, PRICES),
        metrics.of_snn(network, snn, simulation, split, test, ann, PRICES),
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
    ann, spiking = both(NETWORK, snn, simulation)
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


def test_neurobench_pays_for_direct_input_at_every_step_and_multiplies_averaged_spikes():
    network = Network(VGG(3, (4, "A", 4)), (6, 6, 1), mean=0.0, std=1.0)
    weights = jax.tree.map(lambda w: w * (RANDOM.random(w.shape) < 0.7), network.init())
    snn = SNN.from_paper_thresholds(weights, [0.8, 0.4])
    simulation = Simulation(27, "direct")  # more than one block of steps
    ann, spiking = both(network, snn, simulation)
    first, second = snn_jax.record(network, snn, simulation, IMAGES).spikes
    averaged = first.reshape(-1, 3, 2, 3, 2, 4).mean((2, 4))
    macs = 27 * products(IMAGES, weights["Conv_0"]["kernel"])
    macs += products(averaged, weights["Conv_1"]["kernel"])
    accumulates = products(second, weights["readout"]["kernel"])
    assert spiking["neurobench_macs"] == pytest.approx(macs)
    assert spiking["neurobench_accumulates"] == pytest.approx(accumulates) and accumulates > 0
    assert spiking["neurobench_energy_pj"] == pytest.approx(4.6 * macs + 0.9 * accumulates)
    assert ann["neurobench_energy_pj"] == pytest.approx(ann["effective_energy_pj"])


def test_neurobench_adds_frames_only_if_no_count_is_above_one():
    network = Network(VGG(3, (4,)), (6, 6, 1), mean=0.0, std=1.0, values="real", time_bins=3)
    snn = SNN.from_paper_thresholds(network.init(), [1e6])  # so that only the input costs
    events = np.float32(RANDOM.random((len(IMAGES), 3, 6, 6, 1)) < 0.3)
    count = products(events, snn.weights["Conv_0"]["kernel"])
    for factor, expected in (1, (count, 0)), (2, (0, count)):
        _, found = both(network, snn, Simulation(3, "frames"), factor * events)
        assert (found["neurobench_accumulates"], found["neurobench_macs"]) == pytest.approx(
            expected
        )
        assert found["effective_synaptic_operations"] == pytest.approx(factor * count)


class Pooled(nn.Module):
    @nn.compact
    def __call__(self, x, activate):
        x = AvgPool()(activate(Conv(4)(x)))
        x = MaxPool()(activate(Conv(4)(x)))
        return Dense(3)(flatten(x))


def test_a_qcfs_ann_pays_for_the_bits_of_its_integers():
    network, split = Network(Pooled(), (6, 6, 1), levels=4), Split.of_arrays(IMAGES)
    weights = network.init()
    test = measure_ann(network, weights, split, "float32")
    ann = metrics.of_ann(network, weights, split, test, PRICES)
    macs = [layer["effective_macs"] for layer in ann["costs_by_layer"]]
    bits = np.array([8, 5, 3])  # pixels; a sum of four, 0 to 16; a maximum, 0 to 4
    assert min(macs) > 0 and ann["activation_bits"] == pytest.approx(np.average(bits, weights=macs))
    each = 0.03 + 0.2 * (bits - 1) / 7 + 2.5 * (1 + bits / 8)
    others = 2.53 * sum(ann["other_operations"].values())
    assert ann["energy_with_memory_pj"] == pytest.approx(each @ macs + others)


def test_qcfs_of_one_level_costs_what_its_snn_does():
    network = Network(VGG(3, (4, 4)), (6, 6, 1), levels=1)
    snn = SNN.from_paper_thresholds(network.init(), [1, 1])
    ann, spiking = both(network, snn, Simulation(1, "direct", 0.5))
    assert ann["effective_synaptic_operations"] > 0
    for count in "energy_with_memory_pj", "neurobench_energy_pj":
        assert ann[count] == pytest.approx(spiking[count])


def test_the_estimate_with_memory_by_hand():
    others = {"neuron_updates": 10, "bias_additions": 4}
    ann = {"effective_synaptic_operations": 0, "effective_macs": 100, "other_operations": others}
    snn = ann | {"effective_synaptic_operations": 50, "timesteps": 2}
    functions = {"function_inputs": 3, "function_operations": 7}
    prices = operations.Prices(add=1, mac=15, byte=100, potential_bytes=3)
    for stage, energy in [
        (ann, 100 * 215 + 10 * 101 + 4 * 101),
        (ann | {"activation_bits": 4}, 100 * (7 + 150) + 10 * 101 + 4 * 101),
        (snn, 50 * 701 + 100 * 215 + 10 * 601 + 4 * 101),
        (snn | {"timesteps": 1}, 50 * (1 + 112.5) + 100 * 215 + 10 * 101 + 4 * 101),
        (ann | {"other_operations": functions}, 100 * 215 + 3 * 100 + 7 * 15),
        (snn | {"other_operations": functions}, 50 * 702 + 100 * 215 + 3 * 300 + 7 * 15),
    ]:
        assert operations.energy_with_memory(stage, prices) == energy
    assert operations.Prices().byte == 20 / 8  # Horowitz: 20 pJ for 64 bits of a 32 KB SRAM


@pytest.mark.parametrize("steps", [1, 3])
def test_the_figures_at_a_step_are_those_of_a_shorter_simulation(steps):
    snn = SNN.from_paper_thresholds(NETWORK.init(), [0.8, 0.8])
    long, short = (both(NETWORK, snn, Simulation(t, "direct"))[1] for t in (5, steps))
    assert long["agreement_by_step"][:steps] == short["agreement_by_step"]
    assert long["spikes_by_step"][steps - 1] == pytest.approx(np.mean(short["spikes_per_neuron"]))
    for count in "effective_energy_pj", "energy_with_memory_pj":
        assert long[f"{count}_by_step"][steps - 1] == pytest.approx(short[count], rel=0.02)
        assert long[f"{count}_by_step"][-1] == pytest.approx(long[count])
        assert sum(layer[count] for layer in long["costs_by_layer"]) == pytest.approx(long[count])


def test_poisson_input_costs_its_spikes_by_every_count(tiny_run):
    stage = snn_jax.load(tiny_run).results["hybrid"]
    first, _, readout = (x["effective_synaptic_operations"] for x in stage["costs_by_layer"])
    assert stage["neurobench_accumulates"] == pytest.approx(first + readout)
    assert stage["effective_macs"] == 0 < stage["neurobench_macs"]  # after the average pool
    energies = np.array(stage["energy_with_memory_pj_by_step"])
    assert energies[1:] / energies[-1] == pytest.approx(np.arange(2, 7) / 6, abs=0.06)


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
