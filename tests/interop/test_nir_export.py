import json
import logging
import resource
import sys

import jax
import jax.numpy as jnp
import nir
import numpy as np
import pytest
from random_snns import Mine, random_snn

from snn_jax import SNN, Simulation, evaluate, load, record, save
from snn_jax.data.evaluation_data import conform_images
from snn_jax.errors import InputError
from snn_jax.graph.network import Network, random_weights
from snn_jax.interop.nir_export import to_nir, write
from snn_jax.models import VGG, AvgPool, Conv, Dense, MaxPool, flatten
from snn_jax.runs.cli import commands


def chain_of(layers):
    def body(x, activate):
        x = flatten(x)
        for _ in range(layers):
            x = activate(Dense(16)(x))
        return Dense(3)(x)

    return Network(Mine(body), (2, 3, 1))


@pytest.mark.commands
def test_depth_is_no_limit():
    network = chain_of(250)
    snn = SNN(random_weights(network.graph, 0), (1.0,) * 250, (1.0,) * 250, 0.0)
    graph = to_nir(network, snn, Simulation(4))
    assert sum(isinstance(node, nir.IF) for node in graph.nodes.values()) == 250


@pytest.mark.commands
@pytest.mark.parametrize(("settling", "uses_v_leak"), [(3, False), (20, True)])
def test_a_leaky_network_that_settles_gives_the_same_spikes(settling, uses_v_leak):
    network, simulation = chain_of(3), Simulation(30, "direct", 0.5, settling=settling)
    snn = random_snn(network)._replace(leaks=(jnp.float32(0.7),) * 3)
    snn = snn._replace(thresholds=tuple(theta / 4 for theta in snn.thresholds))
    images = np.random.default_rng(1).integers(0, 256, (8, 2, 3, 1), np.uint8)
    nodes = to_nir(network, snn, simulation).nodes
    spikes = [images.reshape(8, -1) / 127.5 - 1] * 30
    for layer, ours in enumerate(record(network, snn, simulation, images).spikes):
        cell = nodes[f"Dense_{layer}_neurons"]
        synapses, v = nodes[f"Dense_{layer}"], cell.metadata["v_initial"]
        for t in range(30):
            current = spikes[t] @ synapses.weight.T + getattr(synapses, "bias", 0)
            current *= t >= cell.metadata["first_step"]
            v = v + (cell.v_leak - v + cell.r * current) / cell.tau
            spikes[t] = v > cell.v_threshold
            v = v - spikes[t] * cell.v_threshold
        assert ours.any()
        np.testing.assert_array_equal(spikes, ours)
    assert cell.v_leak.any() == uses_v_leak


SMALL = Network(VGG(5, (4, "A")), (4, 4, 3), (0.4, 0.5, 0.6), 0.6)
ALWAYS = {"reset", "time", "pixels", "encoding", "readout"}


@pytest.mark.parametrize(
    ("simulation", "leak", "more"),
    [
        (Simulation(8), 1.0, set()),
        (Simulation(8, "direct", 0.5, "bfloat16"), 1.0, {"initial_potential", "precision"}),
        (Simulation(8, settling=2), 1.0, {"settling"}),
        (Simulation(8), 0.9, {"initial_potential", "leak"}),
    ],
)
def test_what_nir_cannot_express_is_logged_and_saved(tmp_path, caplog, simulation, leak, more):
    write(tmp_path / "net.nir", SMALL, random_snn(SMALL, leak), simulation)
    metadata = nir.read(tmp_path / "net.nir").metadata
    assert set(metadata["not_expressed"]) == ALWAYS | more
    assert all(text in caplog.text for text in metadata["not_expressed"].values())
    assert (metadata["timesteps"], metadata["encoding"]) == (8, simulation.encoding)
    assert metadata["pixel_mean"].tolist() == [0.4, 0.5, 0.6]


@pytest.mark.parametrize(
    ("operation", "words"),
    [
        (lambda x: MaxPool()(x), "MaxPool_0 cannot be exported, since NIR has no max pooling"),
        (lambda x: jnp.concatenate([x, x], 1), "concatenate after Conv_0 cannot"),
        (lambda x: x * jnp.arange(4.0).reshape(1, 1, 4, 1), "mul after Conv_0 cannot"),
        (lambda x: Conv(4, (1, 2), padding=0)(x), "Conv_1 .* treat its rows and columns alike"),
        (lambda x: x + AvgPool((4, 4))(x), "add after Conv_0 cannot"),
        (lambda x: x.reshape(-1, 2, 8, 4), "reshape after Conv_0 cannot"),
    ],
)
def test_other_operations_are_refused(tmp_path, operation, words):
    module = Mine(lambda x, activate: Dense(5)(flatten(activate(operation(Conv(4)(x))))))
    network = Network(module, (4, 4, 3))
    with pytest.raises(InputError, match=words):
        write(tmp_path / "net.nir", network, random_snn(network), Simulation(4, "direct"))
    assert not (tmp_path / "net.nir").exists()


