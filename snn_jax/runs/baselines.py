"""The ANNs to set beside an SNN on frames: those that see them all, and so can use their order.

The run's own ANN sees only the mean frame, which is cheaper and tells less. The ANN on all frames
has the same layers, with the frames side by side as the channels of its input. Where targets are by
step or lengths differ, a GRU takes its place.
"""

import dataclasses
from typing import Any

import numpy as np

from snn_jax.data import Dataset, Preprocessing, Split
from snn_jax.data.frames import stack_as_channels
from snn_jax.data.scaling import standardise
from snn_jax.data.source import LabelledImages
from snn_jax.data.targets import BY_STEP
from snn_jax.errors import InputError
from snn_jax.graph.network import Network
from snn_jax.graph.nodes import Graph
from snn_jax.graph.snn import SNN
from snn_jax.report.results import GRU
from snn_jax.report.results import ON_ALL_FRAMES as KEY
from snn_jax.runs import build
from snn_jax.runs.experiment import Experiment, Tester, log_score
from snn_jax.simulation.checks import lengths_differ
from snn_jax.stages import gru
from snn_jax.stages.evaluation import measure_ann
from snn_jax.stages.measures import metrics
from snn_jax.stages.train_ann import AnnOptions, train_ann

AS_THE_ANN = ("batch_size", "optimizer", "learning_rate", "weight_decay", "label_smoothing")


def measure(experiment: Experiment, tester: Tester, snn: SNN) -> dict[str, Any]:
    """Their entries of results.json. Each trains for as many epochs as the run's longer stage."""
    config, train = experiment.config, experiment.dataset.train
    if not config.finetune.epochs:
        return {}
    options = {name: config.ann[name] for name in AS_THE_ANN}
    options["epochs"] = max(config.finetune.epochs, config.ann.epochs if experiment.has_ann else 0)
    by_step = train.target_kind in BY_STEP
    needs_gru = by_step or lengths_differ(train)
    results = {}
    if needs_gru:
        as_the_snn = options | {"batch_size": config.finetune.batch_size}
        results[GRU] = _gru(experiment, tester, AnnOptions(**as_the_snn), snn)
    # A GRU has no convolutions, so on a camera's maps it would be too weak a rival by itself.
    is_camera = experiment.network.input_shape[0] > 1
    if (not needs_gru or (is_camera and not by_step)) and (network := _on_all_frames(experiment)):
        results[KEY] = _ann_on_all_frames(experiment, network, options)
    return results


def _gru(experiment: Experiment, tester: Tester, options: AnnOptions, snn: SNN) -> dict[str, Any]:
    network, dataset = experiment.network, experiment.dataset
    parameters = metrics.count_parameters(snn.weights)
    weights, log = gru.train(network, dataset, parameters, options, **experiment.training(GRU))
    figures, outputs = gru.test(network, weights, dataset.test, build.prices(experiment.config))
    log_score("The GRU", figures)
    return figures | tester.on_all_steps(outputs) | {"history": log.history, "seconds": log.seconds}


def _ann_on_all_frames(
    experiment: Experiment, network: Network, options: dict[str, Any]
) -> dict[str, Any]:
    config, tested = experiment.config, experiment.checkpoints(f"test_{KEY}")
    dataset = _stacked(experiment.dataset, experiment.network)
    options = options | experiment.training(KEY)
    weights, log = train_ann(network, dataset, precision=config.precision, **options)
    test = measure_ann(network, weights, dataset.test, config.precision, checkpoints=tested)
    log_score("The ANN on all frames", test.figures)
    figures = metrics.of_ann(network, weights, dataset.test, test, build.prices(config))
    return {**figures, "history": log.history, "seconds": log.seconds}


def _on_all_frames(experiment: Experiment) -> Network | None:
    """None for a network that is tied to one frame's shape, as an imported one is."""
    network, config = experiment.network, experiment.config
    if isinstance(network.module, Graph):
        return None
    height, width, channels = network.input_shape
    shape = height, width, channels * config.data.time_bins
    wider = dataclasses.replace(
        network, image_shape=shape, mean=0.0, std=1.0, time_bins=None, levels=None
    )
    try:
        return wider if wider.classes == network.classes else None
    except InputError:
        return None


def _stacked(dataset: Dataset, network: Network) -> Dataset:
    """Each example's frames, scaled as `network` scales them, as one image.

    It has room for the nominal length. Less is filled with zeros, and more is cut off.
    """
    time_bins, height, width, channels = dataset.preprocessing.example_shape
    preprocessing = Preprocessing(height, width, time_bins * channels, values="real")
    scaling = network.mean, network.std

    def stack(frames: np.ndarray) -> np.ndarray:
        return stack_as_channels(np.nan_to_num(standardise(frames[:, :time_bins], *scaling)))

    def of_split(split: Split) -> Split:
        """It is augmented as frames, so both networks learn from the same views."""
        images = LabelledImages(
            split.labels, lambda i: stack(split.read([i]))[0], split.has_labels, split.targets
        )
        rows = np.arange(len(split))
        return Split(images, preprocessing, None, rows, split.class_names, (split, stack))

    train, validation, test = map(of_split, (dataset.train, dataset.validation, dataset.test))
    return Dataset(train, validation, test, dataset.class_names, preprocessing)
