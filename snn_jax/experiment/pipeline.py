"""The whole method: images → train ANN → convert → fine-tune → evaluate → report.

Each stage keeps its progress in a folder of its own, so running it all again resumes.
"""

import dataclasses
import json
import logging
import os
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from snn_jax.conversion.convert import convert
from snn_jax.conversion.diagnosis import FAR_BELOW, diagnose, diagnose_ann
from snn_jax.data import Dataset
from snn_jax.experiment import build, folders, forecast, measuring, preparation, run
from snn_jax.experiment.config import resolve
from snn_jax.experiment.presets import load_config
from snn_jax.graph.network import Network
from snn_jax.graph.running import Weights
from snn_jax.report import page
from snn_jax.runtime import compiling, devices, memory
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.simulation import recording
from snn_jax.simulation.costs import ann_costs
from snn_jax.simulation.evaluation import evaluate, evaluate_ann
from snn_jax.simulation.snn import SNN, Simulation
from snn_jax.training.ann import train_ann
from snn_jax.training.finetuning import finetune
from snn_jax.training.loop import Log

logger = logging.getLogger(__name__)

Results = dict[str, Any]
DIAGNOSIS_EXAMPLES = 200
SHOWN_IMAGES = 4


@dataclasses.dataclass(frozen=True)
class Experiment:
    config: ConfigDict
    folder: Path
    dataset: Dataset
    network: Network
    simulation: Simulation
    method: str  # of conversion
    warnings: list[str]

    def checkpoints(self, stage: str) -> Checkpoints:
        return Checkpoints(self.folder / stage, self.config.save_seconds)

    def warn(self, warnings: list[str]) -> None:
        for warning in warnings:
            logger.warning("%s", warning)
        self.warnings.extend(warnings)


def train_and_evaluate(
    config: ConfigDict | str | os.PathLike[str],
    workdir: str | os.PathLike[str],
    module: Any = None,
) -> Results:
    """Run or resume every stage: train the ANN, convert it, fine-tune it, test it and report.

    Args:
        config: A config, a preset's name or a config file.
        workdir: The run's folder.
        module: Used instead of `config.model`: your own network to be trained, or a trained
            PyTorch, Keras, NNX or bound Linen model. A run that has begun goes on without it, from
            its stored graph.

    Returns:
        The content of the run's results.json.

    Examples:
        The quickstart's ANN, converted for eight steps:

        >>> config = snn_jax.load("runs/quickstart").config
        >>> config.ann.checkpoint = "runs/quickstart"
        >>> config.snn.timesteps, config.finetune.epochs = 8, 0
        >>> snn_jax.train_and_evaluate(config, "runs/eight")["converted"]["timesteps"]
        8
    """
    config = load_config(config) if isinstance(config, str | os.PathLike) else resolve(config)
    folder = folders.local_path(workdir)
    record, network, dataset, found = preparation.prepare(config, folder, module)
    simulation = build.simulation(config)
    experiment = Experiment(config, folder, dataset, network, simulation, record["method"], [])
    with folders.claim(folder, record):
        logger.info("Working in %s.", folder)
        if not (folder / "results.json").exists():
            forecast.announce(config, network, dataset, trains_ann=_trains_ann(config, record))
        experiment.warn(record["warnings"])
        if found:
            stage = experiment.checkpoints("init" if config.ann.init else "ann")
            stage.save({"best": found.weights}, dataclasses.asdict(found.log))
        del found
        model = network.graph.name if record["own_module"] else config.model.name
        results, snn = _run_stages(experiment, model)
        _leave_stage(snn.weights)
        if devices.is_first_host():
            images = dataset.validation.read(np.arange(min(SHOWN_IMAGES, len(dataset.validation))))
            shown = recording.glimpse(network, snn, simulation, images, config.seed)
            folders.write_text(folder / "report.html", page.render(results, shown))
            folders.write_text(folder / "results.json", json.dumps(results, indent=2))
    return json.loads(json.dumps(results))


def _trains_ann(config: ConfigDict, record: folders.Record) -> bool:
    return bool(config.ann.init or not (config.ann.checkpoint or "origin" in record))


def _run_stages(experiment: Experiment, model: str) -> tuple[Results, SNN]:
    config = experiment.config
    data = Path(config.data.path).absolute().name if config.data.path else config.data.name
    results = run.outline(experiment.network, f"{model} on {data}", len(experiment.dataset.test))
    weights, results["ann"] = _ann_stage(experiment)
    _leave_stage(weights)
    snn, converted = _conversion_stage(experiment, weights)
    results |= {"warnings": experiment.warnings, **converted}
    if config.finetune.epochs or config.finetune.weight_bits:
        _leave_stage(weights)
        snn, results["hybrid"] = _finetuning_stage(experiment, snn)
    run.store_snn(experiment.folder, snn)
    return {**results, "config": config.to_dict()}, snn


def _leave_stage(weights: Weights) -> None:
    """A large network's programs take hundreds of megabytes, which the next stage needs."""
    if memory.is_large(weights):
        compiling.forget_programs()


