"""The core alone, on networks that are plain JAX functions."""

import inspect
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference

import snn_jax
from snn_jax import core
from snn_jax.stages.training import gradients

GOLDEN = dict(np.load(Path(__file__).parents[1] / "golden" / "network.npz"))
KERNELS = [jnp.float32(GOLDEN[f"kernel_{i}"]) for i in range(5)]
SPIKE_TRAINS = jnp.float32(GOLDEN["inputs"]).swapaxes(0, 1)
GIVEN = {"timesteps": 20, "encode": lambda key, train, t: train[t], "leak": 0.95}
KEY = jax.random.key(0)


def pool(x):
    n, h, w, c = x.shape
    return x.reshape(n, h // 2, 2, w // 2, 2, c).mean((2, 4))


def golden_network(kernels, x, activate):
    x = pool(activate(reference.convolve(x, kernels[0])))
    x = activate(reference.convolve(x, kernels[1]))
    x = pool(activate(reference.convolve(x, kernels[2])))
    return activate(x.reshape(len(x), -1) @ kernels[3]) @ kernels[4]


def two_layers(weights, x, activate):
    return activate(x @ weights[0]) @ weights[1]


def test_balancing_finds_the_reference_maxima():
    thresholds = core.balance_thresholds(golden_network, KERNELS, SPIKE_TRAINS, KEY, **GIVEN)
    np.testing.assert_allclose(thresholds, np.cumprod(GOLDEN["maxima"]), rtol=1e-4)


def test_the_readout_the_loss_and_its_gradient_are_the_reference_values():
    thresholds = np.cumprod(GOLDEN["thresholds"])

    def loss(kernels):
        mean = core.simulate(golden_network, kernels, thresholds, SPIKE_TRAINS, KEY, **GIVEN)
        potential = 20 * mean / thresholds[-1]  # The reference's spikes have weight 1.
        losses = optax.softmax_cross_entropy_with_integer_labels(potential, GOLDEN["labels"])
        return losses.mean(), potential

    (found, potential), gradient = jax.jit(jax.value_and_grad(loss, has_aux=True))(KERNELS)
    expected = [GOLDEN["loss_full"], GOLDEN["potential"]]
    expected += [GOLDEN[f"grad_full_{i}"] for i in range(5)]
    reference.assert_close([found, potential, *gradient], expected)


def test_a_converted_network_approaches_its_ann_on_poisson_input():
    random = np.random.default_rng(0)
    weights = [random.normal(0, 0.3, shape).astype("f4") for shape in [(12, 16), (16, 3)]]
    x = random.uniform(-1, 1, (4, 12)).astype("f4")
    thresholds = core.balance_thresholds(two_layers, weights, x, KEY, timesteps=20)
    logits = core.simulate(two_layers, weights, thresholds, x, KEY, timesteps=5000)
    reference.assert_close(logits, two_layers(weights, x, jax.nn.relu), tolerance=0.05)


def test_apply_sees_the_batch_as_it_was_given():
    mask = jnp.array([[1.0, 0.0], [0.0, 1.0]])  # one for each example, as dropout has it

    def masked(weights, x, activate):
        return mask * activate(x)

    logits = core.simulate(masked, None, [0.5], jnp.ones((2, 2)), KEY, timesteps=3)
    np.testing.assert_array_equal(logits, 0.5 * mask)
    with pytest.raises(ValueError, match="one for each call"):
        core.simulate(masked, None, [0.5, 0.5], jnp.ones((2, 2)), KEY, timesteps=3)


def test_a_train_step_on_four_devices_follows_the_whole_batchs_gradient_and_imports_nothing_else():
    program = """
import sys, jax, jax.numpy as jnp, optax
from snn_jax import core

ours = {name.split(".")[1] for name in sys.modules if name.startswith("snn_jax.")}
assert ours <= {"core", "version"}, ours
assert not {"flax", "orbax", "tensorflow_datasets", "ml_collections"} & set(sys.modules)

sgd = optax.sgd(0.5)
step = core.train_step(jax.value_and_grad(lambda w, x: jnp.mean((w - x) ** 2)), sgd)
state, loss = step(core.TrainState(jnp.zeros(4), sgd.init(0.0)), jnp.arange(8.0).reshape(4, 2))
print(state.parameters.tolist(), loss.tolist())
"""
    command = ["env", "JAX_NUM_CPU_DEVICES=4", sys.executable, "-c", program]
    assert subprocess.check_output(command, text=True) == f"{[3.5] * 4} {[17.5] * 4}\n"


@pytest.fixture
def quickstart():
    """The function from the quickstart's SNN to its loss and gradient, and a random such SNN."""
    config = snn_jax.load_config("quickstart")
    module = snn_jax.models.VGG(10, config.model.features, config.model.hidden, 0.2, 0.3)
    network = snn_jax.Network(module, (8, 8, 1), config.data.mean, config.data.std)
    options = {name: value for name, value in config.snn.items() if name != "leak"}
    rule = snn_jax.Rule(config.finetune.surrogate, gate=config.finetune.gate)
    evaluate = gradients.loss_and_gradient(network, snn_jax.Simulation(**options), rule)
    images = np.random.default_rng(0).integers(256, size=(2, 8, 8, 1), dtype=np.uint8)
    snn = snn_jax.SNN.from_paper_thresholds(network.init(), [0.5, 1, 1])
    return lambda: evaluate(snn, images, jnp.eye(10)[:2], jax.random.split(KEY, 2))


def test_from_the_loss_to_the_neuron_the_quickstart_stays_in_the_core(quickstart, monkeypatch):
    package, paths = Path(snn_jax.__file__).parent, []

    def watched(*arguments):
        ours = [f for f in inspect.stack(0) if package in Path(f.filename).parents]
        below_loss = ours[: [f.function for f in ours].index("loss")]
        paths.append({Path(f.filename).relative_to(package).parts[0] for f in below_loss})
        return core.lif_step(*arguments)

    monkeypatch.setattr(core.neurons, "lif_step", watched)
    jax.eval_shape(quickstart)
    assert paths and all(path == {"core", "graph"} for path in paths)


def test_the_quickstart_runs_the_step_that_one_reads(quickstart, monkeypatch):
    def without_reset(state, *arguments):
        return core.lif_step(state._replace(spikes=0 * state.spikes), *arguments)

    loss = jax.jit(lambda: quickstart()[0])()
    monkeypatch.setattr(core.neurons, "lif_step", without_reset)
    assert jax.jit(lambda: quickstart()[0])() != loss
