"""The whole method: images → train ANN → convert → fine-tune → evaluate → report.

Each stage keeps its progress in a folder of its own, so running it all again resumes.
"""

import dataclasses
import json
import logging
import math
import os
from pathlib import Path
from typing import Any

import flax.linen as nn
from ml_collections import ConfigDict

from snn_jax.conversion.balancing import paper_thresholds
from snn_jax.conversion.convert import convert
from snn_jax.conversion.diagnosis import diagnose
from snn_jax.data import Dataset
from snn_jax.experiment import ann_sources, build, folders, run
from snn_jax.experiment.config import resolve
from snn_jax.graph.network import Network, Weights
from snn_jax.report import operations, page
from snn_jax.runtime import devices
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.simulation.evaluation import evaluate, evaluate_ann
from snn_jax.simulation.running import SNN, Simulation
from snn_jax.training.stages import finetune, train_ann

logger = logging.getLogger(__name__)

Results = dict[str, Any]
DIAGNOSIS_EXAMPLES = 200


@dataclasses.dataclass(frozen=True)
class Experiment:
    config: ConfigDict
    folder: Path
    dataset: Dataset
    network: Network
    simulation: Simulation

    def checkpoints(self, stage: str) -> Checkpoints:
        return Checkpoints(self.folder / stage, self.config.save_seconds)


def train_and_evaluate(
    config: ConfigDict, workdir: str | os.PathLike[str], module: nn.Module | None = None
) -> Results:
    """Run or resume every stage in `workdir`. Returns the content of its results.json.

    `module` is your own network, used instead of `config.model`.
    """
    config, folder = resolve(config), Path(workdir).expanduser()
    devices.check_batch(config.ann.batch_size, "ann.batch_size")
    devices.check_batch(config.finetune.batch_size, "finetune.batch_size")
    devices.from_first_host(lambda: folders.check_usable(folder, config))
    dataset = build.dataset(config)
    shape, classes = dataset.preprocessing.shape, len(dataset.class_names)
    network = build.network(config, shape, classes, module)
    experiment = Experiment(config, folder, dataset, network, build.simulation(config))
    record = folders.describe(config, dataset, own_module=module is not None)
    trained = run.trained_ann(folder)
    if trained:
        run.check_weights(trained, "best", network, folder)
    taken_over = None if trained else ann_sources.find(config, folder, record, network)
    with folders.claim(folder, record):
        logger.info("Working in %s.", folder)
        if taken_over:
            weights, log = taken_over
            experiment.checkpoints("ann").save({"best": weights}, dataclasses.asdict(log))
        results = _run_stages(experiment, type(module).__name__ if module else config.model.name)
        if devices.is_first_host():
            folders.write_text(folder / "report.html", page.render(results))
            folders.write_text(folder / "results.json", json.dumps(results, indent=2))
    return json.loads(json.dumps(results))


def _run_stages(experiment: Experiment, model: str) -> Results:
    config, layers = experiment.config, experiment.network.layers
    data = Path(config.data.path).absolute().name if config.data.path else config.data.name
    results: Results = {
        "format": folders.FORMAT,
        "title": f"{model} on {data}",
        "test_examples": len(experiment.dataset.test),
        "layers": [{"name": layer.name, "neurons": math.prod(layer.shape)} for layer in layers],
    }
    weights, results["ann"] = _ann_stage(experiment)
    snn, converted = _conversion_stage(experiment, weights)
    results |= converted
    if config.finetune.epochs:
        snn, results["hybrid"] = _finetuning_stage(experiment, snn)
    final = experiment.checkpoints("snn")
    if final.latest() is None:
        final.save({"snn": snn}, {})
    return {**results, "config": config.to_dict()}


def _ann_stage(experiment: Experiment) -> tuple[Weights, Results]:
    config, network, dataset = experiment.config, experiment.network, experiment.dataset
    weights, log = train_ann(
        network,
        dataset,
        **{name: value for name, value in config.ann.items() if name != "checkpoint"},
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
    training = {"history": log.history, "seconds": log.seconds}
    return weights, {"accuracy": test.accuracy, **operations.ann_costs(network), **training}


def _conversion_stage(experiment: Experiment, weights: Weights) -> tuple[SNN, Results]:
    config, simulation = experiment.config, experiment.simulation
    snn, scale, unscaled = convert(
        experiment.network,
        weights,
        simulation,
        experiment.dataset,
        method=build.conversion_method(config, experiment.network),
        scale=config.conversion.scale,
        examples=config.conversion.examples,
        percentile=config.conversion.percentile,
        per_channel=config.conversion.per_channel,
        leak=config.snn.leak,
        seed=config.seed,
        checkpoints=experiment.checkpoints("conversion"),
    )
    results: Results = {"warnings": _warnings(experiment, weights, snn)}
    results["converted"] = {**_test(experiment, "converted", snn, simulation), "scale": scale}
    if steps := config.conversion.long_timesteps:
        long = dataclasses.replace(simulation, timesteps=steps)
        results["converted_long"] = _test(experiment, "converted_long", unscaled, long)
        results["converted_long"]["scale"] = 1.0
    return snn, results


def _warnings(experiment: Experiment, weights: Weights, snn: SNN) -> list[str]:
    config, network = experiment.config, experiment.network
    count = min(DIAGNOSIS_EXAMPLES, config.conversion.examples)
    images = experiment.dataset.validation.subset(count, config.seed)
    ann = evaluate_ann(network, weights, images, precision=config.precision)
    checkpoints = experiment.checkpoints("diagnosis")
    converted = evaluate(
        network, snn, experiment.simulation, images, seed=config.seed, checkpoints=checkpoints
    )
    warnings = diagnose(network, snn, ann, converted, config.snn.settling)
    for warning in warnings:
        logger.warning("%s", warning)
    return warnings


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
        learning_rate=config.finetune.learning_rate,
        distillation=config.finetune.distillation,
        augmentation=config.data.augmentation,
        seed=config.seed,
        checkpoints=experiment.checkpoints("finetune"),
    )
    return snn, {
        **_test(experiment, "hybrid", snn, experiment.simulation),
        "best_step": log.best_step,
        "seconds": log.seconds,
        "seconds_per_step": log.seconds_per_step,
        "history": log.history,
    }


def _test(experiment: Experiment, name: str, snn: SNN, simulation: Simulation) -> Results:
    label = f"{name.removesuffix('_long')} network at T={simulation.timesteps}"
    test = evaluate(
        experiment.network,
        snn,
        simulation,
        experiment.dataset.test,
        seed=experiment.config.seed,
        title=f"Testing the {label}",
        checkpoints=experiment.checkpoints(f"test_{name}"),
    )
    logger.info("The %s: %.2f%%", label, 100 * test.accuracy)
    return {
        "accuracy": test.accuracy,
        "timesteps": simulation.timesteps,
        "spikes_per_neuron": [float(counts.mean()) for counts in test.activity],
        "thresholds": paper_thresholds(snn.thresholds).tolist(),
        **operations.costs(experiment.network, simulation, test.input_spikes, test.activity),
        "accuracy_by_step": test.accuracy_by_step.tolist(),
    }
