"""Fine-tuning the SNN."""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import optax

from snn_jax.core.training import Loss
from snn_jax.data import Dataset
from snn_jax.data.targets import BY_STEP
from snn_jax.errors import InputError
from snn_jax.graph.ann import run_ann
from snn_jax.graph.network import Examples, Network
from snn_jax.graph.running import Weights
from snn_jax.graph.snn import SNN
from snn_jax.kinds import (
    BELOW_ONE,
    COUNT,
    FLAG,
    NOT_NEGATIVE,
    POSITIVE,
    SHARE,
    Options,
    choice,
    setting,
    whole,
    with_keywords_of,
)
from snn_jax.methods import integer_weights
from snn_jax.methods.losses import LOSSES, loss_for
from snn_jax.runtime import devices, memory
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.runtime.compiling import compile_on_call
from snn_jax.simulation import checks
from snn_jax.simulation.cells import with_leaks_per_channel, with_neuron_parameters
from snn_jax.simulation.options import Rule, Simulation
from snn_jax.stages.evaluation import measure_snn
from snn_jax.stages.labelled import Arrays, as_dataset
from snn_jax.stages.measures import scores
from snn_jax.stages.training import batches, loop, optimizers, steps


@dataclass(frozen=True)
class FinetuneOptions(Options):
    section = "finetune"

    epochs: float = setting(
        20,
        NOT_NEGATIVE,
        "may be fractional; 0 converts only, and `None` [suits the "
        "data](events.md#what-the-presets-fit)",
        fitted=True,
    )
    batch_size: int = setting(32, COUNT, "over all devices")
    learning_rate: float = setting(1e-4, POSITIVE, "the weights' peak learning rate")
    optimizer: str = setting(
        "adam",
        choice(("adam", "amsgrad", "adamw")),
        "the paper's is PyTorch's `amsgrad`",
    )
    schedule: str = setting(
        "cosine",
        choice(("cosine", "constant")),
        "`cosine` warms up first; the paper's is `constant`",
    )
    weight_decay: float = setting(
        0.0,
        NOT_NEGATIVE,
        "added to the gradient, or decoupled under `adamw`",
    )
    clip_norm: float | None = setting(None, POSITIVE, "the gradient's largest norm")
    label_smoothing: float = setting(0.0, BELOW_ONE, "as `ann.label_smoothing`")
    loss: str | Loss = setting(
        "cross_entropy",
        LOSSES.kind,
        "for values the default is the squared error. `tet` reads every step's logits. Or "
        "[your own](own-neuron.md#a-loss)",
    )
    distillation: float = setting(0.0, SHARE, "the ANN's share of each target")
    weight_bits: int | None = setting(
        None,
        whole(2, 8),
        "keeps the weights on [an integer grid](export.md#training-for-a-chip) of this many bits",
    )
    per_channel_leaks: bool = setting(False, FLAG, "learned leaks differ by channel")


