import functools
import re
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference

import snn_jax
from snn_jax import SNN, Output, Rule, Simulation, simulate
from snn_jax.graph import capacity
from snn_jax.graph.network import Network
from snn_jax.methods import integer_weights, surrogates
from snn_jax.methods.spike_penalty import with_spike_penalty
from snn_jax.models import VGG, Conv, Dense, MaxPool, ResNet, flatten
from snn_jax.stages.training import gradients

GOLDEN = dict(np.load(Path(__file__).parents[1] / "golden" / "network.npz"))
GOLDEN_LAYERS = "Conv_0", "Conv_1", "Conv_2", "Dense_0", "readout"
GOLDEN_NETWORK = Network(VGG(5, (4, "A", 6, 6, "A"), (12,)), (8, 8, 3), 0.0, 1.0, values="real")

SMALL_VGG = Network(VGG(5, (4, "A", 4), (12,), dropout=0.25, dense_dropout=0.5), (6, 6, 2))
WIDE_VGG = Network(VGG(5, (32, 32, "A")), (8, 8, 1))  # wide enough for Winograd's algorithm
DENSE_VGG = Network(VGG(5, (16,), (1024,), dropout=0.8), (6, 6, 1))  # products go by events
RESNET = Network(ResNet(5, (1, 1), (3, 4), dropout=0.25), (6, 6, 2))
BATCH = 6


class Pooled(nn.Module):
    @nn.compact
    def __call__(self, x, activate):
        x = MaxPool()(activate(Conv(3)(x)))
        return Dense(5)(flatten(activate(Conv(3)(x))))


POOLED = Network(Pooled(), (6, 6, 2))


def golden_snn():
    weights = {name: {"kernel": GOLDEN[f"kernel_{i}"]} for i, name in enumerate(GOLDEN_LAYERS)}
    thresholds = tuple(jnp.array(np.cumprod(GOLDEN["thresholds"])))
    return SNN(weights, thresholds, (jnp.array(GOLDEN["leak"]),) * 4, jnp.log(20 / thresholds[-1]))


def golden_input(key, x, t):
    """The image holds its own number."""
    return jnp.float32(GOLDEN["inputs"])[t, x[0, 0, 0].astype(int)]


@pytest.mark.parametrize(
    ("neuron", "window", "name"), [("fused", None, "full"), ("binary", 8, "window8")]
)
def test_golden_loss_and_gradients(each_platform, neuron, window, name):
    numbers = np.arange(3.0, dtype=np.float32).reshape(3, 1, 1, 1) + np.zeros((8, 8, 3), "f4")
    arguments = (
        golden_snn(),
        numbers,
        jax.nn.one_hot(GOLDEN["labels"], 5),
        problem(SMALL_VGG)[3][:3],
    )
    simulation = Simulation(20, golden_input, neuron=neuron)
    loss, gradient = gradient_of(GOLDEN_NETWORK, simulation, Rule(window=window), arguments)
    reference.assert_close(
        [loss] + [gradient.weights[layer]["kernel"] for layer in GOLDEN_LAYERS],
        [GOLDEN[f"loss_{name}"]] + [GOLDEN[f"grad_{name}_{i}"] for i in range(5)],
    )


@functools.cache
def problem(network, leak=1.0, by_channel=False):
    """A random SNN, images, targets and keys."""
    random = np.random.default_rng(0)
    weights = jax.tree.map(
        lambda w: random.normal(0, np.sqrt(2 * w.shape[-1] / w.size), w.shape).astype(np.float32),
        jax.eval_shape(network.init),
    )
    shapes = [layer.shape[-1:] if by_channel else () for layer in network.layers]
    thresholds = tuple(jnp.array(random.uniform(0.6, 1.2, shape)) for shape in shapes)
    snn = SNN(weights, thresholds, (jnp.float32(leak),) * len(shapes), jnp.float32(0.3))
    images = random.integers(0, 256, (BATCH, *network.image_shape), np.uint8)
    targets = np.eye(5, dtype=np.float32)[random.integers(0, 5, BATCH)]
    return snn, images, targets, jax.random.split(jax.random.key(0), BATCH)


def gradient_of(network, simulation, rule, arguments):
    return jax.jit(gradients.loss_and_gradient(network, simulation, rule))(*arguments)


