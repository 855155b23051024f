"""This project's side of the benchmark: the very steps that a run takes."""

import math
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import snn_jax
from experiments.benchmark.case import Case, Measurement, median_seconds, peak_gb, seconds
from snn_jax import SNN, Network, Rule, Simulation
from snn_jax.cpu.compilation import compile_step
from snn_jax.models import VGG, running
from snn_jax.models.vgg import VGGS
from snn_jax.spiking.surrogates import SURROGATES
from snn_jax.training import devices, optimizers, steps

RATE = 0.05  # spikes a neuron and step
DROPOUT, DENSE_DROPOUT = 0.2, 0.5


def _network(model: str) -> Network:
    return Network(VGG(10, *VGGS[model], DROPOUT, DENSE_DROPOUT), (32, 32, 3))


def _images(count: int) -> np.ndarray:
    """Real images from the package, padded to CIFAR's shape."""
    sample = snn_jax.data.load_dataset(name="fashion_mnist_sample", train_examples=200).train
    return np.pad(sample.read(range(count)), ((0, 0), (2, 2), (2, 2), (0, 0))).repeat(3, -1)


def prepare(model: str, file: Path) -> dict[str, Any]:
    """Save images, and random kernels that fire at about RATE under thresholds of 1.

    Returns the network's layout, its neurons, and the FLOP of one pass by direct convolution.
    """
    network, images = _network(model), _images(64)
    weights, thresholds = network.init(), []

    def activate(currents: jax.Array, dropout: float = 0.0) -> jax.Array:
        thresholds.append(jax.nn.relu(currents).mean() / RATE)
        return jax.nn.relu(currents)

    network.forward(weights)(network.scale(jnp.array(images[:4])), activate)
    snn = snn_jax.normalise_weights(network, SNN(weights, tuple(thresholds), (), jnp.zeros(())))
    kernels = {name: layer["kernel"] for name, layer in snn.weights.items()}
    np.savez(file, images=images, **kernels)
    places = {layer.name: math.prod(layer.shape[:-1]) for layer in network.layers}
    return {
        "features": VGGS[model][0],
        "dropouts": [layer.dropout for layer in network.layers],
        "neurons": sum(math.prod(layer.shape) for layer in network.layers),
        "flop": sum(2 * kernel.size * places.get(name, 1) for name, kernel in kernels.items()),
    }


def matrix_product_speed(side: int = 3072) -> float:
    """FLOP a second, at best."""
    x, product = jnp.ones((side, side)), jax.jit(jnp.matmul)
    return 2 * side**3 / min(seconds(lambda: product(x, x).block_until_ready()) for _ in range(8))


def measure(case: Case, file: Path) -> Measurement:
    network, arrays = _network(case.model), dict(np.load(file))
    images, ones = arrays.pop("images")[: case.batch], (np.float32(1),) * len(network.layers)
    snn = SNN({name: {"kernel": arrays.pop(name)} for name in list(arrays)}, ones, ones, ones[0])  # type: ignore[arg-type]
    simulation = Simulation(case.timesteps, precision=case.precision)
    if case.task == "balancing":
        return _balancing(network, snn, simulation, images)
    keys = np.arange(2 * case.batch, dtype=np.uint32).reshape(-1, 2)
    targets = np.eye(10, dtype=np.float32)[np.arange(case.batch) % 10]
    batch = devices.shard(steps.Batch(images, targets, keys))
    state: Any
    step: Any
    if case.task == "inference":
        state, step = snn, jax.pmap(lambda snn, batch: _rate(network, snn, simulation, batch))
    elif case.task == "ANN inference":
        state = snn.weights
        step = jax.pmap(lambda weights, batch: running.ann_logits(network, weights, batch.images))
    elif case.task == "ANN training":
        optimizer = optimizers.for_ann("sgd", 1e-4, 5e-4, 100)
        state = steps.TrainState(snn.weights, optimizer.init(snn.weights))
        step = steps.ann_step(network, case.precision, optimizer)
    else:
        optimizer = optimizers.for_snn(1e-4, 100)
        rule = Rule(SURROGATES[case.surrogate](), window=case.window)
        state = steps.TrainState(snn, optimizer.init(snn))
        step = steps.finetune_step(network, simulation, rule, optimizer)
    del snn
    state, result, start = devices.replicate(state), None, time.perf_counter()
    step = compile_step(step, state, batch)
    compile_seconds = time.perf_counter() - start

    def take_step() -> None:
        nonlocal state, result
        result = jax.block_until_ready(step(state, batch))
        if isinstance(state, steps.TrainState):
            state = result[0]

    step_seconds = median_seconds(take_step, case.repeats)
    rate = float(np.mean(np.asarray(result))) if case.task == "inference" else None
    return Measurement(step_seconds, compile_seconds, peak_gb(), rate)


def _rate(network: Network, snn: SNN, simulation: Simulation, batch: steps.Batch) -> jax.Array:
    """The mean firing rate. It has a term of the readout, lest the compiler drop that layer."""
    keys = jax.random.wrap_key_data(jnp.asarray(batch.keys))
    carry, _ = running.simulate(network, snn, simulation, jnp.asarray(batch.images), keys)
    counts = jnp.concatenate([state.spike_count.ravel() for state in carry.layers])
    return counts.mean() / simulation.timesteps + 0 * carry.readout.sum()


def _balancing(network: Network, snn: SNN, simulation: Simulation, images: Any) -> Measurement:
    """Compiling happens inside the call, so JAX's own record of it is subtracted."""
    compiling, events = [], ("jaxpr_to_mlir_module_duration", "backend_compile_duration")
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, duration_secs, **_: compiling.append(duration_secs * event.endswith(events))
    )
    whole = seconds(lambda: snn_jax.balance_thresholds(network, snn.weights, simulation, images))
    return Measurement(whole - sum(compiling), sum(compiling), peak_gb())
