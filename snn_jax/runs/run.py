"""A finished run: opening its folder, and making one of a network built stage by stage."""

import dataclasses
import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax.traverse_util import flatten_dict, unflatten_dict
from ml_collections import ConfigDict
from numpy.typing import ArrayLike

from snn_jax.data import Dataset, Preprocessing
from snn_jax.data.evaluation_data import conform_images
from snn_jax.data.targets import BY_STEP
from snn_jax.errors import InputError
from snn_jax.graph.checks import check_finite
from snn_jax.graph.network import Network
from snn_jax.graph.running import Weights, shape_difference
from snn_jax.graph.snn import INTEGERS, NEURON_PARAMETERS, SNN
from snn_jax.runs import build, folders
from snn_jax.runs.settings.config import as_stored, resolve
from snn_jax.runtime import devices
from snn_jax.runtime.checkpoints import Checkpoint, Checkpoints, named_arrays
from snn_jax.simulation import checks
from snn_jax.simulation.cells import with_neuron_parameters
from snn_jax.simulation.options import Simulation
from snn_jax.stages import evaluation
from snn_jax.stages.labelled import Arrays, as_dataset
from snn_jax.stages.measures import recording
from snn_jax.stages.measures.recording import Recording


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Run:
    """A finished run.

    Attributes:
        network: The layers, and the input that they take.
        simulation: Its time steps, encoding and neuron.
        class_names: The name of each output, if they are classes.
        preprocessing: How images are cut to size.
        snn: The fine-tuned network, or without fine-tuning the converted one.
        config: The config that it ran.
        results: The content of its results.json.
    """

    network: Network
    simulation: Simulation
    class_names: tuple[str, ...]
    preprocessing: Preprocessing
    snn: SNN
    config: ConfigDict
    results: dict[str, Any]

    def __repr__(self) -> str:
        return f"Run({self.results['title']!r},\n    {self.network},\n    {self.simulation})"

    def predict(self, images: ArrayLike) -> Any:
        """Classify images. Their input spikes depend only on their pixels and the run's seed.

        Args:
            images: Raw input [N, H, W, C], as the training data had it. It is resized if need be.

        Returns:
            The logits s·U[T]/T, [N, classes], or whatever else an imported network returns.
            Values come in the targets' units. Answers by step are [N, time, outputs], and NaN
            past a sequence's end.

        Examples:
            >>> run = snn_jax.load("runs/quickstart")
            >>> run.predict(images).shape == (4, len(run.class_names))
            True
        """
        check_finite(self.snn)
        images = conform_images(images, self.preprocessing)
        by_step = self.preprocessing.targets in BY_STEP
        logits = evaluation.snn_logits(
            self.network, self.snn, self.simulation, images, self.config.seed, by_step
        )
        return self.network.answers(logits)

    def record(self, images: ArrayLike, layers: Sequence[int | str] | None = None) -> Recording:
        """Record the spikes and membrane potentials behind `predict`.

        Args:
            images: Raw input [N, H, W, C], as the training data had it. It is resized if need be.
            layers: The numbers or names of the layers to record; None is all.

        Returns:
            The recording, which may take up to 4 GB.

        Examples:
            >>> snn_jax.load("runs/quickstart").record(images, layers=[0]).names
            ('Conv_0',)
        """
        images, how = conform_images(images, self.preprocessing), (self.snn, self.simulation)
        return recording.record(self.network, *how, images, layers=layers, seed=self.config.seed)


def load(workdir: str | os.PathLike[str], module: nn.Module | None = None) -> Run:
    """Open a finished run, from the graph that it stores.

    A neuron or an encoder of your own is stored by its name and fields, so import it first.

    Args:
        workdir: A folder that a run has finished in, or that `save` has made.
        module: Needed only for a folder of format 1 that trained your own module. Where one is
            given, it must be the network that was trained; an imported run ignores it.

    Returns:
        The run.

    Examples:
        >>> snn_jax.load("runs/quickstart").results["hybrid"]["accuracy"] > 0.8
        True
    """
    folder = folders.local_path(workdir)
    record = folders.read_record(folder)
    config, preprocessing = record["config"], Preprocessing(**record["preprocessing"])
    names = tuple(record["class_names"])
    module = None if "origin" in record else module
    stored = folders.stored_graph(folder, record, module)
    network = build.network(config, preprocessing, names, stored or module)
    folders.check_same_network(folder, record, network)
    saved = Checkpoints(folder / "snn").latest()
    try:
        results = json.loads((folder / "results.json").read_text("utf-8-sig"))
    except (FileNotFoundError, ValueError):
        saved = None
    if saved is None:
        raise InputError(
            f"{folder} holds no finished network; finish it with: snn-jax --workdir={folder}"
        )
    simulation = build.simulation(config)
    config.snn.update(neuron=simulation.neuron, encoding=simulation.encoding)
    network = network.with_graded(simulation.is_differential, simulation.is_sigma_delta)
    own_parameters = checks.neuron_parameter_shapes(network, simulation)
    weights = check_weights(saved, "snn.weights", network, folder, own_parameters)
    like = SNN.from_paper_thresholds(weights, [1] * len(network.layers))
    return Run(network, simulation, names, preprocessing, saved.get("snn", like), config, results)