def expected_gradient(network, simulation, rule, arguments):
    def loss(snn, images, targets, keys):
        input_keys, dropout_keys = jax.vmap(jax.random.split, out_axes=1)(keys)
        masks = network.dropout_masks(dropout_keys)
        return reference.simulate(
            network, snn, simulation, rule, images, targets, input_keys, masks
        )[0]

    return jax.jit(jax.value_and_grad(loss))(*arguments)


LEARN_ALL = {"learn_thresholds": True, "learn_leaks": True}
CASES = {
    "one step": (SMALL_VGG, Simulation(1, initial_potential=0.9), Rule(), {}),
    "prime T": (
        SMALL_VGG,
        Simulation(53, settling=20, neuron="fused"),
        Rule(spike_penalty=2.0),
        {},
    ),
    "gated windows": (
        SMALL_VGG,
        Simulation(31, neuron="fused"),
        Rule(gate=True, window=13, **LEARN_ALL),
        {"leak": 0.9},
    ),
    "linear": (SMALL_VGG, Simulation(26), Rule(surrogates.linear(), **LEARN_ALL), {"leak": 0.9}),
    "exponential, direct": (
        SMALL_VGG,
        Simulation(7, "direct", initial_potential=0.5),
        Rule(surrogates.exponential(), gate=True),
        {},
    ),
    "learned by channel": (
        SMALL_VGG,
        Simulation(11, initial_potential=0.5),
        Rule(window=7, spike_penalty=1.0, **LEARN_ALL),
        {"leak": 0.95, "by_channel": True},
    ),
    "reset to zero": (
        SMALL_VGG,
        Simulation(12, initial_potential=0.5, reset="zero"),
        Rule(gate=True, window=6, **LEARN_ALL),
        {"leak": 0.9},
    ),
    "signed": (SMALL_VGG, Simulation(19, neuron="signed"), Rule(**LEARN_ALL), {"leak": 0.9}),
    "max pools, gain": (POOLED, Simulation(28, input_gain=2.0), Rule(window=14), {}),
    "winograd": (WIDE_VGG, Simulation(5, "direct"), Rule(), {}),
    "events": (DENSE_VGG, Simulation(25, neuron="fused"), Rule(gate=True), {"leak": 0.9}),
    "resnet": (RESNET, Simulation(13), Rule(), {"leak": 0.99}),
}


@pytest.mark.parametrize("case", CASES)
def test_gradient_matches_the_step_by_step_reference(case, monkeypatch):
    monkeypatch.setattr(capacity, "examples_at_once", lambda *_, **__: 3)
    network, simulation, rule, options = CASES[case]
    task = network, simulation, rule, problem(network, **options)
    expected = expected_gradient(*task)
    assert all(np.any(leaf) for leaf in jax.tree.leaves(expected[1].weights))
    reference.assert_close(gradient_of(*task), expected)


def test_only_spikes_over_the_budget_are_penalised():
    counts = jnp.array([[1.0, 0, 0], [4, 2, 0]]), jnp.array([[1.0], [6]])  # 0.5 and 3 per neuron
    output = Output(jnp.zeros((2, 2)), jnp.zeros((10, 2, 2)), counts)
    losses = with_spike_penalty(snn_jax.losses.cross_entropy, 5.0, 1.0, len(output.logits_by_step))(
        output, jnp.eye(2)
    )
    np.testing.assert_allclose(losses, np.log(2) + np.array([0, 5 * (3 - 1) / 10]), rtol=1e-6)


@pytest.mark.parametrize(
    ("network", "simulation"),
    [
        (SMALL_VGG, Simulation(53, neuron="fused")),
        (RESNET, Simulation(26, "direct", initial_potential=0.5, settling=4)),
        (POOLED, Simulation(26, input_gain=2.0, neuron="signed")),
    ],
    ids=["vgg", "resnet", "signed, max pools, gain"],
)
def test_inference_has_the_references_spikes_in_any_batch(network, simulation):
    snn, images, targets, keys = problem(network, leak=0.9)
    masks = [1.0] * len(network.layers)
    _, (counts, readouts, _) = reference.simulate(
        network, snn, simulation, Rule(), images, targets, keys, masks
    )
    run = jax.jit(functools.partial(simulate, network, snn, simulation))
    logits = np.exp(snn.log_scale) * readouts / simulation.timesteps
    for part in slice(None), slice(2, 3):
        output = run(images[part], keys[part])
        for actual, count in zip(output.spike_counts, counts, strict=True):
            assert count.any()
            np.testing.assert_array_equal(actual, count[part])
        reference.assert_close(output.logits, logits[-1, part])
        reference.assert_close(output.logits_by_step, logits[:, part])