@pytest.mark.parametrize(
    ("target", "simulation", "leak", "words"),
    [
        ("norse", Simulation(4, settling=1), 1.0, "with snn.reset=zero, and snn.settling=0."),
        ("sinabs", Simulation(4, reset="zero"), 0.9, "with snn.leak=1"),
        (None, Simulation(4, neuron="signed"), 1.0, "snn.neuron=binary"),
        ("sinab", Simulation(4), 1.0, "Did you mean sinabs"),
    ],
)
def test_a_refusal_names_every_setting_to_change(target, simulation, leak, words):
    with pytest.raises(InputError, match=words):
        to_nir(SMALL, random_snn(SMALL, leak), simulation, target)


def test_leaks_by_channel_are_written_only_without_a_target():
    snn = random_snn(SMALL)._replace(leaks=(np.array([0.5, 0.75, 0.9, 1.0]),))
    neurons = to_nir(SMALL, snn, Simulation(4)).nodes["Conv_0_neurons"]
    np.testing.assert_allclose(1 - 1 / neurons.tau[:, 2, 1], snn.leaks[0])
    np.testing.assert_allclose(neurons.metadata["v_initial"][:, 2, 1], 1 - snn.leaks[0])
    with pytest.raises(InputError, match=r"finetune\.per_channel_leaks=False"):
        to_nir(SMALL, snn, Simulation(4), "spikingjelly")


def test_a_leak_above_one_is_refused():
    with pytest.raises(InputError, match=r"Conv_0 has a leak of 1\.1"):
        to_nir(SMALL, random_snn(SMALL, 1.1), Simulation(4))


def test_a_missing_folder_is_refused(tmp_path):
    with pytest.raises(InputError, match="cannot be written"):
        write(tmp_path / "missing" / "net.nir", SMALL, random_snn(SMALL), Simulation(4))


def test_a_full_disk_leaves_no_part_of_a_file(tmp_path):
    arguments = tmp_path / "net.nir", SMALL, random_snn(SMALL), Simulation(4)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    logging.disable()  # pytest may keep what is logged in a file
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(InputError, match="File too large"):
            write(*arguments)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        logging.disable(logging.NOTSET)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "place"),
    [
        (lambda snn: {"weights": jax.tree.map(lambda x: x * np.nan, snn.weights)}, "Conv_0.kernel"),
        (lambda snn: {"thresholds": (np.inf,)}, "thresholds.0"),
        (lambda snn: {"log_scale": np.nan}, "log_scale"),
    ],
)
def test_numbers_that_are_not_finite_are_not_exported_saved_or_evaluated(tmp_path, change, place):
    snn = random_snn(SMALL)
    for store in write, save:
        with pytest.raises(InputError, match=f"NaN or infinite numbers, first in .*{place}"):
            store(tmp_path / "net", SMALL, snn._replace(**change(snn)), Simulation(4))
    assert not list(tmp_path.iterdir())
    examples = np.zeros((2, *SMALL.image_shape), np.uint8), [0, 1]
    with pytest.raises(InputError, match="NaN or infinite"):
        evaluate(SMALL, snn._replace(**change(snn)), Simulation(4), examples)


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "nir", None)
    with pytest.raises(InputError, match=r"pip install nir$"):
        to_nir(SMALL, random_snn(SMALL), Simulation(4))


@pytest.mark.parametrize(("low", "high"), [(0, 16), (-3.0, 40.0)])
def test_a_run_that_stretched_its_arrays_exports_that_scaling(tmp_path, low, high):
    network, folder = Network(VGG(3, (), (4,)), (2, 2, 1), 0.3, 0.7), tmp_path / "run"
    save(folder, network, random_snn(network), Simulation(4, "direct"))
    record = json.loads((folder / "run.json").read_text())
    record["preprocessing"].update(pixel_min=low, pixel_max=high)
    (folder / "run.json").write_text(json.dumps(record))
    commands.export([str(folder), str(tmp_path / "net.nir")])
    meta = nir.read(tmp_path / "net.nir").metadata
    values = np.linspace(low, high, 16).reshape(4, 2, 2, 1)
    in_the_run = network.scale(conform_images(values, load(folder).preprocessing))
    exported = (values / 255 - meta["pixel_mean"]) / meta["pixel_std"]
    np.testing.assert_allclose(exported, in_the_run, atol=1e-5)
