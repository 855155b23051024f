"""What both stages that learn are fed: a plan of steps, and a batch for each."""

import math
from collections.abc import Callable, Generator
from contextlib import closing

import jax
import numpy as np

from snn_jax.data import Dataset, train_batches
from snn_jax.data.options import DataOptions
from snn_jax.kinds import SEED
from snn_jax.runtime import devices
from snn_jax.stages.training import loop, steps

VALIDATIONS = 4  # in a stage shorter than this many epochs
_KEYS = 3  # a random stream apart from those of the data's order and augmentation


def check_feed(augmentation: str, seed: int) -> None:
    DataOptions(augmentation=augmentation)
    SEED.check("seed", seed)


def plan(title: str, dataset: Dataset, epochs: float, batch_size: int) -> loop.Plan:
    devices.check_batch(batch_size, "batch_size")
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
    source = train_batches(
        dataset.train, size, seed=seed, augmentation=augmentation, start=start, **hosts
    )
    with closing(source):
        for step, (images, labels) in enumerate(source, start):
            keys = np.random.default_rng([seed, _KEYS, step]).integers(2**32, size=(size, 2))
            targets = soften(images, (labels[:, None] == np.arange(classes)).astype(np.float32))
            yield steps.Batch(images, targets, devices.own_part(keys.astype(np.uint32)))
