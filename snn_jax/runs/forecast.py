"""How long a run will take on a CPU, said before it starts."""

import logging
import os

import jax
from ml_collections import ConfigDict

from snn_jax.data import Dataset
from snn_jax.graph.network import Network
from snn_jax.stages.measures.costs import ann_costs

logger = logging.getLogger(__name__)

CORE_FLOPS = 5e10  # what our kernels reach on one core of a recent server
SCALING = 0.75  # n cores are about n**SCALING times as fast as one
SEARCHED_SCALES = 8
LONG_SECONDS = 600


def flop(config: ConfigDict, network: Network, dataset: Dataset, trains_ann: bool) -> float:
    """2 for each multiply-accumulate of a pass, and three passes for a step of training.

    The rate gradient takes those three once, after a forward pass for each time step.
    """
    steps, tuned = config.snn.timesteps, config.finetune.epochs
    train, validation, test = len(dataset.train), len(dataset.validation), len(dataset.test)
    ann = 3 * config.ann.epochs * train if trains_ann else 0
    examples, scales = config.conversion.examples, 1 if config.conversion.scale else SEARCHED_SCALES
    conversion = 2 * min(examples, train) + scales * min(examples, validation)
    passes = 1 + 3 / steps if config.finetune.gradient == "rate" else 3
    finetuning = passes * tuned * train + max(5, tuned) * validation + test if tuned else 0
    conversion += test if config.snn.neuron == "signed" else 0
    long = (config.conversion.long_timesteps or 0) * test
    return 2 * ann_costs(network)["macs"] * (ann + steps * (conversion + test + finetuning) + long)


def announce(config: ConfigDict, network: Network, dataset: Dataset, trains_ann: bool) -> None:
    if jax.default_backend() != "cpu":
        logger.info("Running on %d × %s.", jax.device_count(), jax.devices()[0].device_kind)
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    speed = CORE_FLOPS * (cores or 1) ** SCALING * jax.process_count()
    if (seconds := flop(config, network, dataset, trains_ann) / speed) > LONG_SECONDS:
        logger.warning(
            "JAX sees no GPU or TPU. On this CPU, with %s core(s), expect the whole run to take "
            "roughly %s. To use an accelerator, install JAX's build for it: "
            "pip install 'jax[cuda12]' or 'jax[tpu]'.",
            *(cores, duration(seconds)),
        )


def duration(seconds: float) -> str:
    """
    >>> duration(700), duration(9000), duration(2e6)
    ('12 minutes', '2.5 hours', '23 days')
    """
    units = {"years": 365 * 86400, "days": 86400, "hours": 3600}
    unit, size = next(((u, s) for u, s in units.items() if seconds >= 2 * s), ("minutes", 60))
    return f"{float(f'{seconds / size:.2g}'):,g} {unit}"
