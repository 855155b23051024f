"""The whole method: images → train ANN → convert → fine-tune → evaluate → report.

Each stage keeps its progress in a folder of its own, so running it all again resumes.
"""

import dataclasses
import json
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from snn_jax.data import mirroring
from snn_jax.graph.running import Weights
from snn_jax.graph.snn import SNN
from snn_jax.report import page
from snn_jax.runs import ann_sources, build, folders, forecast, frames_baseline, preparation, run
from snn_jax.runs.experiment import Experiment
from snn_jax.runs.settings.config import as_stored, keywords, resolve
from snn_jax.runs.settings.files import load_config
from snn_jax.runs.testing import Tester
from snn_jax.runtime import compiling, devices, memory
from snn_jax.simulation.checks import check_simulation
from snn_jax.stages.conversion import graded
from snn_jax.stages.conversion.diagnosis import FAR_BELOW, diagnose, diagnose_ann
from snn_jax.stages.convert import convert
from snn_jax.stages.evaluation import evaluate, measure_ann, measure_snn
from snn_jax.stages.finetune import FinetuneOptions, finetune
from snn_jax.stages.measures import recording, statistics
from snn_jax.stages.train_ann import AnnOptions, train_ann
from snn_jax.stages.training.loop import Log

logger = logging.getLogger(__name__)

Results = dict[str, Any]
DIAGNOSIS_EXAMPLES = 200
SHOWN_IMAGES = 4


def train_and_evaluate(
    config: ConfigDict | str | os.PathLike[str],
    workdir: str | os.PathLike[str],
    module: Any = None,
) -> Results:
    """Run or resume every stage: train the ANN, convert it, fine-tune it, test it and report.

    Args:
        config: A config, a preset's name or a config file.
        workdir: The run's folder. It is made if need be, and a run in it resumes.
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
    config = as_config(config)
    folder = folders.local_path(workdir)
    return run_prepared(config, folder, preparation.prepare(config, folder, module))


def as_config(config: ConfigDict | str | os.PathLike[str]) -> ConfigDict:
    return load_config(config) if isinstance(config, str | os.PathLike) else resolve(config)


def run_prepared(
    config: ConfigDict,
    folder: Path,
    prepared: preparation.Prepared,
    after_ann: Callable[[], None] = lambda: None,
) -> Results:
    """`train_and_evaluate`, once all is checked. It calls `after_ann` once the ANN is stored."""
    record, network, dataset = prepared.record, prepared.network, prepared.dataset
    config = prepared.config
    experiment = Experiment(
        config,
        folder,
        dataset,
        network,
        build.simulation(config),
        method=record["method"],
        from_scratch=build.is_from_scratch(config, imported="origin" in record),
    )
    with folders.claim(folder, record):
        logger.info("Working in %s.", folder)
        if not (folder / "results.json").exists():
            reused = prepared.found is not None and not config.ann.init
            trains_ann = ann_sources.trains_here(config, record) and not reused
            forecast.announce(config, network, dataset, trains_ann)
        experiment.warn(record["warnings"])
        if config.finetune.epochs or ann_sources.trains_here(config, record):
            experiment.warn(mirroring.warnings(dataset.train, config.data.augmentation))
        if found := prepared.found:
            stage = experiment.checkpoints("init" if config.ann.init else "ann")
            stage.save({"best": found.weights}, dataclasses.asdict(found.log))
        del found, prepared  # A large network's weights are read back when they are needed.
        model = network.graph.name if record["own_module"] else config.model.name
        results, snn = _run_stages(experiment, model, after_ann)
        results["fitted"] = list(record.get("fitted", ()))
        _leave_stage(snn.weights)
        images = dataset.validation.first(SHOWN_IMAGES)
        shown = recording.glimpse(network, snn, experiment.simulation, images, config.seed)
        if devices.is_first_host():
            folders.write_text(folder / "report.html", page.render(results, shown))
            folders.write_text(folder / "results.json", json.dumps(results, indent=2))
    return json.loads(json.dumps(results))


def _run_stages(
    experiment: Experiment, model: str, after_ann: Callable[[], None]
) -> tuple[Results, SNN]:
    config = experiment.config
    data = Path(config.data.path).absolute().name if config.data.path else config.data.name
    weights, log = _ann_stage(experiment)
    after_ann()
    network = check_simulation(experiment.network, experiment.simulation)
    experiment = dataclasses.replace(experiment, network=network)
    results = run.outline(network, f"{model} on {data}", len(experiment.dataset.test))
    tester = Tester(experiment, weights)
    results["ann"] = {**tester.ann_metrics, "history": log.history, "seconds": log.seconds}
    _leave_stage(weights)
    conversion_stage = _graded_stage if network.graded else _conversion_stage
    snn, converted = conversion_stage(experiment, tester, weights)
    results |= {"warnings": experiment.warnings, **converted}
    if config.finetune.epochs or config.finetune.weight_bits:
        _leave_stage(weights)
        snn, results["hybrid"] = _finetuning_stage(experiment, tester, snn)
    run.store_snn(experiment.folder, snn)
    results["paired"] = tester.paired()
    results["from_scratch"] = experiment.from_scratch
    if experiment.simulation.encoder.takes_frames:
        results |= frames_baseline.measure(experiment)
    # Under the differential code it is the tolerance that sets the cost, and not T.
    elif experiment.dataset.test.has_labels and not (experiment.from_scratch or network.graded):
        results["cheapest"] = tester.cheapest(snn)
    return {**results, "config": as_stored(config)}, snn


def _learns_from_order(experiment: Experiment) -> bool:
    """If so, fine-tuning may learn what the ANN and the converted network cannot."""
    return experiment.simulation.encoder.takes_frames and bool(experiment.config.finetune.epochs)


def _leave_stage(weights: Weights) -> None:
    """A large network's programs take hundreds of megabytes, which the next stage needs."""
    if memory.is_large(weights):
        compiling.forget_programs()


