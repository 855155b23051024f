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

import jax
import numpy as np
from ml_collections import ConfigDict

from snn_jax.data.targets import BY_STEP
from snn_jax.graph.running import Weights
from snn_jax.graph.snn import SNN
from snn_jax.report import page
from snn_jax.report.examples import Example
from snn_jax.report.results import Results, final_stage
from snn_jax.runs import baselines, build, folders, preparation, rehearsal, run, video
from snn_jax.runs.experiment import Experiment, Tester
from snn_jax.runs.settings.config import as_stored, keywords, options_of, resolve
from snn_jax.runs.settings.files import load_config
from snn_jax.runtime import compiling, devices, memory, progress
from snn_jax.simulation.checks import check_simulation
from snn_jax.stages.convert import ConversionOptions, calibrate
from snn_jax.stages.evaluation import snn_logits
from snn_jax.stages.finetune import FinetuneOptions, finetune
from snn_jax.stages.measures import recording
from snn_jax.stages.train_ann import AnnOptions, train_ann
from snn_jax.stages.training.loop import Log

logger = logging.getLogger(__name__)

CONVERSION_KEEPS = 0.75  # of the ANN's accuracy, or the run warns
ROUNDING_KEEPS = 0.9  # of the converted network's accuracy, likewise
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
    folder = folders.local_path(workdir)
    return run_prepared(preparation.prepare(as_config(config), folder, module))


def as_config(config: ConfigDict | str | os.PathLike[str]) -> ConfigDict:
    return load_config(config) if isinstance(config, str | os.PathLike) else resolve(config)


def run_prepared(experiment: Experiment, after_ann: Callable[[], None] = lambda: None) -> Results:
    """`train_and_evaluate`, once all is checked. It calls `after_ann` once the ANN is stored."""
    folder = experiment.folder
    with folders.claim(folder, experiment.record):
        device = jax.devices()[0].device_kind
        logger.info("Working in %s, on %d × %s.", folder, jax.device_count(), device)
        experiment.warn(*experiment.record.get("warnings", ()))
        if found := experiment.found:
            stage = experiment.checkpoints(found.stage)
            stage.save({"best": found.weights}, dataclasses.asdict(found.log))
        experiment.found = found = None  # Large weights are read back when they are needed.
        example = None
        if experiment.simulation.is_sigma_delta:
            after_ann()
            results, shown = video.convert_and_test(experiment, _ann_stage(experiment)[0])
        else:
            results, snn = _run_stages(experiment, after_ann)
            _leave_stage(snn.weights)
            images, seed = experiment.dataset.validation.first(SHOWN_IMAGES), experiment.config.seed
            shown = recording.glimpse(experiment.network, snn, experiment.simulation, images, seed)
            example = _example_by_step(experiment, snn)
        if devices.is_first_host():
            folders.write_text(folder / "report.html", page.render(results, shown, example))
            folders.write_text(folder / "results.json", json.dumps(results, indent=2))
    return json.loads(json.dumps(results))


def _run_stages(experiment: Experiment, after_ann: Callable[[], None]) -> tuple[Results, SNN]:
    config, record = experiment.config, experiment.record
    model = experiment.network.graph.name if record["own_module"] else config.model.name
    data = Path(config.data.path).absolute().name if config.data.path else config.data.name
    with progress.followed_by(rehearsal.spiking_seconds(experiment) if experiment.is_new else None):
        weights, log = _ann_stage(experiment)
    after_ann()
    network = check_simulation(experiment.network, experiment.simulation)
    experiment = dataclasses.replace(experiment, network=network)
    results = run.outline(network, f"{model} on {data}", len(experiment.dataset.test))
    tester = Tester(experiment, weights)
    if experiment.has_ann:
        results["ann"] = {**tester.ann_metrics, "history": log.history, "seconds": log.seconds}
    if _ann_should_be_good(experiment):
        fix = "Check the labels, raise ann.epochs, or change ann.learning_rate or ann.optimizer."
        tester.warn_if_at_chance("ann", results["ann"], "The ANN", fix)
    _leave_stage(weights)
    snn, converted = _conversion_stage(experiment, tester, weights)
    results |= {"warnings": experiment.warnings, **converted}
    if config.finetune.epochs or config.finetune.weight_bits:
        _leave_stage(weights)
        snn, results["hybrid"] = _finetuning_stage(experiment, tester, snn)
    final, fix = final_stage(results), "See Troubleshooting in the manual."
    tester.warn_if_at_chance(final, results[final], "The final network", fix)
    run.store_snn(experiment.folder, snn)
    results["paired"] = tester.paired()
    results["from_scratch"] = experiment.from_scratch
    if experiment.simulation.encoder.takes_frames:
        results |= baselines.measure(experiment, tester, snn)
    # Under the differential code it is the tolerance that sets the cost, and not T.
    elif experiment.dataset.test.has_labels and not (experiment.from_scratch or network.graded):
        results["cheapest"] = tester.cheapest(snn)
    return {**results, "config": as_stored(config), "fitted": record.get("fitted", [])}, snn


