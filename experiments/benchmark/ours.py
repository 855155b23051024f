"""This project's side of the benchmark: the very steps that a run takes."""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import snn_jax
from experiments.benchmark.case import Case, Measurement, peak_gb, seconds
from snn_jax import SNN, Network, Rule, Simulation
from snn_jax.graph.ann import run_ann
from snn_jax.methods.surrogates import SURROGATES
from snn_jax.models import VGG
from snn_jax.models.vgg import VGGS
from snn_jax.runtime import devices
from snn_jax.runtime.compiling import compile_step
from snn_jax.runtime.memory import reuse_freed_memory
from snn_jax.stages.training import optimizers, steps

RATE = 0.05  # spikes per neuron and step
DROPOUT, DENSE_DROPOUT = 0.2, 0.5
MODELS = {**VGGS, "cifar10_small": ((32, "A", 64, 64, "A", 128, "A"), (256,))}


def _network(model: str) -> Network:
    return Network(VGG(10, *MODELS[model], DROPOUT, DENSE_DROPOUT), (32, 32, 3))


def _images(count: int) -> np.ndarray:
    """Real images from the package, padded to CIFAR's shape."""
    sample = snn_jax.data.load_dataset(name="fashion_mnist_sample", train_examples=200).train
    return np.pad(sample.read(range(count)), ((0, 0), (2, 2), (2, 2), (0, 0))).repeat(3, -1)


def prepare(model: str, file: Path) -> dict[str, Any]:
    """Save images, and random kernels that fire at about RATE under thresholds of 1.

    Returns the network's layout, its neurons, and the FLOP of one pass by direct convolution.
    """
    network, images = _network(model), _images(64)
    weights = network.init()
    activations = run_ann(network.graph, weights, network.scale(jnp.array(images[:4]))).activations
    thresholds = tuple(x.mean() / RATE for x in activations)
    leaks = (jnp.ones(()),) * len(thresholds)
    snn = snn_jax.normalise_weights(network, SNN(weights, thresholds, leaks, jnp.zeros(())))
    kernels = {name: layer["kernel"] for name, layer in snn.weights.items()}
    np.savez(file, images=images, **kernels)
    places = {layer.name: math.prod(layer.shape[:-1]) for layer in network.layers}
    return {
        "features": MODELS[model][0],
        "dropouts": [layer.dropout for layer in network.layers],
        "neurons": sum(math.prod(layer.shape) for layer in network.layers),
        "flop": sum(2 * kernel.size * places.get(name, 1) for name, kernel in kernels.items()),
    }


def matrix_product_speed(side: int = 3072) -> float:
    """FLOP a second, at best."""
    x, product = jnp.ones((side, side)), jax.jit(jnp.matmul)
    return 2 * side**3 / min(seconds(lambda: product(x, x).block_until_ready()) for _ in range(8))


def _inference(case: Case, network: Network, snn: SNN) -> tuple[Any, Callable]:
    simulation = Simulation(case.timesteps, precision=case.precision, neuron=case.neuron)
    return snn, jax.pmap(lambda snn, batch: _rate(network, snn, simulation, batch))


def _finetuning(case: Case, network: Network, snn: SNN) -> tuple[Any, Callable]:
    simulation = Simulation(
        case.timesteps,
        precision=case.precision,
        neuron=case.neuron,
    )
    rule = Rule(SURROGATES[case.surrogate](), window=case.window, gradient=case.gradient)
    optimizer = optimizers.for_snn(1e-4, 100)
    state = steps.TrainState(snn, optimizer.init(snn))
    return state, steps.finetune_step(network, simulation, rule, optimizer)


def _ann_inference(case: Case, network: Network, snn: SNN) -> tuple[Any, Callable]:
    def step(weights: Any, batch: steps.Batch) -> jax.Array:
        return run_ann(network.graph, weights, network.scale(batch.images)).logits

    return snn.weights, jax.pmap(step)


def _ann_training(case: Case, network: Network, snn: SNN) -> tuple[Any, Callable]:
    optimizer = optimizers.for_ann("sgd", 1e-4, 5e-4, 100)
    state = steps.TrainState(snn.weights, optimizer.init(snn.weights))
    return state, steps.ann_step(network, case.precision, optimizer)


# Each gives a first state, and the step from a state and a batch.
TASKS = {
    "inference": _inference,
    "fine-tuning": _finetuning,
    "ANN inference": _ann_inference,
    "ANN training": _ann_training,
}


def _read(case: Case, file: Path) -> tuple[Network, SNN, np.ndarray]:
    network, arrays = _network(case.model), dict(np.load(file))
    images = arrays.pop("images")[: case.batch]
    ones: Any = (np.float32(1),) * len(network.layers)
    weights = {name: {"kernel": kernel} for name, kernel in arrays.items()}
    return network, SNN(weights, ones, ones, ones[0]), images


def timed_steps(
    case: Case, file: Path, changes: dict[str, Any] | None = None
) -> Iterator[Measurement]:
    case = case._replace(**changes or {})
    reuse_freed_memory()
    network, snn, images = _read(case, file)
    keys = np.arange(2 * case.batch, dtype=np.uint32).reshape(-1, 2)
    targets = np.eye(10, dtype=np.float32)[np.arange(case.batch) % 10]
    batch = devices.shard(steps.Batch(images, targets, keys))
    state, step = TASKS[case.task](case, network, snn)
    del snn
    state, start = devices.replicate(state), time.perf_counter()
    step = compile_step(step, state, batch)
    compile_seconds = time.perf_counter() - start
    while True:
        start = time.perf_counter()
        result = jax.block_until_ready(step(state, batch))
        step_seconds = time.perf_counter() - start
        if isinstance(state, steps.TrainState):
            state = result[0]
        rate = float(np.mean(np.asarray(result))) if case.task == "inference" else None
        yield Measurement(step_seconds, compile_seconds, peak_gb(), rate)


def _rate(network: Network, snn: SNN, simulation: Simulation, batch: steps.Batch) -> jax.Array:
    """The mean firing rate. It has a term of the readout, lest the compiler drop that layer."""
    keys = jax.random.wrap_key_data(jnp.asarray(batch.keys))
    output = snn_jax.simulate(network, snn, simulation, jnp.asarray(batch.images), keys)
    counts = jnp.concatenate([layer.ravel() for layer in output.spike_counts])
    return counts.mean() / simulation.timesteps + 0 * output.logits.sum()


def measure_balancing(case: Case, file: Path) -> Measurement:
    """Compiling happens inside the call, so JAX's own record of it is subtracted."""
    reuse_freed_memory()
    network, snn, images = _read(case, file)
    simulation = Simulation(case.timesteps, neuron=case.neuron)
    compiling, events = [], ("jaxpr_to_mlir_module_duration", "backend_compile_duration")
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, duration_secs, **_: compiling.append(duration_secs * event.endswith(events))
    )
    whole = seconds(lambda: snn_jax.balance_thresholds(network, snn.weights, simulation, images))
    return Measurement(whole - sum(compiling), sum(compiling), peak_gb())


def loading_seconds(batch: int, folder: Path) -> float:
    """The time to read, crop and flip one batch of 32×32 images, with no step to hide behind."""
    images, file = np.tile(_images(100), (50, 1, 1, 1)), folder / "images.npz"
    np.savez(
        file, x_train=images, y_train=np.arange(5000) % 10, x_test=images[:10], y_test=range(10)
    )
    split = snn_jax.data.load_dataset(path=str(file)).train
    batches = snn_jax.data.train_batches(split, batch, seed=0, augmentation="crop_flip")
    return seconds(lambda: list(itertools.islice(batches, 500))) / 500
