"""Training the ANN."""

from collections.abc import Generator
from contextlib import closing

import numpy as np
import optax
from flax.traverse_util import unflatten_dict

from snn_jax.data import Dataset
from snn_jax.graph.network import Network
from snn_jax.graph.running import Weights
from snn_jax.methods import batch_norm, qcfs
from snn_jax.methods.dense_as_conv import twin, write_out
from snn_jax.methods.whitening import Whitening, measure_whitening
from snn_jax.runs.settings import conflicts, fields
from snn_jax.runs.settings.fields import FUNCTION_DEFAULTS as DEFAULTS
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.simulation import checks
from snn_jax.stages.evaluation import measure_ann
from snn_jax.stages.labelled import Arrays, as_dataset
from snn_jax.stages.training import batches, loop, optimizers, steps

WARM_START = 0.7  # where trained weights enter the schedule of `levels_at`


def train_ann(
    network: Network,
    dataset: Dataset | Arrays,
    *,
    epochs: float,
    init: Weights | None = None,
    batch_size: int = DEFAULTS["ann.batch_size"],
    optimizer: str | optax.GradientTransformation = DEFAULTS["ann.optimizer"],
    learning_rate: float = DEFAULTS["ann.learning_rate"],
    weight_decay: float = DEFAULTS["ann.weight_decay"],
    noise_steps: int | None = DEFAULTS["ann.noise_steps"],
    label_smoothing: float = DEFAULTS["ann.label_smoothing"],
    dense_as_conv: bool = DEFAULTS["ann.dense_as_conv"],
    whitening: bool = DEFAULTS["ann.whitening"],
    augmentation: str = DEFAULTS["data.augmentation"],
    precision: str = DEFAULTS["precision"],
    seed: int = DEFAULTS["seed"],
    checkpoints: Checkpoints | None = None,
) -> tuple[Weights, loop.Log]:
    """Train the network as an ANN, on the cross-entropy of its logits.

    Args:
        network: The layers, and the input that they take.
        dataset: Its training images are learned, and its validation images choose the checkpoint.
            Of arrays (x, y), a fifth is held out for that.
        epochs: How many passes over the training images; may be a fraction.
        init: The weights to start from; None draws random ones.
        batch_size: The examples in one step, over all devices together.
        optimizer: `sgd`, `adamw` or `muon`, or any of optax's, which then has its own learning rate
            and weight decay.
        learning_rate: The peak of the schedule.
        weight_decay: Decoupled, except under `sgd`.
        noise_steps: Trains on images as noisy as the mean of this many steps of Poisson input, so
            that the ANN does not rely on detail that the spikes will not carry.
        label_smoothing: The share of each target that is spread evenly over the classes.
        dense_as_conv: Trains a VGG's hidden layers as convolutions, and returns those as matrices.
        whitening: Trains the first convolution on whitened patches, and folds that into its kernel.
        augmentation: `none`, `shift`, `crop_flip`, `shift_flip`, `shift4_flip` or `imagenet`.
        precision: `float32`, or `bfloat16` for the products.
        seed: Decides the first weights, the order, augmentation and dropout.
        checkpoints: For the command alone; it is not public.

    Returns:
        The weights that validated best, and the log.

    Examples:
        >>> better, log = snn_jax.train_ann(network, dataset, epochs=2, init=weights)
        >>> log.history[-1]["epoch"]
        2.0
    """
    fields.check("ann", epochs=epochs, batch_size=batch_size, learning_rate=learning_rate)
    fields.check("ann", weight_decay=weight_decay, noise_steps=noise_steps, whitening=whitening)
    fields.check("ann", label_smoothing=label_smoothing, dense_as_conv=dense_as_conv)
    fields.check("data", augmentation=augmentation)
    fields.check("", precision=precision, seed=seed)
    conflicts.check_start(None, init is not None, dense_as_conv)
    checks.check_type("network", network, Network)
    data = as_dataset(network, dataset, needs_labels=not (checkpoints and checkpoints.latest()))
    plan = batches.plan("Training the ANN", data, epochs, batch_size)
    if isinstance(optimizer, str):
        fields.check("ann", optimizer=optimizer)
        optimizer = optimizers.for_ann(optimizer, learning_rate, weight_decay, plan.steps)
    else:
        optimizers.check(optimizer)

    def validate(weights: Weights) -> float:
        return measure_ann(network, weights, data.validation, precision).evaluation.accuracy

    def smooth(_: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return batches.smoothed(targets, label_smoothing)

    def feed(start: int) -> Generator[steps.Batch, None, None]:
        how = data, network.classes, batch_size, augmentation, seed, smooth
        with closing(batches.batches(*how, start)) as source:
            for step, batch in enumerate(source, start):
                if network.levels:
                    begin = 0.0 if init is None else WARM_START
                    levels = levels_at(begin + (1 - begin) * step / plan.steps, network.levels)
                    batch = batch._replace(levels=np.full(len(batch.keys), levels, np.float32))
                yield batch

    def as_result(weights: Weights) -> Weights:
        weights = whiten.fold(weights)
        weights = fold(weights) if network.batch_norm else weights
        return write_out(trained, weights) if dense_as_conv else weights

    def first_weights() -> Weights:
        if init is None:
            return batch_norm.with_gains(trained, trained.init(seed))
        weights = qcfs.completed(network, init, data.train)
        if network.batch_norm:
            weights = batch_norm.unfold(network, weights, data.train, batch_size)
            return batch_norm.with_standard_kernels(network, whiten.unfold(weights))
        return whiten.unfold(weights)

    trained = twin(network) if dense_as_conv else network
    whiten = measure_whitening(trained, data.train) if whitening else Whitening({})
    fold = batch_norm.folder(trained, data.train, batch_size)
    return loop.fit(
        first_weights(),
        optimizer,
        steps.ann_step(trained, precision, optimizer, noise_steps, whiten.fold),
        feed,
        validate,
        plan,
        checkpoints or Checkpoints(),
        as_result,
        result_like=unflatten_dict(dict.fromkeys(network.graph.weights, 0)),
    )


def levels_at(progress: float, levels: int) -> int:
    """The staircase that training uses when `progress` of it is done: none at first, then its own.

    Rounding slows learning, most where it is coarse, so fewer than 4 levels come by halves.

    >>> [levels_at(progress, levels=1) for progress in (0.0, 0.5, 0.65, 0.75, 0.85)]
    [0, 0, 4, 2, 1]
    """
    if progress < 0.6:
        return 0
    return max(levels, 4 if progress < 0.7 else 2 if progress < 0.8 else 1)