def _example_by_step(experiment: Experiment, snn: SNN) -> Example | None:
    """The first validation example, if its targets are by step."""
    network, split = experiment.network, experiment.dataset.validation
    if split.target_kind not in BY_STEP:
        return None
    assert split.targets is not None and split.lengths is not None
    x, own = split.first(1), slice(split.lengths[0])
    logits = snn_logits(network, snn, experiment.simulation, x, by_step=True)
    inputs, answers = np.asarray(network.scale_frames(x)), network.answers(logits)
    return Example(
        inputs[0, own], split.targets[0, own], answers[0, own], network.class_names or ()
    )


def _ann_should_be_good(experiment: Experiment) -> bool:
    """Not if it is untrained, nor if fine-tuning may learn from an order that it cannot see."""
    learns_order = experiment.simulation.encoder.takes_frames and experiment.config.finetune.epochs
    return not (experiment.from_scratch or learns_order)


def _leave_stage(weights: Weights) -> None:
    """A large network's programs take hundreds of megabytes, which the next stage needs."""
    if memory.is_large(weights):
        compiling.forget_programs()


def _ann_stage(experiment: Experiment) -> tuple[Weights, Log]:
    config, network, folder = experiment.config, experiment.network, experiment.folder
    if not experiment.has_ann:
        logger.info("There is no ANN to convert, so the SNN is trained from scratch.")
        return network.init(config.seed), Log()
    if saved := run.trained_ann(folder):
        weights = run.check_weights(saved, "best", network, folder)
        return memory.set_aside(weights), Log(**saved.notes)
    saved = run.first_weights(folder)
    init = saved and run.check_weights(saved, "best", network, folder)
    options = keywords(config, AnnOptions) | experiment.training("ann")
    return train_ann(network, experiment.dataset, init=init, precision=config.precision, **options)


def _conversion_stage(
    experiment: Experiment, tester: Tester, weights: Weights
) -> tuple[SNN, Results]:
    config, network, simulation = experiment.config, experiment.network, experiment.simulation
    options = options_of(config, ConversionOptions)
    options = dataclasses.replace(options, method=experiment.record["method"])
    if experiment.from_scratch and not network.graded:
        # With random weights, no scale has a lower validation loss than another.
        options = dataclasses.replace(options, scale=options.scale or 1.0)
    checkpoints = experiment.checkpoints("conversion")
    snn, scale, unscaled, figures, warnings = calibrate(
        network, weights, simulation, experiment.dataset, options, config.seed, checkpoints
    )
    experiment.warn(*warnings)
    if not experiment.has_ann:
        return snn, {}
    results = {"converted": tester.test("converted", snn, simulation) | {"scale": scale} | figures}
    if _ann_should_be_good(experiment):
        fix = "Raise snn.timesteps, or leave conversion.scale unset so that it is searched."
        tester.warn_if_below("converted", "ann", CONVERSION_KEEPS, "Conversion", fix)
    if simulation.neuron == "signed":
        binary = dataclasses.replace(simulation, neuron="binary")
        results["converted_binary"] = tester.test("converted_binary", snn, binary)
        results["converted_binary"]["scale"] = scale
    if config.conversion.long_timesteps and not network.graded:
        long = dataclasses.replace(simulation, timesteps=config.conversion.long_timesteps)
        results["converted_long"] = tester.test("converted_long", unscaled, long)
        results["converted_long"]["scale"] = 1.0
    return snn, results


def _finetuning_stage(
    experiment: Experiment, tester: Tester, converted: SNN
) -> tuple[SNN, Results]:
    config, network, simulation = experiment.config, experiment.network, experiment.simulation
    options = keywords(config, FinetuneOptions) | experiment.training("finetune")
    if experiment.from_scratch:
        options["distillation"] = 0.0
    rule = build.rule(config)
    snn, log = finetune(network, converted, simulation, experiment.dataset, rule=rule, **options)
    if log.step and not log.best_step and experiment.has_ann:
        experiment.warn(_no_gain(log))
    tested = tester.test("hybrid", snn, simulation)
    if (bits := config.finetune.weight_bits) and experiment.has_ann:
        fix = "Raise finetune.epochs, or finetune.weight_bits up to 8."
        tester.warn_if_below("hybrid", "converted", ROUNDING_KEEPS, f"Rounding to {bits} bits", fix)
    return snn, {
        **tested,
        "gradient": config.finetune.gradient,
        "weight_bits": config.finetune.weight_bits,
        "best_step": log.best_step,
        "collapsed": log.collapsed,
        "seconds": log.seconds,
        "seconds_per_step": log.seconds_per_step,
        "history": log.history,
    }


def _no_gain(log: Log) -> str:
    start, *later = log.scores
    return (
        f"Fine-tuning never beat the converted network on validation images ({max(later):.1%} at "
        f"best, against {start:.1%}), so the run keeps the converted one. Set finetune.gate=True "
        "if it is off, or lower finetune.learning_rate."
    )
