"""The ANN to set beside an SNN on frames: one that sees them all, and so can use their order.

The run's own ANN sees only the mean frame, which is cheaper and tells less. This one has the same
layers, with the frames side by side as the channels of its input.
"""

import dataclasses
import logging
from typing import Any

import numpy as np

from snn_jax.data import Dataset, Preprocessing, Split
from snn_jax.data.frames import stack_as_channels
from snn_jax.data.scaling import standardise
from snn_jax.data.source import LabelledImages
from snn_jax.errors import InputError
from snn_jax.graph.network import Network
from snn_jax.graph.nodes import Graph
from snn_jax.report.results import ON_ALL_FRAMES as KEY
from snn_jax.runs import build
from snn_jax.runs.experiment import Experiment
from snn_jax.stages.evaluation import measure_ann
from snn_jax.stages.measures import metrics
from snn_jax.stages.train_ann import train_ann

logger = logging.getLogger(__name__)

AS_THE_ANN = ("batch_size", "optimizer", "learning_rate", "weight_decay", "label_smoothing")


def measure(experiment: Experiment) -> dict[str, Any]:
    """Its entry of results.json. It trains for as many epochs as the longer of the run's stages."""
    config, tested = experiment.config, experiment.checkpoints(f"test_{KEY}")
    if not (network := _on_all_frames(experiment)):
        return {}
    dataset = _stacked(experiment.dataset, experiment.network)
    options = {name: config.ann[name] for name in AS_THE_ANN} | experiment.training(KEY)
    epochs = max(config.ann.epochs, config.finetune.epochs)
    weights, log = train_ann(network, dataset, epochs=epochs, precision=config.precision, **options)
    test = measure_ann(network, weights, dataset.test, config.precision, checkpoints=tested)
    logger.info("The ANN on all frames: %.2f%%", 100 * test.evaluation.accuracy)
    figures = metrics.of_ann(network, weights, dataset.test, test, build.prices(config))
    return {KEY: {**figures, "history": log.history, "seconds": log.seconds}}


def _on_all_frames(experiment: Experiment) -> Network | None:
    """None for a network that is tied to one frame's shape, as an imported one is."""
    network, config = experiment.network, experiment.config
    if isinstance(network.module, Graph) or not config.finetune.epochs:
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
    """Each example's frames, scaled as `network` scales them, as one image."""
    time_bins, height, width, channels = dataset.preprocessing.example_shape
    preprocessing = Preprocessing(height, width, time_bins * channels, values="real")

    def stack(frames: np.ndarray) -> np.ndarray:
        return stack_as_channels(standardise(frames, network.mean, network.std))

    def of_split(split: Split) -> Split:
        """It is augmented as frames, so both networks learn from the same views."""
        images = LabelledImages(split.labels, lambda index: stack(split.read([index]))[0])
        rows = np.arange(len(split))
        return Split(images, preprocessing, None, rows, split.class_names, (split, stack))

    train, validation, test = map(of_split, (dataset.train, dataset.validation, dataset.test))
    return Dataset(train, validation, test, dataset.class_names, preprocessing)
