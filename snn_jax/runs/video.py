"""A run on video. It has no labels and trains nothing, so its data set only shapes the import."""

from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import numpy as np
from ml_collections import ConfigDict

from snn_jax.data import Dataset, Preprocessing, Split, video
from snn_jax.data.source import LabelledImages
from snn_jax.errors import InputError
from snn_jax.graph.network import Network
from snn_jax.graph.running import Weights
from snn_jax.report.results import Results
from snn_jax.runs import build, datasets, folders, identity, run
from snn_jax.runs.experiment import Experiment
from snn_jax.runs.settings.config import as_stored, options_of
from snn_jax.simulation.checks import check_simulation
from snn_jax.stages.conversion.graded import snn_of
from snn_jax.stages.convert import ConversionOptions
from snn_jax.stages.video import calibrate, watch

FEWEST_FRAMES = 4  # A stream needs two, and a clip is cut into two streams.


class Untrained(nn.Sequential):
    """A run is named after its model's class."""


def trained_model(config: ConfigDict, module: Any, folder: Path) -> Any:
    """`module`, or if there is no network and no video either, a small one with random weights."""
    if config.snn.timesteps != 1 or config.ann.init or config.model.name != "pretrained":
        raise InputError(
            "The sigma_delta neuron takes one step for each frame of a video, in a network that is "
            "already trained; use --config=video, and leave snn.timesteps and ann.init as they are."
        )
    if module is not None or config.ann.checkpoint or config.data.path or run.trained_ann(folder):
        return module
    layers: list[Any] = [nn.Conv(16, (3, 3), 2), nn.relu, nn.Conv(32, (3, 3), 2), nn.relu]
    model = Untrained([*layers, nn.Conv(32, (3, 3)), nn.relu, nn.Conv(4, (1, 1))])
    return model.bind(jax.jit(model.init)(jax.random.key(0), np.zeros((1, 8, 8, 3))))


def first_frame(
    *,
    path: str | None,
    shape: tuple[int, int, int] | None,
    image_size: int | None,
    crop_fraction: float,
    interpolation: str | None,
    resize: str | None,
    **unused: Any,
) -> Dataset:
    """In place of `load_dataset`. The frame's stamp is the whole video's digest."""
    clips = video.find_clips(path)
    if short := [clip for clip in clips if len(clip.places) < FEWEST_FRAMES]:
        raise InputError(
            f"{short[0].name} has {len(short[0].places)} frame(s); give at least {FEWEST_FRAMES}."
        )
    frame, digest = next(iter(clips[0].decode())), video.digest(clips)
    if not shape:
        shape = (image_size or frame.shape[0], image_size or frame.shape[1], 3)
    view: Any = {"interpolation": interpolation or "bilinear", "resize": resize or "crop"}
    preprocessing = Preprocessing(*shape, crop_fraction, **view)
    images = LabelledImages(np.zeros(1, np.int32), lambda _: frame, False, stamp=lambda _: digest)
    split = Split(images, preprocessing, None, np.arange(1))
    return Dataset(split, split, split, (), preprocessing)


def convert_and_test(experiment: Experiment, weights: Weights) -> tuple[Results, Any]:
    """The first part of each clip sets the thresholds, and the rest gives the figures.

    It returns the results, and the frames that the report shows.
    """
    config, simulation = experiment.config, experiment.simulation
    network = check_simulation(experiment.network, simulation)
    first, rest = parts(config)
    assumed = experiment.record.get("origin", {}).get("assumed", [])
    if config.data.path:  # No label would show that a guess is wrong.
        experiment.warn(*assumed, *(clip.damage for clip in first if clip.damage))
    how = experiment.dataset.preprocessing, build.prices(config)
    checkpoints = experiment.checkpoints("conversion")
    if saved := checkpoints.latest():
        like = [np.zeros(layer.shape[-1:], np.float32) for layer in network.layers]
        snn, notes = saved.get("snn", snn_of(weights, like, like, 1.0)), saved.notes
    else:
        options = options_of(config, ConversionOptions)
        found = calibrate(network, weights, simulation, first, *how, options, config.seed)
        snn = found.snn
        notes = {"figures": {"scale": found.scale, **found.figures}, "warnings": found.warnings}
        checkpoints.save({"snn": snn}, notes)
    experiment.warn(*notes["warnings"])
    ann, converted, shown = watch(network, snn, simulation, rest, *how, "Testing")
    run.store_snn(experiment.folder, snn)
    results = _outline(network, config.data.path, rest) | {"ann": ann}
    results |= {"warnings": experiment.warnings, "converted": converted | notes["figures"]}
    return results | {"config": as_stored(config)}, shown


def parts(config: ConfigDict) -> tuple[list[video.Clip], list[video.Clip]]:
    """The first part of each clip, and the rest."""
    clips, data = video.find_clips(config.data.path), config.data
    first, rest = [], []
    for clip in clips:
        length = len(clip.places)
        cut = min(round(length * (1 - data.test_fraction)), data.validation_examples // len(clips))
        cut = min(max(cut, 2), length - 2)
        tested = max(2, data.test_examples // len(clips)) if data.test_examples else length
        first.append(clip.part(0, cut))
        rest.append(clip.part(cut, cut + tested))
    return first, rest


def evaluate(folder: Path, finished: run.Run, path: str | None) -> Results:
    """A run's results on all of the video at `path`, or else on the rest of its own."""
    config = finished.config
    if path:
        clips = video.find_clips(path)
    else:
        record = folders.read_record(folders.local_path(folder))
        if not identity.same_data(record, datasets.dataset(config, record, load=first_frame)):
            raise InputError(
                f"The video of {folder} has changed, or was never stored; name one: "
                f"snn-jax evaluate {folder} VIDEO"
            )
        path, (_, clips) = config.data.path, parts(config)
    return measure(finished, clips, path)


def measure(finished: run.Run, clips: list[video.Clip], path: str | None) -> Results:
    network, snn, simulation = finished.network, finished.snn, finished.simulation
    how = finished.preprocessing, build.prices(finished.config)
    ann, converted, _ = watch(network, snn, simulation, clips, *how, "Evaluating")
    results = _outline(network, path, clips) | {"ann": ann, "converted": converted}
    return results | {"warnings": [clip.damage for clip in clips if clip.damage]}


def _outline(network: Network, path: str | None, clips: list[video.Clip]) -> Results:
    name = Path(path).absolute().name if path else clips[0].name
    frames = sum(len(clip.places) for clip in clips)
    return run.outline(network, f"{network.graph.name} on {name}", frames)
