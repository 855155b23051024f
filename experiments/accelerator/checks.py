"""The checks that run on the device. Each returns its figures, or fails an assertion."""

import json
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import snn_jax
from experiments.benchmark.step import timed_steps
from snn_jax import SNN, Network, Simulation
from snn_jax.core import training
from snn_jax.kernels import platforms
from snn_jax.methods.integer_weights import rounding
from snn_jax.methods.surrogates import SURROGATES
from snn_jax.models import VGG, Conv
from snn_jax.runs import datasets
from snn_jax.simulation.trials import trial_of

GOLDEN = Path(__file__).parents[2] / "tests" / "golden"
EXACT = 1e-4  # relative to the largest entry, with products in float32
ROUNDED = 3e-2  # with products in the device's own format, or in bfloat16


def describe_devices() -> dict[str, Any]:
    device = jax.devices()[0]
    return {"platform": device.platform, "kind": device.device_kind, "count": jax.device_count()}


def reference_values() -> dict[str, Any]:
    """The spikes, the loss and the gradients of tests/golden."""
    errors = []
    for case in json.loads((GOLDEN / "lif.json").read_text()):
        surrogate = SURROGATES[case["surrogate"]](**case["parameters"])
        options = case["threshold"], case["leak"], surrogate
        spikes, backward = jax.vjp(
            lambda x, how=options: snn_jax.lif(x, *how), jnp.array(case["currents"])
        )
        assert np.array_equal(spikes, case["spikes"]), "A neuron fires other spikes."
        errors.append(_error(backward(jnp.array(case["cotangent"]))[0], case["grad_currents"]))

    golden = dict(np.load(GOLDEN / "network.npz"))
    layers = "Conv_0", "Conv_1", "Conv_2", "Dense_0", "readout"
    network = Network(VGG(5, (4, "A", 6, 6, "A"), (12,)), (8, 8, 3))
    weights = {
        name: {"kernel": jnp.float32(golden[f"kernel_{i}"])} for i, name in enumerate(layers)
    }
    snn = SNN.from_paper_thresholds(weights, golden["thresholds"], float(golden["leak"]))
    snn = snn._replace(log_scale=jnp.log(20 / snn.thresholds[-1]))
    inputs, examples = jnp.float32(golden["inputs"]), len(golden["labels"])

    def summed_loss(snn: SNN, neuron: str) -> jax.Array:
        keys = jax.random.split(jax.random.key(0), examples)
        trial = trial_of(network, snn, Simulation(20, neuron=neuron), inputs[0], keys)
        trial = trial._replace(inputs=lambda times: inputs[times])
        return training.loss(trial, jax.nn.one_hot(golden["labels"], 5))

    for neuron in "binary", "fused":
        with jax.default_matmul_precision("highest"):
            loss, gradient = jax.jit(jax.value_and_grad(summed_loss), static_argnums=1)(snn, neuron)
        errors.append(_error(loss / examples, golden["loss_full"]))
        for i, name in enumerate(layers):
            found = gradient.weights[name]["kernel"] / examples
            errors.append(_error(found, golden[f"grad_full_{i}"]))
    assert np.max(errors) < EXACT, f"A reference value is off by {np.max(errors):.2g}."
    return {"largest_error": max(errors)}