def _ann_stage(experiment: Experiment) -> tuple[Weights, Results]:
    config, network, dataset = experiment.config, experiment.network, experiment.dataset
    saved = run.first_weights(experiment.folder)
    weights, log = train_ann(
        network,
        dataset,
        init=saved and run.check_weights(saved, "best", network, experiment.folder),
        **{
            name: value
            for name, value in config.ann.items()
            if name not in ("checkpoint", "init", "levels")
        },
        augmentation=config.data.augmentation,
        precision=config.precision,
        seed=config.seed,
        checkpoints=experiment.checkpoints("ann"),
    )
    test = evaluate_ann(
        network,
        weights,
        dataset.test,
        precision=config.precision,
        title="Testing the ANN",
        checkpoints=experiment.checkpoints("test_ann"),
    )
    logger.info("ANN: %.2f%%", 100 * test.accuracy)
    if config.ann.epochs and log.history:
        held_out = evaluate_ann(network, weights, dataset.validation, precision=config.precision)
        experiment.warn(diagnose_ann(network, held_out, dataset.validation.labels))
    training = {"history": log.history, "seconds": log.seconds}
    return weights, {"accuracy": test.accuracy, **ann_costs(network), **training}


def _conversion_stage(experiment: Experiment, weights: Weights) -> tuple[SNN, Results]:
    config, simulation = experiment.config, experiment.simulation
    snn, scale, unscaled = convert(
        experiment.network,
        weights,
        simulation,
        experiment.dataset,
        method=experiment.method,
        scale=config.conversion.scale,
        examples=config.conversion.examples,
        percentile=config.conversion.percentile,
        per_channel=config.conversion.per_channel,
        leak=config.snn.leak,
        seed=config.seed,
        checkpoints=experiment.checkpoints("conversion"),
    )
    _diagnose(experiment, weights, snn)
    results = {"converted": {**_test(experiment, "converted", snn, simulation), "scale": scale}}
    if simulation.neuron == "signed":
        binary = dataclasses.replace(simulation, neuron="binary")
        results["converted_binary"] = _test(experiment, "converted_binary", snn, binary)
        results["converted_binary"]["scale"] = scale
    if steps := config.conversion.long_timesteps:
        long = dataclasses.replace(simulation, timesteps=steps)
        results["converted_long"] = _test(experiment, "converted_long", unscaled, long)
        results["converted_long"]["scale"] = 1.0
    return snn, results


def _diagnose(experiment: Experiment, weights: Weights, snn: SNN) -> None:
    config, network = experiment.config, experiment.network
    count = min(DIAGNOSIS_EXAMPLES, config.conversion.examples)
    images = experiment.dataset.validation.subset(count, config.seed)
    ann = evaluate_ann(network, weights, images, precision=config.precision)
    checkpoints, simulation = experiment.checkpoints("diagnosis"), experiment.simulation
    converted = evaluate(
        network, snn, simulation, images, seed=config.seed, checkpoints=checkpoints
    )
    if simulation.neuron == "signed":
        if converted.accuracy >= FAR_BELOW * ann.accuracy:
            return
        # A signed neuron's spike count is not its rate.
        binary = dataclasses.replace(simulation, neuron="binary")
        rates = evaluate(network, snn, binary, images, seed=config.seed).activity
        converted = converted._replace(activity=rates)
    searched = config.conversion.scale is None and experiment.method != "trained"
    experiment.warn(diagnose(network, snn, simulation, ann, converted, searched))


def _finetuning_stage(experiment: Experiment, converted: SNN) -> tuple[SNN, Results]:
    config = experiment.config
    snn, log = finetune(
        experiment.network,
        converted,
        experiment.simulation,
        experiment.dataset,
        epochs=config.finetune.epochs,
        rule=build.rule(config),
        batch_size=config.finetune.batch_size,
        optimizer=config.finetune.optimizer,
        learning_rate=config.finetune.learning_rate,
        schedule=config.finetune.schedule,
        weight_decay=config.finetune.weight_decay,
        distillation=config.finetune.distillation,
        weight_bits=config.finetune.weight_bits,
        augmentation=config.data.augmentation,
        seed=config.seed,
        checkpoints=experiment.checkpoints("finetune"),
    )
    if log.step and not log.best_step:
        experiment.warn([_no_gain(log)])
    return snn, {
        **_test(experiment, "hybrid", snn, experiment.simulation),
        "gradient": config.finetune.gradient,
        "weight_bits": config.finetune.weight_bits,
        "best_step": log.best_step,
        "collapsed": log.collapsed,
        "seconds": log.seconds,
        "seconds_per_step": log.seconds_per_step,
        "history": log.history,
    }


def _no_gain(log: Log) -> str:
    start, *later = (entry["validation_accuracy"] for entry in log.history)
    return (
        f"Fine-tuning never beat the converted network on validation images ({max(later):.1%} at "
        f"best, against {start:.1%}), so the run keeps the converted one. Set finetune.gate=True "
        "if it is off, or lower finetune.learning_rate."
    )


def _test(experiment: Experiment, name: str, snn: SNN, simulation: Simulation) -> Results:
    kind = {"hybrid": "final", "converted_binary": "binary"}.get(name, "converted")
    label = f"{kind} network at T={simulation.timesteps}"
    results = measuring.summarise(
        experiment.network,
        snn,
        simulation,
        experiment.dataset.test,
        experiment.config.seed,
        f"Testing the {label}",
        experiment.checkpoints(f"test_{name}"),
    )
    logger.info("The %s: %.2f%%", label, 100 * results["accuracy"])
    return results
