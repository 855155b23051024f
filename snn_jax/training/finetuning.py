"""Fine-tuning the SNN."""

from functools import partial

import jax
import numpy as np
import optax
from scipy import special

from snn_jax import fields
from snn_jax.data import Dataset
from snn_jax.fields import FUNCTION_DEFAULTS as DEFAULTS
from snn_jax.graph.ann import ann_logits
from snn_jax.graph.network import Network
from snn_jax.runtime import devices
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.simulation import arguments, evaluation
from snn_jax.simulation.snn import SNN, Rule, Simulation
from snn_jax.training import batches, loop, optimizers, steps


def finetune(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    dataset: Dataset,
    *,
    epochs: float,
    rule: Rule | None = None,
    batch_size: int = DEFAULTS["finetune.batch_size"],
    optimizer: optax.GradientTransformation | None = None,
    learning_rate: float = DEFAULTS["finetune.learning_rate"],
    distillation: float = DEFAULTS["finetune.distillation"],
    augmentation: str = DEFAULTS["data.augmentation"],
    seed: int = DEFAULTS["seed"],
    checkpoints: Checkpoints | None = None,
) -> tuple[SNN, loop.Log]:
    """Train through the spikes (Algorithm 3), by STDB unless `rule` says otherwise.

    The weights move by Adam at `learning_rate`, or by any optax `optimizer`. `distillation` is the
    share of each target that comes from the ANN with `snn`'s weights.
    Returns the network that validated best, which may be `snn` itself, and the log.
    """
    fields.check("finetune", epochs=epochs, batch_size=batch_size)
    fields.check("finetune", learning_rate=learning_rate, distillation=distillation)
    fields.check("data", augmentation=augmentation)
    fields.check("", seed=seed)
    rule = arguments.check_rule(rule, simulation)
    arguments.check_snn(network, snn, simulation)
    dataset = arguments.as_dataset(network, dataset)
    plan = batches.plan("Fine-tuning", dataset, epochs, batch_size)
    update = optimizers.for_snn(learning_rate, plan.steps, optimizer)
    teacher = jax.pmap(partial(ann_logits, network, precision=simulation.precision))
    teacher_weights = devices.replicate(snn.weights) if distillation else None

    def soften(images: np.ndarray, targets: np.ndarray) -> np.ndarray:
        if not distillation:
            return targets
        logits = np.asarray(teacher(teacher_weights, devices.shard(images))).reshape(targets.shape)
        return (1 - distillation) * targets + distillation * special.softmax(logits, axis=1)

    def validate(snn: SNN) -> float:
        return evaluation.evaluate(network, snn, simulation, dataset.validation, seed=seed).accuracy

    feed = dataset, network.classes, batch_size, augmentation, seed + 1, soften
    return loop.fit(
        snn,
        update,
        steps.finetune_step(network, simulation, rule, update),
        partial(batches.batches, *feed),
        validate,
        plan,
        checkpoints or Checkpoints(),
    )
