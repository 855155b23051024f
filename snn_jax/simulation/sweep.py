"""One pass over many images, a batch at a time and across all devices."""

import zlib
from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from snn_jax.data import Split, evaluation_batches
from snn_jax.graph.network import Images
from snn_jax.runtime import devices, progress
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.runtime.compiling import compile_on_call


class Evaluation(NamedTuple):
    """Means over the images of a split.

    Attributes:
        accuracy_by_step: [T], the accuracy if the readout is taken after each step; [1] for an ANN.
        activity: For each layer, each neuron's spikes in T steps, or its ReLU's output.
        input_spikes: [H, W, C], what Poisson input gives in T steps, in expectation.
        accuracy: The accuracy after the last step.
    """

    accuracy_by_step: np.ndarray
    activity: tuple[np.ndarray, ...]
    input_spikes: np.ndarray

    @property
    def accuracy(self) -> float:
        return float(self.accuracy_by_step[-1])


class Measure(NamedTuple):
    """`apply(parameters, images, labels, keys)` gives a batch's logits and summed `Evaluation`."""

    apply: Callable
    batch_size: int


def image_keys(images: np.ndarray, seed: int) -> np.ndarray:
    """Key data, uint32 [N, 2], from the pixels: an image gets the same spikes in any company."""
    return np.array([(seed, zlib.crc32(image.tobytes())) for image in images], np.uint32)


def on_devices(run: Callable, images_per_device: int) -> Measure:
    """`run(parameters, images, keys)` gives each image's output, then what `Evaluation` averages:
    its class after each step, its activity and its input spikes."""

    def apply(parameters: Any, images: Images, labels: Array, keys: Array) -> tuple:
        logits, leaders, activity, inputs = run(parameters, images, jax.random.wrap_key_data(keys))
        each = Evaluation(leaders == labels[:, None], activity, inputs)
        real = labels >= 0
        sums = jax.tree.map(lambda x: x.sum(0, where=real.reshape(-1, *[1] * (x.ndim - 1))), each)
        return lax.all_gather(logits, devices.AXIS, tiled=True), lax.psum(sums, devices.AXIS)

    compiled = compile_on_call(jax.pmap(apply, devices.AXIS))
    return Measure(compiled, images_per_device * jax.device_count())


def outputs(measure: Measure, parameters: Any, images: np.ndarray, seed: int) -> np.ndarray:
    """Each image's output, in order."""
    parameters, size = devices.share(parameters), measure.batch_size
    parts = []
    for first in range(0, len(images), size):
        own = devices.own_part(images[np.arange(first, first + size) % len(images)])
        batch = devices.shard((own, np.zeros(len(own), np.int32), image_keys(own, seed)))
        parts.append(devices.unreplicate(measure.apply(parameters, *batch)[0]))
    return np.concatenate(parts)[: len(images)]


def average(
    measure: Measure,
    parameters: Any,
    split: Split,
    seed: int,
    title: str | None,
    checkpoints: Checkpoints | None = None,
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