@with_keywords_of(FinetuneOptions)
def finetune(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    dataset: Dataset | Arrays,
    *,
    epochs: float,
    rule: Rule | None = None,
    optimizer: str | optax.GradientTransformation | None = None,
    augmentation: str = "none",
    seed: int = 0,
    checkpoints: Checkpoints | None = None,
    **settings: Any,
) -> tuple[SNN, loop.Log]:
    """Train through the spikes (the paper's Algorithm 3), by STDB unless `rule` says otherwise.

    With the distillation d, it minimises

        loss(output, (1 − d)·label + d·softmax(the ANN's logits))

    For values it minimises the squared error, and for targets by step the mean over those steps.
    It stops early if validation accuracy collapses.

    Args:
        network: The layers, and the input that they take.
        snn: The network to start from. Its weights are also the ANN that distillation follows.
        simulation: Its time steps, encoding and neuron.
        dataset: Its training images are learned, and its validation images choose the checkpoint.
            Of arrays (x, y), a fifth is held out for that.
        epochs: How many passes over the training images; may be a fraction.
        rule: The surrogate gradient, and what else shapes the gradient.
        optimizer: `adam`, `amsgrad`, `adamw`, or any of optax's for the weights, which then has
            its own learning rate and schedule. None is `adam`.
        augmentation: A name that `data.augmentation` takes, such as `none` or `shift`.
        seed: Decides the order, augmentation, dropout and input spikes.
        checkpoints: For the command alone; it is not public.
        **settings: The other fields of `FinetuneOptions`.

    Returns:
        The network that validated best, which may be the one it started from, and the log.

    Examples:
        >>> tuned, _ = snn_jax.finetune(network, snn, simulation, dataset, epochs=1, weight_bits=3)
        >>> len(np.unique(tuned.weights["Conv_0"]["kernel"])) <= 2**3
        True
    """
    if isinstance(optimizer, str):
        settings["optimizer"] = optimizer
    options = FinetuneOptions(epochs, **settings)
    batches.check_feed(augmentation, seed)
    batch_size, weight_bits = options.batch_size, options.weight_bits
    rule = checks.check_rule(rule, simulation)
    if checkpoints is None:  # The command has made this check, unless its run had already begun.
        check_learned_thresholds(rule)
    network = checks.check_snn(network, snn, simulation)
    dataset = as_dataset(network, dataset)
    kind = dataset.train.target_kind
    criterion = loss_for(kind, options.loss)
    checks.check_learning(network, simulation, rule, criterion, dataset.train)
    checks.check_range(network, simulation, dataset.train)
    snn = with_neuron_parameters(network, snn, simulation, seed)
    leaky = rule.learn_leaks or any(np.any(np.asarray(leak) != 1) for leak in snn.leaks)
    check_weight_bits(weight_bits, leaky)
    if options.per_channel_leaks and rule.learn_leaks:
        snn = with_leaks_per_channel(network, snn)
    rounded: Callable[[SNN], SNN] = integer_weights.off_grid
    if weight_bits:
        checks.check_whole_frames(simulation, dataset.train)
        input_scale = checks.check_integer_weights(network, simulation)
        rounded = integer_weights.rounding(network, snn, input_scale, weight_bits)
    first = rounded(snn)
    plan = batches.plan("Fine-tuning", dataset, epochs, batch_size)._replace(stop_on_collapse=True)
    update = optimizers.for_snn(
        options.learning_rate,
        plan.steps,
        options.optimizer if optimizer is None else optimizer,
        options.schedule,
        options.weight_decay,
        options.clip_norm,
    )
    teach = _teacher(network, snn.weights, simulation.precision, options.distillation, kind)
    validation = dataset.validation

    def validate(snn: SNN, part: Checkpoints) -> float:
        test = measure_snn(network, snn, simulation, validation, seed, checkpoints=part)
        return scores.score(test.figures)

    def feed(start: int) -> Generator[steps.Batch, None, None]:
        how = network, dataset, batch_size, augmentation, seed + 1, options.label_smoothing
        with closing(batches.batches(*how, start)) as source:
            yield from map(teach, source)

    return loop.fit(
        integer_weights.off_grid(snn._replace(thresholds=first.thresholds)),
        update,
        steps.finetune_step(network, simulation, rule, update, rounded, criterion),
        feed,
        validate,
        plan,
        checkpoints or Checkpoints(),
        as_result=rounded,
        result_like=first,
    )


def check_learned_thresholds(rule: Rule) -> None:
    if rule.learn_thresholds and rule.gradient == "rate":
        raise InputError(
            "Learned thresholds drift under finetune.gradient=rate, until training diverges; "
            "set finetune.learn_thresholds=False, or finetune.gradient=bptt."
        )


def check_weight_bits(weight_bits: int | None, leaky: bool) -> None:
    if weight_bits and leaky:
        raise InputError(
            "finetune.weight_bits keeps membrane potentials whole numbers, which a leak would "
            "not; set snn.leak=1 and finetune.learn_leaks=False."
        )


def _teacher(
    network: Network, weights: Weights, precision: str, share: float, kind: str | None
) -> Callable[[steps.Batch], steps.Batch]:
    """Mixes the ANN's answers into targets, on the devices: fetching them would wait for a step."""
    if not share:
        return lambda batch: batch
    if kind in BY_STEP:
        raise InputError("The ANN has no answers by step to learn from; leave distillation at 0.")

    def mix(weights: Weights, images: Examples, targets: jax.Array) -> jax.Array:
        logits = run_ann(network.graph, weights, network.scale(images), precision).logits
        answers = logits if kind == "values" else jax.nn.softmax(logits)
        return (1 - share) * targets + share * answers

    on_devices, shared = compile_on_call(jax.pmap(mix, devices.AXIS)), devices.share(weights)

    def teach(batch: steps.Batch) -> steps.Batch:
        memory.make_space(weights)
        sharded = devices.shard((batch.images, batch.targets))
        return batch._replace(targets=on_devices(shared, *sharded))

    return teach