def kernels() -> dict[str, Any]:
    """Wide layers and their gradients, in the formats that training uses, against NumPy."""
    random = np.random.default_rng(0)
    x, d_y = random.standard_normal((2, 16, 8, 8, 64), np.float32)
    kernel = random.standard_normal((3, 3, 64, 64), np.float32)
    geometry = Conv(64).geometry
    expected = {
        "convolution": (
            _convolve(x, kernel),
            _convolve(d_y, kernel[::-1, ::-1].swapaxes(2, 3)),
            np.einsum("nhwcij,nhwd->ijcd", _patches(x), d_y, optimize=True),
        ),
        "product": (x @ kernel[0, 0], d_y @ kernel[0, 0].T, np.einsum("nhwc,nhwd->cd", x, d_y)),
    }

    def product(x: jax.Array, kernel: jax.Array) -> jax.Array:
        return platforms.multiply(x.reshape(-1, 64), kernel).reshape(x.shape)

    errors = {}
    for dtype in "float32", "bfloat16":
        layers: dict[str, Any] = {
            "convolution": (lambda x, kernel: platforms.convolve(x, kernel, geometry), kernel),
            "product": (product, kernel[0, 0]),
        }
        for name, (layer, weights) in layers.items():
            y, backward = jax.vjp(platforms.tuned()(layer), jnp.asarray(x, dtype), weights)
            errors[f"{name}_{dtype}"] = np.max(
                list(map(_error, (y, *backward(d_y)), expected[name]))
            )
        errors[f"pool_{dtype}"] = _error(platforms.average(jnp.asarray(x, dtype), (2, 2)), _pool(x))
    assert all(error < ROUNDED for error in errors.values()), f"A kernel is wrong: {errors}"
    return {"errors": errors}


def integer_weights() -> dict[str, Any]:
    """Every spike of a network with 8-bit weights, against float64 in NumPy."""
    network, simulation = Network(VGG(10, (32, "A", 64)), (16, 16, 3)), Simulation(16, "direct")
    images = np.random.default_rng(0).integers(256, size=(8, 16, 16, 3), dtype=np.uint8)
    snn = SNN.from_paper_thresholds(network.init(), [2.3, 0.7])
    snn = jax.device_get(rounding(network, snn, 127, 8)(snn))
    found = snn_jax.record(network, snn, simulation, images).spikes

    arriving = np.round(127 * network.scale(images))[None].repeat(16, 0) / 127
    moved = 0
    for layer, name in enumerate(("Conv_0", "Conv_1")):
        theta, whole_threshold = snn.thresholds[layer], snn.weights["integer_thresholds"][layer]
        potential, spikes = 0.0, []
        for x in arriving:
            potential += np.round(
                _convolve(x, snn.weights[name]["kernel"]) * whole_threshold / theta
            )
            spikes.append(potential > whole_threshold)
            potential -= whole_threshold * spikes[-1]
        moved += int(np.sum(found[layer] != spikes))
        arriving = np.array([_pool(float(theta) * fired) for fired in spikes])
    total = int(sum(map(np.sum, found)))
    assert total and not moved, f"{moved} of {total} spikes differ from exact arithmetic."
    return {"spikes": total}


def timed_step(precision: str, reduced: bool) -> dict[str, Any]:
    """Fine-tuning steps of `cifar10_vgg16`, on the bundled images at CIFAR-10's shape."""
    config = snn_jax.load_config("cifar10_vgg16")
    config.precision = precision
    config.data.update(
        name="fashion_mnist_sample", image_size=32, train_examples=400, test_examples=10
    )
    if reduced:
        config.model.update(name="vgg", features=(32, "A", 32, "A"), hidden=(64,))
        config.snn.update(timesteps=10, settling=4)
    figures = timed_steps(
        config, datasets.dataset(config).with_preprocessing(channels=3), repeats=3
    )
    assert np.isfinite(figures["loss"]) and figures["least_gradient_norm"] > 0, figures
    return {"timesteps": config.snn.timesteps, "batch_size": config.finetune.batch_size, **figures}


def _error(found: Any, expected: Any) -> float:
    expected = np.asarray(expected, float)
    return float(np.abs(np.asarray(found, float) - expected).max() / np.abs(expected).max())


def _patches(x: np.ndarray) -> np.ndarray:
    padded = np.pad(x.astype(float), [(0, 0), (1, 1), (1, 1), (0, 0)])
    return np.lib.stride_tricks.sliding_window_view(padded, (3, 3), (1, 2))


def _convolve(x: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    return np.einsum("nhwcij,ijcd->nhwd", _patches(x), kernel, optimize=True)


def _pool(x: np.ndarray) -> np.ndarray:
    count, height, width, channels = x.shape
    return x.reshape(count, height // 2, 2, width // 2, 2, channels).mean((2, 4))
