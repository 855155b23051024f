"""Fine-tuning the SNN."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import optax

from snn_jax import fields
from snn_jax.data import Dataset
from snn_jax.fields import FUNCTION_DEFAULTS as DEFAULTS
from snn_jax.graph.ann import ann_logits
from snn_jax.graph.network import Images, Network
from snn_jax.graph.running import Weights
from snn_jax.runtime import devices, memory
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.runtime.compiling import compile_on_call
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
    Returns the network that validated best, which may be `snn` itself, and the log. It stops
    early if validation accuracy collapses.
    """
    fields.check("finetune", epochs=epochs, batch_size=batch_size)
    fields.check("finetune", learning_rate=learning_rate, distillation=distillation)
    fields.check("data", augmentation=augmentation)
    fields.check("", seed=seed)
    rule = arguments.check_rule(rule, simulation)
    arguments.check_simulation(network, simulation)
    arguments.check_snn(network, snn)
    dataset = arguments.as_dataset(network, dataset)
    plan = batches.plan("Fine-tuning", dataset, epochs, batch_size)._replace(stop_on_collapse=True)
    update = optimizers.for_snn(learning_rate, plan.steps, optimizer)
    soften = _teacher(network, snn.weights, simulation.precision, distillation)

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


def _teacher(
    network: Network, weights: Weights, precision: str, share: float
) -> Callable[[np.ndarray, np.ndarray], np.ndarray | jax.Array]:
    """Mixes the ANN's answers into targets, on the devices: fetching them would wait for a step."""
    if not share:
        return lambda images, targets: targets

    def mix(weights: Weights, images: Images, targets: jax.Array) -> jax.Array:
        logits = ann_logits(network, weights, images, precision)
        return (1 - share) * targets + share * jax.nn.softmax(logits)

    on_devices, shared = compile_on_call(jax.pmap(mix, devices.AXIS)), devices.share(weights)

    def soften(images: np.ndarray, targets: np.ndarray) -> jax.Array:
        memory.make_space(weights)
        return on_devices(shared, *devices.shard((images, targets)))

    return soften
