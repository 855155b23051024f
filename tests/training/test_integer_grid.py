import graphlib
import shutil

import flax.linen as nn
import jax
import jax.numpy as jnp
import nir
import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import snn_jax
from snn_jax import SNN, InputError, Network, Simulation
from snn_jax.interop import nir_export
from snn_jax.methods import integer_weights
from snn_jax.models import VGG, Conv, Dense, MaxPool, ResNet, flatten
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.runtime.probes import example_keys
from snn_jax.simulation.checks import check_integer_weights
from snn_jax.simulation.inputs import encode


def as_integers(x):
    assert np.array_equal(x, np.round(x))
    return np.asarray(x).astype(np.int64)


def run_in_integers(graph, inputs):
    """Each neuron node's spikes [T, C, ...] and the summed output, for one image's inputs."""
    sources = {name: [a for a, b in graph.edges if b == name] for name in graph.nodes}
    values, spikes = {"input": inputs}, {}
    for name in graphlib.TopologicalSorter(sources).static_order():
        node, x = graph.nodes[name], sum(values[source] for source in sources[name] or ["input"])
        if isinstance(node, nir.Conv2d):
            x = np.pad(x, [(0, 0), (0, 0), *((p, p) for p in node.padding)])
            patches = sliding_window_view(x, node.weight.shape[2:], (2, 3))
            patches = patches[:, :, :: node.stride[0], :: node.stride[1]]
            x = np.einsum("tchwij,ocij->tohw", patches, as_integers(node.weight))
            x += as_integers(node.bias)[:, None, None]
        elif isinstance(node, nir.Linear | nir.Affine):
            x = x @ as_integers(node.weight).T + as_integers(getattr(node, "bias", 0))
        elif isinstance(node, nir.SumPool2d):
            rows, columns = node.kernel_size
            x = sliding_window_view(x, (rows, columns), (2, 3))[:, :, ::rows, ::columns].sum((4, 5))
        elif isinstance(node, nir.Flatten):
            x = x.reshape(len(x), -1)
        elif isinstance(node, nir.IF):
            v, threshold = as_integers(node.metadata["v_initial"]), as_integers(node.v_threshold)
            for t, current in enumerate(x):
                v = v + current
                x[t] = v > threshold
                v = v - x[t] * (v if graph.metadata["reset"] == "zero" else threshold)
            spikes[name] = x
        assert x.dtype == np.int64
        values[name] = x
    return spikes, values["output"].sum(0)


def rounded_snn(network, simulation, bits, per_channel=False):
    random = np.random.default_rng(0)

    def draw(like):
        fan_in = like.size / like.shape[-1] if like.ndim > 1 else 100
        return random.normal(0.5 / fan_in, fan_in**-0.5, like.shape).astype(np.float32)

    weights = jax.tree.map(draw, network.init())
    shapes = [layer.shape[-1:] * per_channel for layer in network.layers]
    thresholds = tuple(jnp.array(random.uniform(0.4, 0.7, shape)) for shape in shapes)
    snn = SNN(weights, thresholds, (jnp.float32(1),) * len(shapes), jnp.float32(0.3))
    return integer_weights.rounding(network, snn, check_integer_weights(network, simulation), bits)(
        snn
    )


def assert_same_spikes_in_integers(path, network, snn, simulation, images, bits):
    nir_export.write(path, network, snn, simulation)
    graph, recording = nir.read(path), snn_jax.record(network, snn, simulation, images)
    for name, node in graph.nodes.items():
        if hasattr(node, "weight") and "relay" not in name:
            assert 1 < np.abs(node.weight).max() < 2 ** (bits - 1)
    keys = jax.random.wrap_key_data(example_keys(images, 0))
    inputs = encode(network, simulation, images, keys)(jnp.arange(simulation.timesteps))
    if simulation.encoding == "direct":
        inputs = (images / 255 - graph.metadata["pixel_mean"]) / graph.metadata["pixel_std"]
    inputs = np.round(np.asarray(inputs) * graph.metadata["input_scale"]).astype(np.int64)
    inputs = np.broadcast_to(inputs, (simulation.timesteps, *images.shape))
    logits = snn_jax.simulate(network, snn, simulation, images, keys).logits
    for image in range(len(images)):
        spikes, output = run_in_integers(graph, np.moveaxis(inputs[:, image], -1, 1))
        for theirs, ours in zip(spikes.values(), recording.spikes, strict=True):
            assert 0 < ours.mean() < 1
            np.testing.assert_array_equal(np.moveaxis(theirs, 1, -1), ours[:, image])
        np.testing.assert_allclose(output * graph.metadata["logit_scale"], logits[image], atol=1e-4)


