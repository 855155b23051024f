"""Batch norm, QCFS and the rate gradient."""

import json
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference

import snn_jax
from snn_jax import SNN, Network, Rule, Simulation
from snn_jax.graph.ann import run_ann
from snn_jax.graph.editing import normalised_layers
from snn_jax.graph.network import random_weights
from snn_jax.graph.primitives import qcfs
from snn_jax.methods import batch_norm
from snn_jax.models import VGG, AvgPool, Conv, Dense, ResNet, flatten
from snn_jax.report import page, summary
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.stages.training import gradients, loop

IMAGES = np.random.default_rng(0).integers(0, 256, (12, 6, 6, 2), np.uint8)
TARGETS = np.eye(3, dtype=np.float32)[np.arange(12) % 3]
KEYS = jax.random.split(jax.random.key(0), 12)
FEW_STEPS = (
    "--config.model.batch_norm",
    "--config.ann.levels=4",
    "--config.finetune.gradient=rate",
    "--config.snn.initial_potential=0.5",
)


class Mine(nn.Module):
    flax_norm: bool = False

    @nn.compact
    def __call__(self, x, activate):
        def norm(name, x):
            return nn.BatchNorm(False, name=f"{name}_norm")(x) if self.flax_norm else x

        x = AvgPool()(activate(norm("a", Conv(4, name="a", use_bias=True)(x))))
        x = activate(norm("b", Conv(4, name="b")(x)) + x)
        shared = Conv(4, name="shared")
        x = activate(shared(activate(shared(x))))
        return Dense(3)(activate(norm("c", Dense(5, name="c")(flatten(x)))))


def test_the_folded_network_is_the_one_with_flaxs_batch_norm():
    network = Network(Mine(), (6, 6, 2), batch_norm=True)
    assert list(normalised_layers(network.graph).values()) == [("a",), ("b",), ("c",)]
    weights, pixels = random_weights(network.graph, 0), network.scale(IMAGES)
    theirs = {name: dict(layer) for name, layer in weights.items()}
    for name in "abc":
        random = np.random.default_rng(ord(name))
        gain, bias = random.uniform(0.2, 1, (2, *weights[name]["bias"].shape)).astype(np.float32)
        weights[name].update(gain=gain, bias=bias)
        theirs[f"{name}_norm"] = {"scale": gain, "bias": bias}

    @jax.jit
    def run(weights, theirs):
        seen = {}
        after = batch_norm.normaliser(network, weights, seen=seen)
        statistics = Mine(True).init(jax.random.key(0), pixels, nn.relu)["batch_stats"]
        variables = {"params": theirs, "batch_stats": statistics}
        expected, _ = Mine(True).apply(variables, pixels, nn.relu, mutable=["batch_stats"])
        return run_ann(network.graph, weights, pixels, after=after)[0], seen, expected

    trained, moments, expected = run(weights, theirs)
    folded = batch_norm.fold(network, weights, moments)
    assert jax.tree.structure(folded) == jax.tree.structure(network.init())
    reference.assert_close([trained, network.apply(folded, IMAGES)], [expected] * 2)


@pytest.mark.parametrize("levels", [1, 4, 7])
def test_under_constant_input_a_qcfs_layer_fires_its_level(levels):
    class Alone(nn.Module):
        @nn.compact
        def __call__(self, x, activate):
            return Dense(3)(activate(flatten(x)))

    network = Network(Alone(), (16, 16, 1), mean=0.25, std=0.3, levels=levels)
    weights = network.init() | {"log_thresholds": {"0": np.log(np.float32(1.7))}}
    image = np.arange(256, dtype=np.uint8).reshape(1, 16, 16, 1)
    logits, (activations,), _ = run_ann(network.graph, weights, network.scale(image))
    snn = SNN.from_paper_thresholds(weights, [1.7])
    output = snn_jax.simulate(network, snn, Simulation(levels, "direct", 0.5), image)
    assert np.unique(output.spike_counts[0]).tolist() == list(range(levels + 1))
    np.testing.assert_array_equal(output.spike_counts[0], np.rint(activations * levels / 1.7))
    reference.assert_close(output.logits, logits)


def test_the_qcfs_gradient_passes_straight_through_below_its_threshold():
    z = jnp.array([-1.0, 0.1, 0.6, 3.0])
    d_z, d_theta = jax.jacobian(qcfs, (0, 1))(z, 2.0, 4)
    assert np.diag(d_z).tolist() == [0, 1, 1, 0]
    np.testing.assert_allclose(d_theta, [0, 0 - 0.05, 0.25 - 0.3, 1], atol=1e-6)
    np.testing.assert_allclose(qcfs(z, 2.0, 0), [0, 0.1, 0.6, 2])


@pytest.mark.parametrize(
    ("module", "options"),
    [(VGG(3, (4, "A"), (32,)), {"dense_as_conv": True}), (ResNet(3, (1,), (4,)), {})],
    ids=["vgg", "resnet"],
)
@pytest.mark.commands
def test_it_learns_converts_as_trained_and_resumes_bit_for_bit(
    module, options, tiny_dataset, tmp_path, monkeypatch
):
    network = Network(module, (14, 14, 1), batch_norm=True, levels=4)

    def train(checkpoints=None):
        recipe = {"epochs": 6, "batch_size": 16, "learning_rate": 0.02, **options}
        return snn_jax.train_ann(network, tiny_dataset, **recipe, checkpoints=checkpoints)[0]

    def interrupt(log, *arguments):
        if log.step > 25:
            raise KeyboardInterrupt
        add_validation(log, *arguments)

    weights, add_validation = train(), loop.Log.add_validation
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(loop.Log, "add_validation", interrupt)
        train(Checkpoints(tmp_path))
    jax.tree.map(np.testing.assert_array_equal, train(Checkpoints(tmp_path)), weights)

    simulation = Simulation(4, "direct", 0.5)
    snn, scale, _ = snn_jax.convert(network, weights, simulation, tiny_dataset)
    trained = np.exp([weights["log_thresholds"][str(i)] for i in range(len(network.layers))])
    assert scale == 1 and (trained != 1).all()
    np.testing.assert_allclose(snn.thresholds, trained, rtol=1e-6)
    assert snn_jax.evaluate(network, snn, simulation, tiny_dataset.test).accuracy > 0.85


