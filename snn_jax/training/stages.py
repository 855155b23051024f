"""The two stages that learn: training the ANN, and fine-tuning the SNN."""

import math
from collections.abc import Callable, Generator
from contextlib import closing
from functools import partial

import jax
import numpy as np
import optax

from snn_jax.data import Dataset, train_batches
from snn_jax.graph.network import Network, Weights
from snn_jax.runtime import devices
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.simulation import evaluation, running
from snn_jax.simulation.running import SNN, Simulation
from snn_jax.training import loop, optimizers, steps
from snn_jax.training.bptt import Rule
from snn_jax.training.dense_as_conv import twin, write_out

VALIDATIONS = 4  # in a stage shorter than this many epochs
_KEYS = 3  # a random stream apart from those of the data's order and augmentation


def train_ann(
    network: Network,
    dataset: Dataset,
    *,
    epochs: float,
    batch_size: int = 64,
    optimizer: str = "adamw",
    learning_rate: float = 2e-3,
    weight_decay: float = 0.05,
    noise_steps: int | None = None,
    label_smoothing: float = 0.0,
    dense_as_conv: bool = False,
    augmentation: str = "none",
    precision: str = "float32",
    seed: int = 0,
    checkpoints: Checkpoints | None = None,
) -> tuple[Weights, loop.Log]:
    """Train the network with ReLUs. Returns the weights that validated best, and the log.

    With `noise_steps` it trains on images as noisy as the mean of that many steps of Poisson input,
    and so does not come to rely on detail that the spikes will not carry. With `dense_as_conv` it
    trains a VGG's hidden layers as convolutions, and returns those as matrices.
    """
    plan = _plan("Training the ANN", dataset, epochs, batch_size)
    update = optimizers.for_ann(optimizer, learning_rate, weight_decay, plan.steps)

    def validate(weights: Weights) -> float:
        split = dataset.validation
        return evaluation.evaluate_ann(network, weights, split, precision=precision).accuracy

    def smooth(_: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return np.asarray(optax.smooth_labels(targets, label_smoothing))

    trained = twin(network) if dense_as_conv else network
    return loop.fit(
        trained.init(seed),
        update,
        steps.ann_step(trained, precision, update, noise_steps),
        partial(_batches, dataset, batch_size, augmentation, seed, smooth),
        validate,
        plan,
        checkpoints or Checkpoints(),
        lambda weights: write_out(trained, weights) if dense_as_conv else weights,
    )


def finetune(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    dataset: Dataset,
    *,
    epochs: float,
    rule: Rule | None = None,
    batch_size: int = 32,
    learning_rate: float = 1e-4,
    distillation: float = 0.0,
    augmentation: str = "none",
    seed: int = 0,
    checkpoints: Checkpoints | None = None,
) -> tuple[SNN, loop.Log]:
    """Train through the spikes (Algorithm 3), by STDB unless `rule` says otherwise.

    `distillation` is the share of each target that comes from the ANN with `snn`'s weights.
    Returns the network that validated best, which may be `snn` itself, and the log.
    """
    plan = _plan("Fine-tuning", dataset, epochs, batch_size)
    update = optimizers.for_snn(learning_rate, plan.steps)
    teacher = jax.pmap(partial(running.ann_logits, network, precision=simulation.precision))
    teacher_weights = devices.replicate(snn.weights) if distillation else None

    def soften(images: np.ndarray, targets: np.ndarray) -> np.ndarray:
        if not distillation:
            return targets
        logits = np.asarray(teacher(teacher_weights, devices.shard(images))).reshape(targets.shape)
        return (1 - distillation) * targets + distillation * np.asarray(jax.nn.softmax(logits))

    def validate(snn: SNN) -> float:
        return evaluation.evaluate(network, snn, simulation, dataset.validation, seed=seed).accuracy

    return loop.fit(
        snn,
        update,
        steps.finetune_step(network, simulation, rule or Rule(), update),
        partial(_batches, dataset, batch_size, augmentation, seed + 1, soften),
        validate,
        plan,
        checkpoints or Checkpoints(),
    )


def _plan(title: str, dataset: Dataset, epochs: float, batch_size: int) -> loop.Plan:
    devices.check_batch(batch_size, "batch_size")
    per_epoch = max(1, len(dataset.train) // batch_size)
    total = math.ceil(epochs * per_epoch)
    # Never more images for validation than for training, or a trial run would do little else.
    rarest = math.ceil(len(dataset.validation) / batch_size)
    every = max(min(per_epoch, math.ceil(total / VALIDATIONS)), rarest)
    return loop.Plan(title, total, per_epoch, every)


def _batches(
    dataset: Dataset,
    size: int,
    augmentation: str,
    seed: int,
    soften: Callable[[np.ndarray, np.ndarray], np.ndarray],
    start: int,
) -> Generator[steps.Batch, None, None]:
    hosts = {"host": jax.process_index(), "hosts": jax.process_count()}
    source = train_batches(
        dataset.train, size, seed=seed, augmentation=augmentation, start=start, **hosts
    )
    classes = np.arange(len(dataset.class_names))
    with closing(source):
        for step, (images, labels) in enumerate(source, start):
            keys = np.random.default_rng([seed, _KEYS, step]).integers(2**32, size=(size, 2))
            targets = soften(images, (labels[:, None] == classes).astype(np.float32))
            yield steps.Batch(images, targets, devices.own_part(keys.astype(np.uint32)))