@pytest.mark.parametrize(
    ("module", "simulation", "bits", "per_channel"),
    [
        (
            VGG(5, (32, 32, "A"), (9,)),
            Simulation(26, input_gain=1.5, initial_potential=0.2, neuron="fused"),
            8,
            0,
        ),
        (VGG(5, (4, "A", 6, "A"), (9,)), Simulation(9, "direct", 0.5, reset="zero"), 3, 1),
        (ResNet(5, (1, 1), (4, 6)), Simulation(9, "direct", 0.5), 4, 1),
    ],
    ids=["winograd", "reset to zero", "shortcuts"],
)
@pytest.mark.commands
def test_the_exported_integers_give_the_same_spikes(
    tmp_path, module, simulation, bits, per_channel
):
    network = Network(module, (8, 8, 3), batch_norm=bool(per_channel))
    snn = rounded_snn(network, simulation, bits, per_channel)
    images = np.random.default_rng(1).integers(0, 256, (2, 8, 8, 3), np.uint8)
    assert_same_spikes_in_integers(tmp_path / "net.nir", network, snn, simulation, images, bits)


class Standardising(nn.Module):
    @nn.compact
    def __call__(self, x, activate):
        x = (x - jnp.array([[[[-0.21, 0.13, 0.34]]]])) / jnp.array([[[[0.7, 1.0, 1.3]]]])
        return Dense(5)(flatten(activate(Conv(4, use_bias=True)(x))))


@pytest.mark.commands
def test_a_network_that_scales_its_own_input_takes_integer_weights(tmp_path):
    network, simulation = Network(Standardising(), (8, 8, 3)), Simulation(9, "direct", 0.5)
    snn = rounded_snn(network, simulation, 6)
    images = np.random.default_rng(1).integers(0, 256, (2, 8, 8, 3), np.uint8)
    assert_same_spikes_in_integers(tmp_path / "net.nir", network, snn, simulation, images, 6)
    with pytest.raises(InputError, match=r"shifting its input.*snn\.encoding=direct"):
        rounded_snn(network, Simulation(9), 6)


class PoolsCurrents(nn.Module):
    @nn.compact
    def __call__(self, x, activate):
        x = activate(MaxPool()(Conv(4, use_bias=True)(x)))
        return Dense(5)(flatten(activate(MaxPool()(Conv(4)(x)))))


@pytest.mark.commands
def test_a_max_pool_before_the_neurons_keeps_currents_whole():
    network, simulation = Network(PoolsCurrents(), (8, 8, 3)), Simulation(9, "direct")
    snn = rounded_snn(network, simulation, 4)
    images = np.random.default_rng(1).integers(0, 256, (2, 8, 8, 3), np.uint8)
    on_grid = snn_jax.record(network, snn, simulation, images)
    # The same weights, with no current rounded, on input that is already on its grid.
    real = Network(PoolsCurrents(), (8, 8, 3), 0.0, 1.0, values="real")
    x = np.float32(np.round(127 * network.scale(images)) / 127)
    free = snn_jax.record(real, integer_weights.off_grid(snn), simulation, x)
    for layer, name in enumerate(["Conv_0", "Conv_1"]):
        assert len(np.unique(snn.weights[name]["kernel"])) < 2**4
        first_steps = free.potentials[layer][0], on_grid.potentials[layer][0]
        assert np.abs(first_steps[0]).max() > 0.1
        np.testing.assert_allclose(*first_steps, atol=1e-5)


