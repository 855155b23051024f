import logging
import resource
import sys
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
import nir
import numpy as np
import pytest
import torch
from spikingjelly.activation_based import nir_exchange
from torch.nn import functional

from snn_jax import SNN, Simulation, evaluate, record, save
from snn_jax.errors import InputError
from snn_jax.graph.network import Network, random_weights
from snn_jax.interop import nir_convolutions
from snn_jax.interop.nir_export import to_nir, write
from snn_jax.models import VGG, AvgPool, Conv, Dense, MaxPool, ResNet, flatten
from snn_jax.simulation.inputs import encode
from snn_jax.simulation.simulate import simulate


class Mine(nn.Module):
    body: Callable

    @nn.compact
    def __call__(self, x, activate):
        return self.body(x, activate)


def branching(x, activate):
    """Biases, a pooled shortcut, constant factors, a shared layer and two paths to the output."""
    x = activate(Conv(4, 5, use_bias=True)(x))
    y = activate(Conv(4, stride=2, use_bias=True)(x) + AvgPool()(x) / 2)
    shared = Conv(4)
    y = activate(0.5 * shared(activate(shared(y))) - -y)
    z = activate(Dense(6, use_bias=True)(activate(flatten(y))))
    return Dense(5, use_bias=True)(z) + Dense(5)(y.mean((1, 2)))


def random_snn(network, leak=1.0, per_channel=False):
    rng = np.random.default_rng(0)

    def draw(like):
        fan_in = np.prod(like.shape[:-1]) if like.ndim > 1 else 100
        return jnp.asarray(rng.normal(0.3, 1.4, like.shape) / fan_in**0.5, jnp.float32)

    shapes = [layer.shape[-1:] if per_channel else () for layer in network.layers]
    thresholds = tuple(jnp.asarray(rng.uniform(1, 2, shape), jnp.float32) for shape in shapes)
    weights = jax.tree.map(draw, jax.eval_shape(network.init))
    return SNN(weights, thresholds, (jnp.float32(leak),) * len(shapes), jnp.log(3.0))


def run_in_spikingjelly(path, inputs):
    """Follows the file's metadata, as docs/export.md does."""
    graph = nir.read(path)
    model = nir_exchange.import_from_nir(graph, dt=graph.metadata["dt"])
    for name, node in graph.nodes.items():
        if "v_initial" in node.metadata:
            neurons = model.get_submodule(name).module
            neurons.v_reset, neurons.v = None, float(node.metadata["v_initial"])
    total, state = 0, None
    for x in np.array(inputs).reshape(*inputs.shape[:2], -1):
        current, state = model(torch.tensor(x[:, graph.metadata["input_order"]]), state)
        total = total + current
    return total.detach().numpy() * graph.metadata["logit_scale"]


def assert_same_in_spikingjelly(path, network, snn, simulation, images=None):
    if images is None:
        images = np.random.default_rng(1).integers(0, 256, (2, *network.image_shape), np.uint8)
    keys, steps = jax.random.split(jax.random.key(0), len(images)), simulation.timesteps
    output = jax.jit(lambda: simulate(network, snn, simulation, images, keys))()
    assert all(counts.any() for counts in output.spike_counts)
    write(path, network, snn, simulation)
    if simulation.encoding == "direct":
        metadata = nir.read(path).metadata
        inputs = np.float32((images / 255 - metadata["pixel_mean"]) / metadata["pixel_std"])
    else:
        inputs = encode(network, simulation, images, keys)(jnp.arange(steps))
    logits = run_in_spikingjelly(path, jnp.broadcast_to(inputs, (steps, *images.shape)))
    np.testing.assert_allclose(logits, output.logits, atol=1e-4)


@pytest.mark.parametrize(
    ("module", "simulation", "leak", "per_channel"),
    [
        (VGG(5, (4, "A", 6, "A"), (7,)), Simulation(12), 1.0, False),
        (ResNet(5, (1, 1), (4, 6)), Simulation(12, "direct", 0.5), 1.0, True),
        (Mine(branching), Simulation(12, "poisson", 0.5), 0.8, True),
    ],
)
def test_spikingjelly_gives_the_same_logits(tmp_path, module, simulation, leak, per_channel):
    network = Network(module, (8, 10, 3))
    snn = random_snn(network, leak, per_channel)
    assert_same_in_spikingjelly(tmp_path / "net.nir", network, snn, simulation)


def odd_kernels(x, activate):
    """Groups, oblong kernels, uneven padding and overlapping windows."""
    x = activate(Conv(6, (1, 3), groups=3, use_bias=True)(x))
    x = activate(Conv(6, 3, 2, padding=((0, 1), (0, 1)), groups=6)(x))
    x = activate(Conv(4, (3, 1), dilation=2)(nn.avg_pool(x, (3, 3), (1, 1), "SAME")))
    return Dense(5)(flatten(activate(Conv(4, (4, 3), padding=0)(x))))