@pytest.mark.commands
def test_four_devices_train_as_one_does_and_the_gradient_is_named(start, tmp_path):
    options = "--config.ann.optimizer=sgd", "--config.ann.epochs=1", "--config.finetune.epochs=0.25"
    results = []
    for devices in 1, 4:
        process = start(tmp_path / str(devices), *FEW_STEPS, *options, devices=devices)
        assert process.wait() == 0, process.stdout.read()
        results.append(json.loads(Path(tmp_path, str(devices), "results.json").read_text()))
    for stage in "ann", "hybrid":
        one, four = ([entry["loss"] for entry in r[stage]["history"][1:]] for r in results)
        np.testing.assert_allclose(four, one, rtol=2e-3)
    results[0]["hybrid"]["best_step"] = 5
    assert results[0]["hybrid"]["gradient"] == "rate"
    assert "fine-tuned (rate gradient)" in summary.table(results[0])
    assert "not the paper" in page.render(results[0])


def test_the_rate_gradient_of_one_layer_has_its_closed_form():
    class One(nn.Module):
        @nn.compact
        def __call__(self, x, activate):
            return Dense(1, name="out")(activate(Dense(4, name="in")(flatten(x))))

    network, white = Network(One(), (1, 1, 1)), np.full((1, 1, 1, 1), 255, np.uint8)
    # Inhibited, too weak to fire, firing twice in 8 steps, and saturated.
    weights = {
        "in": {"kernel": jnp.array([[-1, 0.1, 0.6, 5.0]])},
        "out": {"kernel": 3 * jnp.ones((4, 1))},
    }
    rule = Rule(gradient="rate", learn_thresholds=True)

    def logit(snn):
        return snn_jax.simulate(network, snn, Simulation(8, "direct"), white, rule=rule).logits[
            0, 0
        ]

    gradient = jax.grad(logit)(SNN.from_paper_thresholds(weights, [2.0]))
    assert gradient.weights["in"]["kernel"].tolist() == [[0, 0, 3, 0]]
    assert gradient.weights["out"]["kernel"][:, 0].tolist() == [0, 0, 2 * 2 / 8, 2]
    assert float(gradient.thresholds[0]) == pytest.approx(3 * (2 / 8 - 0.6 / 2) + 3 * 1)


@pytest.mark.parametrize(
    ("module", "simulation"),
    [
        (VGG(3, (6, "A", 6), (12,), 0.2, 0.2), Simulation(50, input_gain=1.5)),
        (ResNet(3, (1, 1), (4, 6)), Simulation(40, "direct", 0.5, settling=7)),
    ],
    ids=["vgg", "resnet"],
)
@pytest.mark.commands
def test_the_rate_gradient_has_stdbs_loss_and_nearly_its_direction(module, simulation):
    network = Network(module, (6, 6, 2))
    snn = SNN.from_paper_thresholds(network.init(), [2.5] + [1] * (len(network.layers) - 1))
    rule, arguments = Rule(gradient="rate"), (snn, IMAGES, TARGETS, KEYS)
    loss, gradient = jax.jit(gradients.loss_and_gradient(network, simulation, rule))(*arguments)
    expected = jax.jit(gradients.loss_and_gradient(network, simulation, Rule(gate=True)))(
        *arguments
    )
    np.testing.assert_allclose(loss, expected[0], rtol=1e-5)
    for a, b in zip(*map(jax.tree.leaves, (gradient.weights, expected[1].weights)), strict=True):
        assert optax.cosine_similarity(a.ravel(), b.ravel()) > 0.8


def test_the_rate_gradients_memory_does_not_grow_with_t():
    network = Network(VGG(3, (6, "A")), (6, 6, 2))
    snn = SNN.from_paper_thresholds(network.init(), [1.0])

    def scratch(steps):
        step = gradients.loss_and_gradient(network, Simulation(steps), Rule(gradient="rate"))
        compiled = jax.jit(step).lower(snn, IMAGES, TARGETS, KEYS).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert scratch(1000) <= 1.01 * scratch(100)


@pytest.mark.parametrize("option", [{"window": 2}, {"learn_leaks": True}])
def test_what_needs_time_is_refused_with_the_rate_gradient(option):
    with pytest.raises(snn_jax.InputError, match="gradient=bptt"):
        Rule(gradient="rate", **option)


def test_qcfs_is_not_converted_to_neurons_that_round_down(tiny_config, tmp_path):
    network = Network(VGG(3, (2,)), (6, 6, 2), levels=4)
    with pytest.raises(snn_jax.InputError, match=r"initial_potential=0\.5"):
        snn_jax.convert(network, network.init(), Simulation(4, "direct"), IMAGES)
    tiny_config.ann.levels = 4
    with pytest.raises(snn_jax.InputError, match=r"initial_potential=0\.5"):
        snn_jax.train_and_evaluate(tiny_config, tmp_path / "run")
    assert not (tmp_path / "run").exists()
