"""Training the ANN."""

from functools import partial

import numpy as np
import optax

from snn_jax import fields
from snn_jax.data import Dataset
from snn_jax.fields import FUNCTION_DEFAULTS as DEFAULTS
from snn_jax.graph.network import Network
from snn_jax.graph.running import Weights
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.simulation import arguments, evaluation
from snn_jax.training import batches, loop, optimizers, steps
from snn_jax.training.dense_as_conv import twin, write_out


def train_ann(
    network: Network,
    dataset: Dataset,
    *,
    epochs: float,
    batch_size: int = DEFAULTS["ann.batch_size"],
    optimizer: str | optax.GradientTransformation = DEFAULTS["ann.optimizer"],
    learning_rate: float = DEFAULTS["ann.learning_rate"],
    weight_decay: float = DEFAULTS["ann.weight_decay"],
    noise_steps: int | None = DEFAULTS["ann.noise_steps"],
    label_smoothing: float = DEFAULTS["ann.label_smoothing"],
    dense_as_conv: bool = DEFAULTS["ann.dense_as_conv"],
    augmentation: str = DEFAULTS["data.augmentation"],
    precision: str = DEFAULTS["precision"],
    seed: int = DEFAULTS["seed"],
    checkpoints: Checkpoints | None = None,
) -> tuple[Weights, loop.Log]:
    """Train the network with ReLUs. Returns the weights that validated best, and the log.

    `optimizer` is `sgd`, `adamw` or `muon`, or any of optax's, which then has its own learning rate
    and weight decay. With `noise_steps` it trains on images as noisy as the mean of that many steps
    of Poisson input, and so does not come to rely on detail that the spikes will not carry. With
    `dense_as_conv` it trains a VGG's hidden layers as convolutions, and returns those as matrices.
    """
    fields.check("ann", epochs=epochs, batch_size=batch_size, learning_rate=learning_rate)
    fields.check("ann", weight_decay=weight_decay, noise_steps=noise_steps)
    fields.check("ann", label_smoothing=label_smoothing, dense_as_conv=dense_as_conv)
    fields.check("data", augmentation=augmentation)
    fields.check("", precision=precision, seed=seed)
    arguments.check_type("network", network, Network)
    dataset = arguments.as_dataset(network, dataset)
    plan = batches.plan("Training the ANN", dataset, epochs, batch_size)
    if isinstance(optimizer, str):
        fields.check("ann", optimizer=optimizer)
        optimizer = optimizers.for_ann(optimizer, learning_rate, weight_decay, plan.steps)
    else:
        optimizers.check(optimizer)

    def validate(weights: Weights) -> float:
        split = dataset.validation
        return evaluation.evaluate_ann(network, weights, split, precision=precision).accuracy

    def smooth(_: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return (1 - label_smoothing) * targets + label_smoothing / network.classes

    trained = twin(network) if dense_as_conv else network
    return loop.fit(
        trained.init(seed),
        optimizer,
        steps.ann_step(trained, precision, optimizer, noise_steps),
        partial(batches.batches, dataset, network.classes, batch_size, augmentation, seed, smooth),
        validate,
        plan,
        checkpoints or Checkpoints(),
        lambda weights: write_out(trained, weights) if dense_as_conv else weights,
    )