def save(
    workdir: str | os.PathLike[str],
    network: Network,
    snn: SNN,
    simulation: Simulation,
    dataset: Dataset | Arrays | None = None,
) -> None:
    """Make a run folder, for `load` and the commands classify, evaluate and export.

    Nothing is measured, so the folder's results have no accuracy.

    Args:
        workdir: A new or empty folder.
        network: The layers, and the input that they take.
        snn: Its weights, thresholds and leaks.
        simulation: Its time steps, encoding and neuron.
        dataset: Gives the class names, and how images are cut to size. Without it, the names are
            the network's, or numbers.

    Examples:
        >>> snn_jax.save("runs/saved", network, snn, simulation, dataset)
        >>> snn_jax.load("runs/saved").class_names[1]
        'Trouser'
    """
    folder = folders.local_path(workdir)
    network = checks.check_snn(network, snn, simulation)
    check_finite(snn)
    names = network.class_names or ()
    preprocessing = network.preprocessing
    if dataset is not None:
        data = as_dataset(network, dataset, needs_labels=False)
        preprocessing = dataclasses.replace(
            data.preprocessing,
            targets=network.targets or data.train.target_kind or "classes",
            target_mean=network.target_mean,
            target_std=network.target_std,
        )
        if not network.class_names and len(data.class_names) == network.classes:
            names = data.class_names
    if len(network.output_shape) == 1 and preprocessing.targets.startswith("classes"):
        names = names or tuple(map(str, range(network.classes)))
    if simulation.encoder.takes_frames:
        time_bins = network.time_bins or preprocessing.time_bins or simulation.timesteps
        preprocessing = dataclasses.replace(preprocessing, time_bins=time_bins)
    options = {
        field.name: getattr(simulation, field.name) for field in dataclasses.fields(simulation)
    }
    scaling: dict[str, Any] = {"mean": network.mean, "std": network.std, "values": network.values}
    scaling["time_bins"] = preprocessing.time_bins
    config = resolve({"precision": options.pop("precision"), "snn": options, "data": scaling})
    record = folders.describe(config, network, names, preprocessing, own_module=True)
    if devices.from_first_host((folder / "run.json").exists):
        raise InputError(f"{folder} already holds a run; choose a new or empty folder.")
    with folders.claim(folder, record):
        store_snn(folder, _only_what_is_read(network, snn, simulation))
        if devices.is_first_host():
            results = {**outline(network, network.graph.name, 0), "config": as_stored(config)}
            folders.write_text(folder / "results.json", json.dumps(results, indent=2))


def outline(network: Network, title: str, test_examples: int) -> dict[str, Any]:
    """What every results.json begins with."""
    heading = {"format": folders.FORMAT, "title": title, "test_examples": test_examples}
    return {**heading, "layers": layer_sizes(network)}


def layer_sizes(network: Network) -> list[dict[str, Any]]:
    return [{"name": layer.name, "neurons": math.prod(layer.shape)} for layer in network.layers]


def store_snn(folder: Path, snn: SNN) -> None:
    final = Checkpoints(folder / "snn")
    if final.latest() is None:
        final.save({"snn": snn}, {})


def trained_ann(folder: Path) -> Checkpoint | None:
    """The last checkpoint of a run's ANN stage, if that has finished."""
    saved = Checkpoints(folder / "ann").latest()
    return saved if saved and saved.notes["finished"] else None


def first_weights(folder: Path) -> Checkpoint | None:
    """What `ann.init` brought, kept so that the run resumes without its source."""
    return Checkpoints(folder / "init").latest()


def check_weights(
    saved: Checkpoint, name: str, network: Network, folder: Path, neuron_parameters: Any = None
) -> Weights:
    """The weights saved as `name`, which must be exactly those of `network` and its neuron."""
    shapes = dict(network.graph.weights)
    if f"{name}.{INTEGERS}" in saved.arrays:
        shapes[INTEGERS,] = (len(network.layers) + 1,)
    like = unflatten_dict(
        {path: jax.ShapeDtypeStruct(x, jnp.float32) for path, x in shapes.items()}
    )
    if neuron_parameters:
        like[NEURON_PARAMETERS] = neuron_parameters

    def shapes_by_path(arrays: dict[str, Any]) -> dict[tuple[str], tuple[int, ...]]:
        own = (key for key in sorted(arrays) if key.startswith(f"{name}."))
        return {(key.removeprefix(f"{name}."),): arrays[key].shape for key in own}

    wanted = shapes_by_path(named_arrays({name: like}))
    if change := shape_difference(shapes_by_path(saved.arrays), wanted):
        raise folders.another_network(folder, change)
    return saved.get(name, like)


def _only_what_is_read(network: Network, snn: SNN, simulation: Simulation) -> SNN:
    """`snn` with the weights that the simulator reads and no others, as nested dicts."""
    flat = flatten_dict(snn.weights)
    read = *network.graph.weights, (INTEGERS,)
    weights = unflatten_dict({path: flat[path] for path in read if path in flat})
    if checks.neuron_parameter_shapes(network, simulation):
        complete = with_neuron_parameters(network, snn, simulation, seed=0)
        weights[NEURON_PARAMETERS] = complete.weights[NEURON_PARAMETERS]
    return snn._replace(weights=weights)
