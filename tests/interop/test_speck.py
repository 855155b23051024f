import h5py
import nir
import numpy as np
import pytest
from random_snns import Mine, random_snn

from snn_jax import SNN, InputError, Network, Simulation, to_nir
from snn_jax.graph.network import random_weights
from snn_jax.interop import speck
from snn_jax.interop.nir_export import write
from snn_jax.models import VGG, AvgPool, Conv, Dense, flatten
from snn_jax.models.compact import Compact


def export(features, hidden, shape=(32, 32, 2), leak=1.0):
    return export_module(VGG(10, features, hidden), shape, leak)


def export_module(module, shape, leak=1.0, mean=0.0):
    network = Network(module, shape, mean, 1.0)
    weights, ones = random_weights(network.graph, 0), [1.0] * len(network.layers)
    return to_nir(network, SNN.from_paper_thresholds(weights, ones, leak), Simulation(4), "speck")


def test_memory_is_counted_in_powers_of_two():
    layer = speck.CoreLayer("conv", (16, 17, 17), (24, 17, 17), (3, 3))
    assert (layer.kernel_memory, layer.neuron_memory) == (16 * 16 * 32, 24 * 32 * 32)
    assert np.flatnonzero(layer.fits).tolist() == [0, 1, 2, 3, 4]


@pytest.mark.commands
def test_each_layer_gets_8_bits_and_a_core_that_holds_it(caplog):
    graph = export((64, "A", 32, "A", "A"), (128,))
    cores = graph.metadata["cores"]
    assert list(cores) == ["Conv_0", "Conv_1", "Dense_0", "readout"]
    assert len(set(cores.values())) == 4
    # They need 64 Ki of neurons, 32 Ki of kernel, and 64 Ki of kernel.
    assert cores["Conv_0"] in (0, 1, 2) and cores["Conv_1"] in (3, 4, 5, 6)
    assert cores["Dense_0"] in (5, 6)
    for name in cores:
        weight = graph.nodes[name].weight
        assert np.array_equal(weight, weight.round()) and 64 < np.abs(weight).max() <= 127
    assert {type(node) for node in graph.nodes.values()} == {
        *(nir.Input, nir.Conv2d, nir.IF, nir.SumPool2d, nir.Flatten, nir.Affine, nir.Output)
    }
    assert "rounded to 8 bits" in caplog.text and "No chip has run" in caplog.text


@pytest.mark.parametrize(
    ("features", "hidden", "shape", "words"),
    [
        ((32, "A", "A"), (128,), (32, 32, 2), "Dense_0 needs 256 Ki of kernel.*model.hidden"),
        (
            (128, "A", "A", 4),
            (),
            (32, 32, 2),
            "Conv_0 needs 4 Ki .* 128 Ki of neuron.*model.features",
        ),
        ((2,), (), (32, 32, 2), "readout has a kernel with a side of 32"),
        ((2, "A", "A", "A"), (), (32, 32, 2), "AvgPool_2 pools over 8×8"),
        ((1, "A", "A", 1, "A"), (), (66, 66, 2), "Conv_0 has an output map with a side of 66"),
        ((2,), (1025,), (2, 2, 2), "Dense_0 has a width of 1,025"),
        ((2,), (4,) * 8, (4, 4, 2), "10 layers with weights, and the chip 9 cores"),
        ((4,), (256,) * 4, (2, 2, 2), r"Dense_\d needs 64 Ki .* other layers need all the cores"),
    ],
)
def test_a_layer_that_does_not_fit_is_named_with_what_to_shrink(features, hidden, shape, words):
    with pytest.raises(InputError, match=words):
        export(features, hidden, shape)


@pytest.mark.parametrize("shape", [(34, 34), (96, 128)])
def test_the_network_of_the_events_preset_fits(shape):
    network = Network(Compact(101), (*shape, 2), 0.0, 1.0, values="real", time_bins=4)
    snn = SNN.from_paper_thresholds(random_weights(network.graph, 0), [1.0] * len(network.layers))
    graph = to_nir(network, snn, Simulation(4, "frames"), "sinabs")
    assert not speck.refusal(graph, network)
    speck.fill_strided_kernels(graph)
    first = graph.nodes["Conv_0"]
    unrounded = (shape[0] + 2 - first.weight.shape[2]) / first.stride[0] + 1  # as Sinabs has it
    assert unrounded == network.layers[0].shape[0]


def test_one_refusal_has_both_the_settings_and_the_sizes():
    with pytest.raises(InputError, match=r"Speck cannot run a leak.*snn.leak=1.*Dense_0 needs"):
        export((32, "A", "A"), (128,), leak=0.9)
    with pytest.raises(InputError, match=r"learn_leaks=False\.$"):  # The advice on size works.
        export((32, "A", "A"), (32,), leak=0.9)


@pytest.mark.parametrize(
    ("middle", "words"),
    [
        (lambda x, activate: AvgPool((1, 2))(x), "pools over 1×2"),
        (lambda x, activate: activate(Conv(2, 16, padding=8)(x)), "padding of 8"),
        (lambda x, activate: activate(Conv(2)(Conv(2)(x))), "takes currents"),
        (lambda x, activate: activate(AvgPool()(Conv(2)(x))), "takes currents"),
    ],
)
def test_what_no_core_computes_is_refused(middle, words):
    module = Mine(lambda x, activate: Dense(3)(flatten(middle(activate(Conv(2)(x)), activate))))
    with pytest.raises(InputError, match=words):
        export_module(module, (4, 4, 2))


SMALL = Mine(lambda x, activate: Dense(3)(activate(Dense(4, use_bias=True)(flatten(x)))))


def test_centred_input_is_refused():
    with pytest.raises(InputError, match=r"data\.mean=0"):
        export_module(SMALL, (2, 2, 2), mean=0.5)


def test_a_core_has_one_threshold_either_reset_and_biases_of_8_bits(tmp_path):
    network, path = Network(SMALL, (2, 2, 2), 0.0, 1.0), tmp_path / "net.nir"
    snn, simulation = random_snn(network, per_channel=True), Simulation(4, reset="zero")
    write(path, network, snn, simulation, "speck")
    with h5py.File(path) as file:
        assert file["node/nodes/Dense_1_neurons/v_threshold"].shape == ()
    snn.weights["Dense_1"]["bias"] += 10
    with pytest.raises(InputError, match=r"Dense_1 has a bias of .* 8 bits"):
        to_nir(network, snn, simulation, "speck")
