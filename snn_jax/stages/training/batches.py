"""What both stages that learn are fed: a plan of steps, and a batch for each."""

import math
from collections.abc import Generator
from contextlib import closing
from typing import Any

import jax
import numpy as np

from snn_jax.data import Dataset, Split, train_batches
from snn_jax.data.augmentation import lines, moved, only_moves
from snn_jax.data.batching import picks
from snn_jax.data.options import DataOptions
from snn_jax.data.targets import NO_CLASS
from snn_jax.graph.network import Network
from snn_jax.kinds import SEED
from snn_jax.runtime import devices
from snn_jax.stages.measures.scores import score_name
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
    score, examples = score_name(dataset.train.target_kind), len(dataset.validation)
    return loop.Plan(title, total, per_epoch, every, validation_examples=examples, score=score)


def as_targets(network: Network, kind: str | None, y: np.ndarray, smoothing: float) -> np.ndarray:
    """What a loss is given, [batch, outputs] or [batch, T, outputs], with NaN where there is none.

    Values are standardised. Classes become probabilities, of which `smoothing` is spread evenly.
    """
    if score_name(kind) == "r2":
        mean, std = network.target_scaling
        return ((y - np.array(mean)) / np.array(std)).astype(np.float32)
    one_hot = (y[..., None] == np.arange(network.classes)).astype(np.float32)
    smoothed = (1 - smoothing) * one_hot + smoothing / network.classes
    return np.where(y[..., None] == NO_CLASS, np.nan, smoothed)


def batches(
    network: Network,
    dataset: Dataset,
    size: int,
    augmentation: str,
    seed: int,
    label_smoothing: float,
    start: int,
) -> Generator[steps.Batch, None, None]:
    hosts = {"host": jax.process_index(), "hosts": jax.process_count()}
    read: Any = resident_batches if _can_reside(dataset.train, augmentation) else train_batches
    source = read(dataset.train, size, seed=seed, augmentation=augmentation, start=start, **hosts)
    with closing(source):
        for step, (images, y) in enumerate(source, start):
            keys = np.random.default_rng([seed, _KEYS, step]).integers(2**32, size=(size, 2))
            targets = as_targets(network, dataset.train.target_kind, y, label_smoothing)
            yield steps.Batch(images, targets, devices.own_part(keys.astype(np.uint32)))


def resident_batches(
    split: Split, size: int, *, seed: int, augmentation: str, start: int, host: int, hosts: int
) -> Generator[tuple[jax.Array, np.ndarray], None, None]:
    """`train_batches`, sharded, from a copy of the split on each device. The host sends indices."""
    examples = devices.replicate(split.first(len(split)))
    labels = split.labels if split.targets is None else split.targets

    def views(examples: jax.Array, indices: Any, rows: Any, columns: Any) -> jax.Array:
        return jax.vmap(moved)(examples[indices], rows, columns)

    on_devices = jax.pmap(views, devices.AXIS)
    for indices, draws, epoch in picks(len(split), size, seed, start, host, hosts):
        shown = lines(split.preprocessing, indices, draws, augmentation, epoch)
        yield on_devices(examples, *devices.shard((indices, *shown))), labels[indices]


def _can_reside(split: Split, augmentation: str) -> bool:
    if devices.on_cpu() or not only_moves(split, augmentation):
        return False
    return len(split) * split.read([0]).nbytes <= RESIDENT_SHARE * devices.memory_bytes()
