"""How long the stages after the ANN will take, from timing their steps on untrained weights."""

import logging
import math
import time
from collections.abc import Callable
from contextlib import closing
from typing import Any

import jax
import optax

from snn_jax.graph import capacity
from snn_jax.graph.network import Network
from snn_jax.graph.snn import SNN
from snn_jax.methods.losses import loss_for
from snn_jax.runs import build
from snn_jax.runs.experiment import Experiment
from snn_jax.runtime import compiling, devices, memory, progress
from snn_jax.simulation.cells import with_neuron_parameters
from snn_jax.simulation.checks import check_simulation
from snn_jax.stages.evaluation import snn_logits
from snn_jax.stages.training import batches, gradients, steps

logger = logging.getLogger(__name__)

# Neurons × time steps × examples. With fewer, a CPU needs minutes, and a rehearsal would add one.
WORTH_REHEARSING = 3e10


def spiking_seconds(experiment: Experiment) -> float | None:
    """The time to fine-tune, validate and test the SNN, or None if that is short."""
    config, simulation = experiment.config, experiment.simulation
    network = check_simulation(experiment.network, simulation)
    simulated, learned = examples_ahead(experiment)
    neurons = sum(math.prod(layer.shape) for layer in network.layers)
    if neurons * simulation.timesteps * (simulated + learned) < WORTH_REHEARSING:
        return None
    logger.info("Timing the SNN's steps, to say how long the run will take.")
    thresholds = [1] * len(network.layers)
    snn = SNN.from_paper_thresholds(network.init(config.seed), thresholds, config.snn.leak)
    snn = memory.set_aside(with_neuron_parameters(network, snn, simulation, config.seed))
    seconds = simulated * _seconds_to_simulate(experiment, network, snn)
    if learned:
        seconds += learned * _seconds_to_learn(experiment, network, snn)
    compiling.forget_programs()
    logger.info("The SNN's stages should take about %s.", progress.in_words(seconds))
    return seconds


def examples_ahead(experiment: Experiment) -> tuple[float, int]:
    """How many the SNN will run for T steps, and how many it will learn from."""
    config, dataset, simulation = experiment.config, experiment.dataset, experiment.simulation
    tests, validations, learned = 0.0, 0, 0
    if experiment.has_ann:
        tests += 2 if simulation.neuron == "signed" else 1
        tests += (config.conversion.long_timesteps or 0) / simulation.timesteps
        validations += 1  # to choose the cheapest T
    if config.finetune.epochs:
        plan = batches.plan("", dataset, config.finetune.epochs, config.finetune.batch_size)
        tests += 1
        validations += 1 + math.ceil(plan.steps / plan.validate_every)
        learned = plan.steps * config.finetune.batch_size
    return tests * len(dataset.test) + validations * len(dataset.validation), learned


def _seconds_to_simulate(experiment: Experiment, network: Network, snn: SNN) -> float:
    """For one example."""
    simulation = experiment.simulation
    size = capacity.examples_at_once(network, simulation.timesteps) * jax.device_count()
    x = experiment.dataset.train.first(size)
    return _second_call(lambda: snn_logits(network, snn, simulation, x)) / size


def _seconds_to_learn(experiment: Experiment, network: Network, snn: SNN) -> float:
    """For one example. A batch goes through in parts, so one part tells the time of all."""
    config, dataset, simulation = experiment.config, experiment.dataset, experiment.simulation
    rule = build.rule(config)
    per_device = config.finetune.batch_size // jax.device_count()
    size = gradients.part_size(network, simulation, rule, per_device) * jax.device_count()
    with closing(batches.batches(network, dataset, size, "none", config.seed, 0.0, 0)) as source:
        batch = devices.shard(next(source))
    optimizer = optax.sgd(config.finetune.learning_rate)
    criterion = loss_for(dataset.train.target_kind, config.finetune.loss)
    step = steps.finetune_step(network, simulation, rule, optimizer, criterion=criterion)
    step = compiling.compile_on_call(step)
    state = steps.TrainState(snn, optimizer.init(snn))
    return _second_call(lambda: step(devices.replicate(state), batch)[1]) / size


def _second_call(work: Callable[[], Any]) -> float:
    """Its seconds. The first one compiles."""
    jax.block_until_ready(work())
    began = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - began
