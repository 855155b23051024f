"""Fine-tuning the SNN."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import optax

from snn_jax.data import Dataset
from snn_jax.graph.ann import run_ann
from snn_jax.graph.network import Examples, Network
from snn_jax.graph.running import Weights
from snn_jax.graph.snn import SNN
from snn_jax.methods import integer_weights
from snn_jax.runs.settings import conflicts, fields
from snn_jax.runs.settings.fields import FUNCTION_DEFAULTS as DEFAULTS
from snn_jax.runtime import devices, memory
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.runtime.compiling import compile_on_call
from snn_jax.simulation import checks
from snn_jax.simulation.cells import with_leaks_per_channel, with_neuron_parameters
from snn_jax.simulation.options import Rule, Simulation
from snn_jax.stages.evaluation import measure_snn
from snn_jax.stages.labelled import Arrays, as_dataset
from snn_jax.stages.training import batches, loop, optimizers, steps
from snn_jax.tasks import LOSSES
from snn_jax.tasks.classification import CLASSIFICATION
from snn_jax.tasks.task import Loss, check_loss


def finetune(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    dataset: Dataset | Arrays,
    *,
    epochs: float,
    rule: Rule | None = None,
    loss: str | Loss = DEFAULTS["finetune.loss"],
    batch_size: int = DEFAULTS["finetune.batch_size"],
    optimizer: str | optax.GradientTransformation | None = None,
    learning_rate: float = DEFAULTS["finetune.learning_rate"],
    schedule: str = DEFAULTS["finetune.schedule"],
    weight_decay: float = DEFAULTS["finetune.weight_decay"],
    distillation: float = DEFAULTS["finetune.distillation"],
    weight_bits: int | None = DEFAULTS["finetune.weight_bits"],
    augmentation: str = DEFAULTS["data.augmentation"],
    label_smoothing: float = DEFAULTS["finetune.label_smoothing"],
    clip_norm: float | None = DEFAULTS["finetune.clip_norm"],
    per_channel_leaks: bool = DEFAULTS["finetune.per_channel_leaks"],
    seed: int = DEFAULTS["seed"],
    checkpoints: Checkpoints | None = None,
) -> tuple[SNN, loop.Log]:
    """Train through the spikes (the paper's Algorithm 3), by STDB unless `rule` says otherwise.

    With the distillation d, it minimises

        loss(output, (1 − d)·label + d·softmax(the ANN's logits))

    It stops early if validation accuracy collapses.

    Args:
        network: The layers, and the input that they take.
        snn: The network to start from. Its weights are also the ANN that distillation follows.
        simulation: Its time steps, encoding and neuron.
        dataset: Its training images are learned, and its validation images choose the checkpoint.
            Of arrays (x, y), a fifth is held out for that.
        epochs: How many passes over the training images; may be a fraction.
        rule: The surrogate gradient, and what else shapes the gradient.
        loss: `cross_entropy`, `tet`, or your own function from an `Output` and the targets
            [batch, classes] to one loss per example.
        batch_size: The examples in one step, over all devices together.
        optimizer: `adam`, `amsgrad`, `adamw`, or any of optax's for the weights, which then has
            its own learning rate and schedule. None is `adam`.
        learning_rate: The peak of the schedule.
        schedule: `cosine`, which warms up and then decays, or `constant`.
        weight_decay: This times each weight is added to its gradient (L2), as in PyTorch's Adam.
            Under `adamw` it is decoupled.
        distillation: The share d of each target that is the ANN's prediction.
        weight_bits: Keeps the weights on an integer grid of 2 to 8 bits.
        augmentation: `none`, `shift`, `crop_flip`, `shift_flip`, `shift4_flip` or `imagenet`.
        label_smoothing: The share of each label that is spread evenly over the classes.
        clip_norm: A gradient with a larger norm is scaled down to this one.
        per_channel_leaks: Where `rule` learns the leaks, each channel learns its own.
        seed: Decides the order, augmentation, dropout and input spikes.
        checkpoints: For the command alone; it is not public.

    Returns:
        The network that validated best, which may be the one it started from, and the log.

    Examples:
        >>> tuned, _ = snn_jax.finetune(network, snn, simulation, dataset, epochs=1, weight_bits=3)
        >>> len(np.unique(tuned.weights["Conv_0"]["kernel"])) <= 2**3
        True
    """
    fields.check("finetune", epochs=epochs, batch_size=batch_size, weight_bits=weight_bits)
    fields.check("finetune", learning_rate=learning_rate, distillation=distillation)
    fields.check("finetune", schedule=schedule, weight_decay=weight_decay)
    fields.check("finetune", label_smoothing=label_smoothing, clip_norm=clip_norm)
    fields.check("finetune", per_channel_leaks=per_channel_leaks)
    optimizer = DEFAULTS["finetune.optimizer"] if optimizer is None else optimizer
    if isinstance(optimizer, str):
        fields.check("finetune", optimizer=optimizer)
    fields.check("data", augmentation=augmentation)
    fields.check("", seed=seed)
    rule = checks.check_rule(rule, simulation)
    network = checks.check_snn(network, snn, simulation)
    task = CLASSIFICATION._replace(loss=LOSSES.value(loss))
    check_loss(task.loss, network, simulation)
    dataset = as_dataset(network, dataset)
    checks.check_range(network, simulation, dataset.train)
    snn = with_neuron_parameters(network, snn, simulation, seed)
    leaky = rule.learn_leaks or any(np.any(np.asarray(leak) != 1) for leak in snn.leaks)
    conflicts.check_weight_bits(weight_bits, leaky)
    if weight_bits:
        checks.check_whole_frames(simulation, dataset.train)
    if per_channel_leaks and rule.learn_leaks:
        snn = with_leaks_per_channel(network, snn)
    rounded = integer_weights.rounding(network, snn, simulation, weight_bits)
    first = rounded(snn)
    plan = batches.plan("Fine-tuning", dataset, epochs, batch_size)._replace(stop_on_collapse=True)
    update = optimizers.for_snn(
        learning_rate, plan.steps, optimizer, schedule, weight_decay, clip_norm
    )
    teach = _teacher(network, snn.weights, simulation.precision, distillation)
    validation = dataset.validation

    def validate(snn: SNN) -> float:
        return measure_snn(network, snn, simulation, validation, seed).evaluation.accuracy

    def soften(images: np.ndarray, targets: np.ndarray) -> np.ndarray | jax.Array:
        return teach(images, batches.smoothed(targets, label_smoothing))

    feed = dataset, network.classes, batch_size, augmentation, seed + 1, soften
    return loop.fit(
        integer_weights.off_grid(snn._replace(thresholds=first.thresholds)),
        update,
        steps.finetune_step(network, simulation, rule, update, rounded, task),
        partial(batches.batches, *feed),
        validate,
        plan,
        checkpoints or Checkpoints(),
        as_result=rounded,
        result_like=first,
    )


def _teacher(
    network: Network, weights: Weights, precision: str, share: float
) -> Callable[[np.ndarray, np.ndarray], np.ndarray | jax.Array]:
    """Mixes the ANN's answers into targets, on the devices: fetching them would wait for a step."""
    if not share:
        return lambda images, targets: targets

    def mix(weights: Weights, images: Examples, targets: jax.Array) -> jax.Array:
        logits = run_ann(network.graph, weights, network.scale(images), precision).logits
        return (1 - share) * targets + share * jax.nn.softmax(logits)

    on_devices, shared = compile_on_call(jax.pmap(mix, devices.AXIS)), devices.share(weights)

    def soften(images: np.ndarray, targets: np.ndarray) -> jax.Array:
        memory.make_space(weights)
        return on_devices(shared, *devices.shard((images, targets)))

    return soften