def _ann_stage(experiment: Experiment) -> tuple[Weights, Log]:
    config, network, dataset = experiment.config, experiment.network, experiment.dataset
    saved = run.first_weights(experiment.folder)
    weights, log = train_ann(
        network,
        dataset,
        init=saved and run.check_weights(saved, "best", network, experiment.folder),
        **keywords(config, AnnOptions),
        augmentation=config.data.augmentation,
        precision=config.precision,
        seed=config.seed,
        checkpoints=experiment.checkpoints("ann"),
    )
    if (
        config.ann.epochs
        and log.history
        and dataset.validation.has_labels
        and not _learns_from_order(experiment)
    ):
        held_out = measure_ann(network, weights, dataset.validation, config.precision)
        experiment.warn(diagnose_ann(network, held_out, dataset.validation.labels))
    return weights, log


def _conversion_stage(
    experiment: Experiment, tester: Tester, weights: Weights
) -> tuple[SNN, Results]:
    config, simulation = experiment.config, experiment.simulation
    # With random weights, no scale has a lower validation loss than another.
    scale = config.conversion.scale or (1.0 if experiment.from_scratch else None)
    snn, scale, unscaled = convert(
        experiment.network,
        weights,
        simulation,
        experiment.dataset,
        method=experiment.method,
        scale=scale,
        examples=config.conversion.examples,
        percentile=config.conversion.percentile,
        per_channel=config.conversion.per_channel,
        leak=config.snn.leak,
        seed=config.seed,
        checkpoints=experiment.checkpoints("conversion"),
    )
    if experiment.dataset.validation.has_labels and not (
        experiment.from_scratch or _learns_from_order(experiment)
    ):
        _diagnose(experiment, weights, snn)
    results = {"converted": {**tester.test("converted", snn, simulation), "scale": scale}}
    if simulation.neuron == "signed":
        binary = dataclasses.replace(simulation, neuron="binary")
        results["converted_binary"] = tester.test("converted_binary", snn, binary)
        results["converted_binary"]["scale"] = scale
    if steps := config.conversion.long_timesteps:
        long = dataclasses.replace(simulation, timesteps=steps)
        results["converted_long"] = tester.test("converted_long", unscaled, long)
        results["converted_long"]["scale"] = 1.0
    return snn, results


def _graded_stage(experiment: Experiment, tester: Tester, weights: Weights) -> tuple[SNN, Results]:
    config = experiment.config
    if config.conversion.method or config.conversion.long_timesteps:
        logger.warning("Graded neurons have no use for conversion.method or .long_timesteps.")
    found = graded.calibrate(
        experiment.network,
        weights,
        experiment.simulation,
        experiment.dataset,
        examples=config.conversion.examples,
        scale=config.conversion.scale,
        tolerance=config.conversion.tolerance,
        seed=config.seed,
        checkpoints=experiment.checkpoints("conversion"),
    )
    experiment.warn(found.warnings)
    tested = tester.test("converted", found.snn, experiment.simulation)
    search = {"scale": found.scale, "tolerance": found.tolerance, "validation_error": found.error}
    return found.snn, {"converted": tested | search}


def _diagnose(experiment: Experiment, weights: Weights, snn: SNN) -> None:
    config, network = experiment.config, experiment.network
    count = min(DIAGNOSIS_EXAMPLES, config.conversion.examples)
    images = experiment.dataset.validation.subset(count, config.seed)
    ann = measure_ann(network, weights, images, config.precision)
    checkpoints, simulation = experiment.checkpoints("diagnosis"), experiment.simulation
    converted = measure_snn(network, snn, simulation, images, config.seed, checkpoints=checkpoints)
    labels = images.labels
    if simulation.neuron == "signed":
        is_right = ann.answers == labels, converted.answers == labels
        if not statistics.falls_short(*is_right, labels, FAR_BELOW):
            return
        # A signed neuron's spike count is not its rate.
        binary = dataclasses.replace(simulation, neuron="binary")
        rates = evaluate(network, snn, binary, images, seed=config.seed).activity
        converted = converted._replace(evaluation=converted.evaluation._replace(activity=rates))
    searched = config.conversion.scale is None and experiment.method != "trained"
    experiment.warn(diagnose(network, snn, simulation, ann, converted, labels, searched))


def _finetuning_stage(
    experiment: Experiment, tester: Tester, converted: SNN
) -> tuple[SNN, Results]:
    config = experiment.config
    settings = keywords(config, FinetuneOptions)
    if experiment.from_scratch:
        settings["distillation"] = 0.0
    snn, log = finetune(
        experiment.network,
        converted,
        experiment.simulation,
        experiment.dataset,
        **settings,
        rule=build.rule(config),
        augmentation=config.data.augmentation,
        seed=config.seed,
        checkpoints=experiment.checkpoints("finetune"),
    )
    if log.step and not log.best_step:
        experiment.warn([_no_gain(log)])
    return snn, {
        **tester.test("hybrid", snn, experiment.simulation),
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