def sliced(x, activate):
    """He et al.'s shortcut without weights, a crop, a concatenation and an unfolded batch norm."""
    x = activate(Conv(4)(x[..., ::-1]))
    shortcut = jnp.pad(x[:, ::2, ::2], ((0, 0), (0, 0), (0, 0), (1, 1)))
    x = activate(Conv(6, stride=2)(x) + shortcut)
    x = jnp.concatenate([x[:, 1:3, 1:4, 2:], Conv(2, padding=0)(x)], -1)
    x = activate(1 - x * jnp.linspace(-1, 2, 6).reshape(1, 1, 1, 6))
    return Dense(5)(flatten(x)[:, 3::2])


def standardising(x, activate):
    """Its shift meets the zeros that pad the map, so no bias can stand in for it."""
    x = (x - jnp.array([[[[-0.2, 0.1, 0.3]]]])) / jnp.array([[[[0.5, 1.0, 2.0]]]])
    return Dense(5)(flatten(activate(Conv(4)(x))))


def along_a_signal(x, activate):
    """Its input is saved as [leads, length], and each lead has a mean."""
    x = x.reshape(len(x), 1, 3, 80).transpose(0, 1, 3, 2) - jnp.array([[[[0.3, 0.0, -0.2]]]])
    x = activate(Conv(4, (1, 5), (1, 2), padding=0)(x))
    x = activate(Conv(4, (1, 4), padding=((0, 0), (1, 2)), groups=2)(AvgPool((1, 2))(x)))
    return Dense(5)(flatten(x))


@pytest.mark.commands
@pytest.mark.parametrize(
    ("body", "encoding"),
    [
        (odd_kernels, "direct"),
        (sliced, "direct"),
        (standardising, "direct"),
        (standardising, "poisson"),
        (along_a_signal, "direct"),
    ],
)
def test_any_linear_map_of_channels_and_windows_is_exported(tmp_path, body, encoding):
    network, path = Network(Mine(body), (8, 10, 3)), tmp_path / "net.nir"
    assert_same_in_spikingjelly(path, network, random_snn(network), Simulation(12, encoding, 0.5))
    kinds = {type(node) for node in nir.read(path).nodes.values()}
    assert kinds & {nir.Conv1d, nir.Conv2d} == {
        nir.Conv1d if body is along_a_signal else nir.Conv2d
    }


@pytest.mark.commands
def test_filling_a_kernel_with_zeros_changes_no_output():
    random, exported = np.random.default_rng(0), 0
    for along_rows in [False, True] * 150:
        size, stride, dilation, top, left = random.integers(1, 4, (5, 2)).tolist()
        shape = 1 if along_rows else int(random.integers(7, 10)), int(random.integers(7, 10)), 2
        size, top = ((1, size[1]), (1, 1)) if along_rows else (size, top)
        padding = np.array([top, left]) - 1
        conv = Conv(3, size, stride, padding=padding.tolist(), dilation=dilation)
        weight, bias = random.normal(size=(3, 2, *size)), np.zeros(3)
        x = torch.tensor(random.normal(size=(2, *shape[:2])))
        padded = functional.pad(x, padding[::-1].ravel().tolist())
        expected = functional.conv2d(padded, torch.tensor(weight), None, stride, 0, dilation)
        node = nir_convolutions.to_nir(nir, conv, shape, weight, bias, along_rows)
        if node is None:
            assert stride == [1, 1] and not along_rows
            continue
        convolve = functional.conv1d if along_rows else functional.conv2d
        x, expected = (x[:, 0], expected[:, 0]) if along_rows else (x, expected)
        found = convolve(
            x, torch.tensor(node.weight), None, node.stride, node.padding, node.dilation
        )
        np.testing.assert_allclose(found, expected, atol=1e-9)
        assert tuple(node.output_type["output"]) == expected.shape
        exported += 1
    assert exported > 280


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


def test_a_potential_equal_to_the_threshold_does_not_fire(tmp_path):
    network = Network(Mine(lambda x, activate: Dense(2)(activate(flatten(x)))), (1, 2, 1))
    snn = random_snn(network)._replace(thresholds=(jnp.array(2.0),))
    white = np.full((1, 1, 2, 1), 255, np.uint8)
    assert_same_in_spikingjelly(tmp_path / "net.nir", network, snn, Simulation(4), white)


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
        ("sinabs", Simulation(4, reset="zero"), 0.9, "with snn.reset=subtract, and snn.leak=1"),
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


def test_a_missing_package_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "nir", None)
    with pytest.raises(InputError, match=r"snn-jax\[nir\]"):
        to_nir(SMALL, random_snn(SMALL), Simulation(4))
