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

from snn_jax import SNN, Simulation
from snn_jax.errors import InputError
from snn_jax.graph.network import Network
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
    for x in torch.tensor(np.asarray(inputs)).permute(0, 1, 4, 2, 3):
        current, state = model(x, state)
        total = total + current
    return total.detach().numpy() * graph.metadata["logit_scale"]


def assert_same_in_spikingjelly(path, network, snn, simulation, images=None):
    if images is None:
        images = np.random.default_rng(1).integers(0, 256, (2, *network.image_shape), np.uint8)
    keys, steps = jax.random.split(jax.random.key(0), len(images)), simulation.timesteps
    output = jax.jit(lambda: simulate(network, snn, simulation, images, keys))()
    assert all(counts.any() for counts in output.spike_counts)
    inputs = encode(network, simulation, images, keys)(jnp.arange(steps))
    write(path, network, snn, simulation)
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
        (lambda x: jnp.concatenate([x, x], -1), "concatenate after Conv_0 cannot"),
        (lambda x: x + 1, "add after Conv_0 cannot"),
        (lambda x: x * jnp.arange(4.0).reshape(1, 1, 1, 4), "mul after Conv_0 cannot"),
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


def test_a_leak_above_one_is_refused():
    with pytest.raises(InputError, match=r"Conv_0 has a leak of 1\.1"):
        to_nir(SMALL, random_snn(SMALL, 1.1), Simulation(4))


def test_a_missing_folder_is_refused(tmp_path):
    with pytest.raises(InputError, match="cannot be written"):
        write(tmp_path / "missing" / "net.nir", SMALL, random_snn(SMALL), Simulation(4))


def test_a_missing_package_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "nir", None)
    with pytest.raises(InputError, match=r"snn-jax\[nir\]"):
        to_nir(SMALL, random_snn(SMALL), Simulation(4))
