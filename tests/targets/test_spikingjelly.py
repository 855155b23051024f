"""Every kind of layer that exports, with its logits in SpikingJelly against ours."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import nir
import numpy as np
import pytest
import torch
from random_snns import Mine, random_snn
from spikingjelly.activation_based import nir_exchange
from torch.nn import functional

from snn_jax import Simulation, convert, finetune
from snn_jax.graph.network import Network, random_weights
from snn_jax.interop import nir_convolutions
from snn_jax.interop.nir_export import write
from snn_jax.models import VGG, AvgPool, Conv, Dense, ResNet, flatten
from snn_jax.simulation.inputs import encode
from snn_jax.simulation.simulate import simulate


def branching(x, activate):
    """Biases, a pooled shortcut, constant factors, a shared layer and two paths to the output."""
    x = activate(Conv(4, 5, use_bias=True)(x))
    y = activate(Conv(4, stride=2, use_bias=True)(x) + AvgPool()(x) / 2)
    shared = Conv(4)
    y = activate(0.5 * shared(activate(shared(y))) - -y)
    z = activate(Dense(6, use_bias=True)(activate(flatten(y))))
    return Dense(5, use_bias=True)(z) + Dense(5)(y.mean((1, 2)))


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
    write(path, network, snn, simulation, "spikingjelly")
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


def test_a_potential_equal_to_the_threshold_does_not_fire(tmp_path):
    network = Network(Mine(lambda x, activate: Dense(2)(activate(flatten(x)))), (1, 2, 1))
    snn = random_snn(network)._replace(thresholds=(jnp.array(2.0),))
    white = np.full((1, 1, 2, 1), 255, np.uint8)
    assert_same_in_spikingjelly(tmp_path / "net.nir", network, snn, Simulation(4), white)


def test_a_deep_network_of_integers_gives_the_very_same_sums(tmp_path):
    """In floats, one spike that rounding has moved changes more in each later layer."""
    network, simulation = Network(ResNet(5, (2, 2), (4, 8)), (8, 8, 3)), Simulation(8)
    images = np.random.default_rng(1).integers(0, 256, (4, 8, 8, 3), np.uint8)
    data = images, np.arange(4)
    snn = convert(network, random_weights(network.graph, 0), simulation, data, scale=0.5).snn
    snn, _ = finetune(network, snn, simulation, data, epochs=0, weight_bits=8)
    assert_same_in_spikingjelly(tmp_path / "net.nir", network, snn, simulation, images)
