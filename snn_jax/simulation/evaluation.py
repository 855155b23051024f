"""Accuracy and activity over a split, and logits for images, across all devices."""

import zlib
from collections.abc import Callable
from contextlib import closing
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from snn_jax import fields
from snn_jax.data import Split, evaluation_batches
from snn_jax.fields import DEFAULTS
from snn_jax.graph.ann import run_ann
from snn_jax.graph.network import Images, Network
from snn_jax.graph.running import Weights
from snn_jax.runtime import devices, progress
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.runtime.compiling import compile_on_call
from snn_jax.simulation import arguments, batching
from snn_jax.simulation.simulate import output_and_state
from snn_jax.simulation.snn import SNN, Rule, Simulation
from snn_jax.spiking import encodings

ANN_STEPS = 8  # an ANN's batch is sized like that of an SNN with this many steps


class Evaluation(NamedTuple):
    """Means over the images of a split."""

    accuracy_by_step: np.ndarray  # [T]; [1] for an ANN
    activity: tuple[np.ndarray, ...]  # each neuron's spikes in T steps, or its ReLU's output
    input_spikes: np.ndarray  # [H, W, C]: what Poisson input gives in T steps, in expectation

    @property
    def accuracy(self) -> float:
        return float(self.accuracy_by_step[-1])


class _Measure(NamedTuple):
    """`apply(parameters, images, labels, keys)` gives a batch's logits and summed `Evaluation`."""

    apply: Callable
    batch_size: int


def evaluate(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    split: Split | tuple[ArrayLike, ArrayLike],
    *,
    seed: int = DEFAULTS["seed"],
    title: str | None = None,
    checkpoints: Checkpoints | None = None,
) -> Evaluation:
    """Simulate every image once. The accuracy after each step comes from that one simulation.

    `split` may also be (images, labels). A network with `class_names` matches classes by name.
    """
    return evaluate_with_pools(network, snn, simulation, split, seed, title, checkpoints)[0]


def evaluate_with_pools(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    split: Split | tuple[ArrayLike, ArrayLike],
    seed: int,
    title: str | None,
    checkpoints: Checkpoints | None = None,
) -> tuple[Evaluation, tuple[np.ndarray, ...]]:
    """`evaluate`, and the mean spike counts of the max pools that work over time."""
    arguments.check_simulation(network, simulation)
    arguments.check_snn(network, snn)
    fields.check("", seed=seed)
    split = arguments.as_split(network, split)
    means = _average(_snn_measure(network, simulation), snn, split, seed, title, checkpoints)
    layers = len(network.layers)
    return means._replace(activity=means.activity[:layers]), means.activity[layers:]


def evaluate_ann(
    network: Network,
    weights: Weights,
    split: Split | tuple[ArrayLike, ArrayLike],
    *,
    precision: str = DEFAULTS["precision"],
    title: str | None = None,
    checkpoints: Checkpoints | None = None,
) -> Evaluation:
    """Run every image once through the ANN."""
    arguments.check_weights(network, weights)
    fields.check("", precision=precision)
    split = arguments.as_split(network, split)
    return _average(_ann_measure(network, precision), weights, split, 0, title, checkpoints)


def snn_logits(
    network: Network, snn: SNN, simulation: Simulation, images: np.ndarray, seed: int = 0
) -> np.ndarray:
    """s·U[T]/T, [N, classes], for uint8 images [N, H, W, C]."""
    return _logits(_snn_measure(network, simulation), snn, images, seed)


def image_keys(images: np.ndarray, seed: int) -> np.ndarray:
    """Key data, uint32 [N, 2], from the pixels: an image gets the same spikes in any company."""
    return np.array([(seed, zlib.crc32(image.tobytes())) for image in images], np.uint32)


@lru_cache(maxsize=4)
def _snn_measure(network: Network, simulation: Simulation) -> _Measure:
    def run(snn: SNN, images: Images, keys: Array) -> tuple:
        output, final = output_and_state(network, snn, simulation, images, keys, Rule())
        counts = *output.spike_counts, *(pool.spike_count for pool in final.pools.values())
        rates = encodings.input_rates(network.scale(images), simulation.input_gain)
        leaders = output.logits_by_step.argmax(-1).T
        return output.logits, leaders, counts, rates * simulation.timesteps

    return _parallel(run, batching.images_at_once(network, simulation.timesteps))


@lru_cache(maxsize=4)
def _ann_measure(network: Network, precision: str) -> _Measure:
    def run(weights: Weights, images: Images, keys: Array) -> tuple:
        pixels = network.scale(images)
        logits, activity = run_ann(network, weights, pixels, precision)
        return logits, logits.argmax(-1)[:, None], tuple(activity), jnp.zeros_like(pixels)

    return _parallel(run, batching.images_at_once(network, ANN_STEPS))


def _parallel(run: Callable, images_per_device: int) -> _Measure:
    def apply(parameters: Any, images: Images, labels: Array, keys: Array) -> tuple:
        logits, leaders, activity, inputs = run(parameters, images, jax.random.wrap_key_data(keys))
        each = Evaluation(leaders == labels[:, None], activity, inputs)
        real = labels >= 0
        sums = jax.tree.map(lambda x: x.sum(0, where=real.reshape(-1, *[1] * (x.ndim - 1))), each)
        return lax.all_gather(logits, devices.AXIS, tiled=True), lax.psum(sums, devices.AXIS)

    on_devices = compile_on_call(jax.pmap(apply, devices.AXIS))
    return _Measure(on_devices, images_per_device * jax.device_count())


def _logits(measure: _Measure, parameters: Any, images: np.ndarray, seed: int) -> np.ndarray:
    parameters, size = devices.share(parameters), measure.batch_size
    parts = []
    for first in range(0, len(images), size):
        own = devices.own_part(images[np.arange(first, first + size) % len(images)])
        batch = devices.shard((own, np.zeros(len(own), np.int32), image_keys(own, seed)))
        parts.append(devices.unreplicate(measure.apply(parameters, *batch)[0]))
    return np.concatenate(parts)[: len(images)]


def _average(
    measure: _Measure,
    parameters: Any,
    split: Split,
    seed: int,
    title: str | None,
    checkpoints: Checkpoints | None,
) -> Evaluation:
    checkpoints = checkpoints or Checkpoints()
    saved = checkpoints.latest()
    done, sums = 0, None
    if saved:
        template = Evaluation(0, (0,) * saved.notes["layers"], 0)  # type: ignore[arg-type]
        done, sums = saved.notes["images"], saved.get("sums", template)
    if done < len(split):
        parameters = devices.share(parameters)
        hosts = {"host": jax.process_index(), "hosts": jax.process_count()}
        with (
            closing(evaluation_batches(split, measure.batch_size, start=done, **hosts)) as batches,
            progress.bar(title, len(split), "image", done) as bar,
        ):
            for images, labels, indices in batches:
                batch = images, np.where(indices < 0, -1, labels), image_keys(images, seed)
                new = devices.unreplicate(measure.apply(parameters, *devices.shard(batch))[1])
                new = jax.tree.map(lambda x: x.astype(np.float64), new)
                sums = new if sums is None else jax.tree.map(np.add, sums, new)
                bar.update(count := min(measure.batch_size, len(split) - done))
                done += count
                if checkpoints.due() or done == len(split):
                    checkpoints.save({"sums": sums}, {"images": done, "layers": len(new.activity)})
    return jax.tree.map(lambda total: total / len(split), sums)