@pytest.mark.parametrize(("gradient", "reset"), [("bptt", "subtract"), ("rate", "zero")])
@pytest.mark.commands
def test_a_run_learns_on_the_grid_and_stores_it(
    tiny_config, tiny_run, tiny_dataset, tmp_path, gradient, reset
):
    tiny_config.ann.checkpoint, tiny_config.snn.reset = tiny_run, reset
    tiny_config.data.augmentation = "crop_flip"  # or there is next to no loss left to lower
    tiny_config.finetune.update(weight_bits=3, gradient=gradient, learning_rate=3e-3, epochs=3)
    final = snn_jax.train_and_evaluate(tiny_config, tmp_path / "run")["hybrid"]
    assert final["accuracy"] > 0.8 and final["history"][-1]["loss"] < final["history"][1]["loss"]
    run, images = snn_jax.load(tmp_path / "run"), tiny_dataset.test.read(range(3))
    assert len(np.unique(run.snn.weights["Dense_0"]["kernel"])) <= 7
    stored = run.network, run.snn, run.simulation
    assert_same_spikes_in_integers(tmp_path / "net.nir", *stored, images, bits=3)
    snn_jax.save(tmp_path / "saved", *stored)
    saved = snn_jax.load(tmp_path / "saved").snn
    np.testing.assert_array_equal(saved.integer_thresholds, run.snn.integer_thresholds)


@pytest.mark.commands
def test_rounding_that_ruins_a_network_is_said_everywhere(tiny_config, tiny_run, tmp_path, caplog):
    saved = Checkpoints(tiny_run / "ann").latest()
    weights = saved.get("best", snn_jax.load(tiny_run).snn.weights)
    # What all classes share changes no answer, but takes up the grid.
    readout = weights["readout"]["kernel"]
    weights["readout"]["kernel"] = readout + 10 * np.abs(readout).max()
    tiny_config.ann.checkpoint = shutil.copytree(tiny_run, tmp_path / "source")
    Checkpoints(tmp_path / "source/ann").save({"best": weights}, saved.notes)
    tiny_config.finetune.update(epochs=0, weight_bits=2)
    results = snn_jax.train_and_evaluate(tiny_config, tmp_path / "two")
    warning = results["warnings"][0]
    assert "Rounding to 2 bits" in warning and "finetune.weight_bits" in warning
    assert warning in caplog.text and warning in (tmp_path / "two/report.html").read_text()
    tiny_config.finetune.weight_bits = 8
    assert not snn_jax.train_and_evaluate(tiny_config, tmp_path / "eight")["warnings"]


def test_weights_that_left_the_grid_are_not_exported_as_integers():
    network, simulation = Network(VGG(5, (4,)), (4, 4, 1)), Simulation(4)
    snn = rounded_snn(network, simulation, 4)
    snn_jax.to_nir(network, snn_jax.normalise_weights(network, snn), simulation)
    snn.weights["Conv_0"]["kernel"] *= 1.1
    with pytest.raises(InputError, match="Conv_0 have left their integer grid"):
        snn_jax.to_nir(network, snn, simulation)


class Stacked(nn.Module):
    @nn.compact
    def __call__(self, x, activate):
        return Dense(3)(flatten(activate(Conv(2)(Conv(2)(x)))))


def test_a_network_without_a_grid_is_refused_before_any_work(tiny_config, tmp_path):
    tiny_config.finetune.weight_bits = 8
    with pytest.raises(InputError, match="Conv_1 stands between spikes and the weights"):
        snn_jax.train_and_evaluate(tiny_config, tmp_path / "run", Stacked())
    tiny_config.snn.leak = 0.9
    with pytest.raises(InputError, match=r"set snn\.leak=1"):
        snn_jax.train_and_evaluate(tiny_config, tmp_path / "run")
    assert not list(tmp_path.iterdir())
