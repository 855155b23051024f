"""Training the ANN."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import optax
from flax.traverse_util import unflatten_dict

from snn_jax.data import Dataset
from snn_jax.errors import InputError
from snn_jax.graph.network import Network
from snn_jax.graph.running import Weights
from snn_jax.kinds import (
    BELOW_ONE,
    COUNT,
    FLAG,
    NOT_NEGATIVE,
    POSITIVE,
    PRECISION,
    STEPS,
    Options,
    choice,
    setting,
    with_keywords_of,
)
from snn_jax.methods import batch_norm, qcfs
from snn_jax.methods.dense_as_conv import twin, write_out
from snn_jax.methods.losses import loss_for
from snn_jax.methods.whitening import Whitening, measure_whitening
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.simulation import checks
from snn_jax.stages.evaluation import measure_ann
from snn_jax.stages.labelled import Arrays, as_dataset, check_by_example
from snn_jax.stages.measures import scores
from snn_jax.stages.training import batches, loop, optimizers, steps


@dataclass(frozen=True)
class AnnOptions(Options):
    section = "ann"

    epochs: float = setting(
        250,
        NOT_NEGATIVE,
        "may be fractional; 0 trains the SNN [from scratch](own-neuron.md#training-from-scratch), "
        "and `None` [suits the data](events.md#what-the-presets-fit)",
        fitted=True,
    )
    batch_size: int = setting(64, COUNT, "over all devices")
    optimizer: str = setting(
        "sgd",
        choice(("sgd", "adamw", "muon")),
        "`sgd` has the paper's momentum and schedule, and the others warm-up and cosine decay. "
        "Under Poisson input, `muon` needs `ann.noise_steps`",
    )
    learning_rate: float = setting(0.01, POSITIVE, "the peak learning rate")
    weight_decay: float = setting(
        5e-4,
        NOT_NEGATIVE,
        "decoupled, and usually 0.05–0.3, except under `sgd`",
    )
    noise_steps: int | None = setting(
        None,
        STEPS,
        "trains on the mean of this many steps of Poisson input; choose less than T",
    )
    label_smoothing: float = setting(
        0.0, BELOW_ONE, "the share of each target spread over all classes"
    )
    dense_as_conv: bool = setting(
        False,
        FLAG,
        "trains a VGG's hidden layers as 3×3 convolutions, and stores them as matrices",
    )
    whitening: bool = setting(
        False,
        FLAG,
        "trains the first convolution on [whitened patches](few-steps.md#whitening)",
    )


@with_keywords_of(AnnOptions)
def train_ann(
    network: Network,
    dataset: Dataset | Arrays,
    *,
    epochs: float,
    init: Weights | None = None,
    # A config starts from the paper's schedule of days, and this from one that suits a notebook.
    optimizer: str | optax.GradientTransformation = "adamw",
    learning_rate: float = 2e-3,
    weight_decay: float = 0.05,
    augmentation: str = "none",
    precision: str = "float32",
    seed: int = 0,
    checkpoints: Checkpoints | None = None,
    **settings: Any,
) -> tuple[Weights, loop.Log]:
    """Train the network as an ANN, on the cross-entropy of classes or the squared error of values.

    Args:
        network: The layers, and the input that they take.
        dataset: Its training images are learned, and its validation images choose the checkpoint.
            Of arrays (x, y), a fifth is held out for that.
        epochs: How many passes over the training images; may be a fraction.
        init: The weights to start from; None draws random ones.
        optimizer: `sgd`, `adamw` or `muon`, or any of optax's, which then has its own learning rate
            and weight decay.
        learning_rate: The peak of the schedule.
        weight_decay: Decoupled, except under `sgd`.
        augmentation: A name that `data.augmentation` takes, such as `none` or `shift`.
        precision: `float32`, or `bfloat16` for the products.
        seed: Decides the first weights, the order, augmentation and dropout.
        checkpoints: For the command alone; it is not public.
        **settings: The other fields of `AnnOptions`.

    Returns:
        The weights that validated best, and the log.

    Examples:
        >>> better, log = snn_jax.train_ann(network, dataset, epochs=2, init=weights)
        >>> log.history[-1]["epoch"]
        2.0
    """
    if isinstance(optimizer, str):
        settings["optimizer"] = optimizer
    options = AnnOptions(epochs, learning_rate=learning_rate, weight_decay=weight_decay, **settings)
    batches.check_feed(augmentation, seed)
    PRECISION.check("precision", precision)
    check_start(init is not None, options.dense_as_conv)
    batch_size = options.batch_size
    checks.check_type("network", network, Network)
    data = as_dataset(network, dataset)
    check_by_example(data.train)
    loss = loss_for(data.train.target_kind)
    plan = batches.plan("Training the ANN", data, epochs, batch_size)
    if isinstance(optimizer, str):
        optimizer = optimizers.for_ann(optimizer, learning_rate, weight_decay, plan.steps)
    else:
        optimizers.check(optimizer)

    def validate(weights: Weights, part: Checkpoints) -> float:
        test = measure_ann(network, weights, data.validation, precision, checkpoints=part)
        return scores.score(test.figures)

    def feed(start: int) -> Generator[steps.Batch, None, None]:
        how = network, data, batch_size, augmentation, seed, options.label_smoothing
        with closing(batches.batches(*how, start)) as source:
            for step, batch in enumerate(source, start):
                if network.levels:
                    begin = 0.0 if init is None else qcfs.WARM_START
                    levels = qcfs.levels_at(begin + (1 - begin) * step / plan.steps, network.levels)
                    batch = batch._replace(levels=np.full(len(batch.keys), levels, np.float32))
                yield batch

    def as_result(weights: Weights) -> Weights:
        weights = whiten.fold(weights)
        weights = fold(weights) if network.batch_norm else weights
        return write_out(trained, weights) if options.dense_as_conv else weights

    def first_weights() -> Weights:
        if init is None:
            return batch_norm.with_gains(trained, trained.init(seed))
        weights = qcfs.completed(network, init, data.train)
        if network.batch_norm:
            weights = batch_norm.unfold(network, weights, data.train, batch_size)
            return batch_norm.with_standard_kernels(network, whiten.unfold(weights))
        return whiten.unfold(weights)

    trained = twin(network) if options.dense_as_conv else network
    whiten = measure_whitening(trained, data.train) if options.whitening else Whitening({})
    fold = batch_norm.folder(trained, data.train, batch_size)
    return loop.fit(
        first_weights(),
        optimizer,
        steps.ann_step(trained, precision, optimizer, options.noise_steps, whiten.fold, loss),
        feed,
        validate,
        plan,
        checkpoints or Checkpoints(),
        as_result,
        result_like=unflatten_dict(dict.fromkeys(network.graph.weights, 0)),
    )


def check_start(has_init: bool, dense_as_conv: bool) -> None:
    if has_init and dense_as_conv:
        raise InputError("ann.dense_as_conv is for a VGG that starts anew; set it to False.")
