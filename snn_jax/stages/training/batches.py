"""What both stages that learn are fed: a plan of steps, and a batch for each."""

import math
from collections.abc import Callable, Generator
from contextlib import closing
from typing import Any

import jax
import numpy as np

from snn_jax.data import Dataset, Split, train_batches
from snn_jax.data.augmentation import lines, moved, only_moves
from snn_jax.data.batching import picks
from snn_jax.data.options import DataOptions
from snn_jax.kinds import SEED
from snn_jax.runtime import devices
from snn_jax.stages.training import loop, steps

VALIDATIONS = 4  # in a stage shorter than this many epochs
RESIDENT_SHARE = 0.1  # of an accelerator's memory, for training examples that stay there
_KEYS = 3  # a random stream apart from those of the data's order and augmentation


def check_feed(augmentation: str, seed: int) -> None:
    DataOptions(augmentation=augmentation)
    SEED.check("seed", seed)


def plan(title: str, dataset: Dataset, epochs: float, batch_size: int) -> loop.Plan:
    devices.check_batches({"batch_size": batch_size})
    per_epoch = max(1, len(dataset.train) // batch_size)
    total = math.ceil(epochs * per_epoch)
    # Never more images for validation than for training, or a trial run would do little else.
    rarest = math.ceil(len(dataset.validation) / batch_size)
    every = max(min(per_epoch, math.ceil(total / VALIDATIONS)), rarest)
    return loop.Plan(title, total, per_epoch, every, validation_examples=len(dataset.validation))


def smoothed(targets: np.ndarray, share: float) -> np.ndarray:
    """Label smoothing: `share` of each target [batch, classes] is spread over the classes."""
    return (1 - share) * targets + share / targets.shape[-1]


def batches(
    dataset: Dataset,
    classes: int,
    size: int,
    augmentation: str,
    seed: int,
    soften: Callable[[np.ndarray, np.ndarray], np.ndarray | jax.Array],
    start: int,
) -> Generator[steps.Batch, None, None]:
    hosts = {"host": jax.process_index(), "hosts": jax.process_count()}
    read: Any = resident_batches if _can_reside(dataset.train, augmentation) else train_batches
    source = read(dataset.train, size, seed=seed, augmentation=augmentation, start=start, **hosts)
    with closing(source):
        for step, (images, labels) in enumerate(source, start):
            keys = np.random.default_rng([seed, _KEYS, step]).integers(2**32, size=(size, 2))
            targets = soften(images, (labels[:, None] == np.arange(classes)).astype(np.float32))
            yield steps.Batch(images, targets, devices.own_part(keys.astype(np.uint32)))


def resident_batches(
    split: Split, size: int, *, seed: int, augmentation: str, start: int, host: int, hosts: int
) -> Generator[tuple[jax.Array, np.ndarray], None, None]:
    """`train_batches`, sharded, from a copy of the split on each device. The host sends indices."""
    examples, labels = devices.replicate(split.first(len(split))), split.labels

    def views(examples: jax.Array, indices: Any, rows: Any, columns: Any) -> jax.Array:
        return jax.vmap(moved)(examples[indices], rows, columns)

    on_devices = jax.pmap(views, devices.AXIS)
    for indices, draws, epoch in picks(len(split), size, seed, start, host, hosts):
        shown = lines(split.preprocessing, indices, draws, augmentation, epoch)
        yield on_devices(examples, *devices.shard((indices, *shown))), labels[indices]


def _can_reside(split: Split, augmentation: str) -> bool:
    if jax.default_backend() == "cpu" or not only_moves(split, augmentation):
        return False
    return len(split) * split.read([0]).nbytes <= RESIDENT_SHARE * devices.memory_bytes()