@pytest.mark.parametrize(
    ("encoding", "input_scale", "neuron"), [("poisson", 1, "fused"), ("direct", 127, "binary")]
)
def test_integer_weights_give_the_references_spikes(encoding, input_scale, neuron):
    snn, images, targets, keys = problem(RESNET)
    simulation = Simulation(9, encoding, initial_potential=0.5, neuron=neuron)
    snn = integer_weights.rounding(RESNET, snn, input_scale, 4)(snn)
    masks = [1.0] * len(RESNET.layers)
    _, (counts, readouts, _) = reference.simulate(
        RESNET, snn, simulation, Rule(), images, targets, keys, masks
    )
    output = jax.jit(functools.partial(simulate, RESNET, snn, simulation))(images, keys)
    assert all(count.any() for count in counts)
    jax.tree.map(np.testing.assert_array_equal, output.spike_counts, tuple(counts))
    reference.assert_close(output.logits, np.exp(snn.log_scale) * readouts[-1] / 9)


def test_bfloat16_keeps_float32_state_and_tracks_the_float32_gradient():
    snn, images, _, keys = arguments = problem(WIDE_VGG)
    short = Simulation(16, precision="bfloat16")
    state = snn_jax.init_state(WIDE_VGG, snn, short, BATCH)
    state, _ = jax.eval_shape(lambda: snn_jax.step(WIDE_VGG, snn, short, state, images, keys))
    dtypes = {state.readout.dtype, *(layer.neuron.potential.dtype for layer in state.layers)}
    assert dtypes == {np.dtype("float32")}
    actual, expected = (
        gradient_of(WIDE_VGG, s, Rule(), arguments) for s in (short, Simulation(16))
    )
    assert {leaf.dtype for leaf in jax.tree.leaves(actual)} == {np.dtype("float32")}
    assert actual[0] != expected[0]
    reference.assert_close(actual, expected, tolerance=0.1)


@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
@pytest.mark.parametrize("platform", ["tpu", "cuda"])
def test_lowers_for_accelerators_with_xlas_own_convolution(platform, precision):
    step = gradients.loss_and_gradient(WIDE_VGG, Simulation(30, precision=precision), Rule())
    text = jax.export.export(jax.jit(step), platforms=[platform])(*problem(WIDE_VGG)).mlir_module()
    # Two layers forward, two kernel gradients and the second layer's input gradient.
    assert text.count("stablehlo.convolution") >= 5
    assert "winograd" not in text
    if platform == "cuda":  # Its compiler casts the operands up to the type of the result.
        for line in re.findall(r"stablehlo.convolution.* : (.*)", text):
            assert set(re.findall(r"x(b?f\d+)>", line)) == {precision.replace("float", "f")}


@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
def test_integer_weights_are_multiplied_exactly_on_accelerators(precision):
    snn, *batch = problem(SMALL_VGG)
    simulation = Simulation(4, "direct", precision=precision)
    snn = integer_weights.rounding(SMALL_VGG, snn, 127, 8)(snn)
    both_passes = gradients.loss_and_gradient(SMALL_VGG, simulation, Rule())
    loss_alone = jax.jit(lambda *arguments: both_passes(*arguments)[0])
    text = jax.export.export(loss_alone, platforms=["cuda"])(snn, *batch).mlir_module()
    products = re.findall(r"stablehlo.(?:convolution|dot_general).*", text)
    assert len(products) >= 4
    assert all("HIGHEST" in line and "bf16" not in line for line in products)


@pytest.mark.parametrize("platform", ["cpu", "tpu", "cuda"])
def test_only_a_cpu_sorts_events(platform):
    step = jax.jit(gradients.loss_and_gradient(DENSE_VGG, Simulation(25), Rule()))
    text = jax.export.export(step, platforms=[platform])(*problem(DENSE_VGG)).mlir_module()
    assert ("stablehlo.sort" in text) == (platform == "cpu")


def test_stdb_keeps_at_most_four_bits_a_neuron_and_step():
    def scratch_bits(steps):
        simulation = Simulation(steps, neuron="fused")
        step = jax.jit(gradients.loss_and_gradient(WIDE_VGG, simulation, Rule()))
        return 8 * step.lower(*problem(WIDE_VGG)).compile().memory_analysis().temp_size_in_bytes

    size = sum(np.prod(layer.shape) for layer in WIDE_VGG.layers)
    assert scratch_bits(1000) - scratch_bits(100) <= 4 * size * BATCH * 900
