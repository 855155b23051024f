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
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from ml_collections import ConfigDict
from numpy.typing import ArrayLike

from snn_jax.data import Dataset, Preprocessing
from snn_jax.data.preprocessing import conform_images
from snn_jax.errors import InputError
from snn_jax.experiment import build, folders
from snn_jax.experiment.config import resolve
from snn_jax.graph.network import Network
from snn_jax.runtime import devices
from snn_jax.runtime.checkpoints import Checkpoint, Checkpoints, named_arrays
from snn_jax.simulation import arguments, evaluation, recording
from snn_jax.simulation.recording import Recording
from snn_jax.simulation.snn import INTEGERS, SNN, Simulation


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """A finished run.

    Attributes:
        network: Its network.
        simulation: How that runs.
        class_names: The name of each output.
        preprocessing: How images are cut to size.
        snn: The fine-tuned network, or without fine-tuning the converted one.
        config: The config that it ran.
        results: The content of its results.json.
    """

    network: Network
    simulation: Simulation
    class_names: tuple[str, ...]
    preprocessing: Preprocessing
    snn: SNN = dataclasses.field(repr=False)
    config: ConfigDict = dataclasses.field(repr=False)
    results: dict[str, Any] = dataclasses.field(repr=False)

    def predict(self, images: ArrayLike) -> np.ndarray:
        """Classify images. Their input spikes depend only on their pixels and the run's seed.

        Args:
            images: uint8 [N, H, W, C], which are resized if need be.

        Returns:
            The logits s·U[T]/T, [N, classes].

        Examples:
            >>> run = snn_jax.load("runs/quickstart")
            >>> run.predict(images).shape == (4, len(run.class_names))
            True
        """
        images = conform_images(images, self.preprocessing)
        return evaluation.snn_logits(
            self.network, self.snn, self.simulation, images, self.config.seed
        )

    def record(self, images: ArrayLike, layers: Sequence[int | str] | None = None) -> Recording:
        """Record the spikes and membrane potentials behind `predict`.

        Args:
            images: uint8 [N, H, W, C], which are resized if need be.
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

    Args:
        workdir: The run's folder.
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
    network = build.network(config, preprocessing.shape, names, stored or module)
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
    weights, zero = check_weights(saved, "snn.weights", network, folder), jnp.zeros(())
    zeros = (zero,) * len(network.layers)
    snn = saved.get("snn", SNN(weights, zeros, zeros, zero))
    return Run(network, build.simulation(config), names, preprocessing, snn, config, results)


def save(
    workdir: str | os.PathLike[str],
    network: Network,
    snn: SNN,
    simulation: Simulation,
    dataset: Dataset | None = None,
) -> None:
    """Make a run folder, for `load` and the commands classify, evaluate and export.

    Nothing is measured, so the folder's results have no accuracy.

    Args:
        workdir: A new or empty folder.
        network: The network.
        snn: Its weights, thresholds and leaks.
        simulation: How it runs.
        dataset: Gives the class names, and how images are cut to size. Without it, the names are
            the network's, or numbers.

    Examples:
        >>> snn_jax.save("runs/saved", network, snn, simulation, dataset)
        >>> snn_jax.load("runs/saved").class_names[1]
        'Trouser'
    """
    folder = folders.local_path(workdir)
    arguments.check_simulation(network, simulation)
    arguments.check_snn(network, snn)
    names = network.class_names or tuple(map(str, range(network.classes)))
    preprocessing = Preprocessing(*network.image_shape)
    if dataset is not None:
        preprocessing = arguments.as_dataset(network, dataset).preprocessing
        if not network.class_names and len(dataset.class_names) == network.classes:
            names = dataset.class_names
    how = dataclasses.asdict(simulation)
    scaling = {"mean": network.mean, "std": network.std}
    config = resolve({"precision": how.pop("precision"), "snn": how, "data": scaling})
    record = folders.describe(config, network, names, preprocessing, own_module=True)
    if devices.from_first_host((folder / "run.json").exists):
        raise InputError(f"{folder} already holds a run; choose a new or empty folder.")
    with folders.claim(folder, record):
        store_snn(folder, snn._replace(weights=_plain_tree(snn.weights, network)))
        if devices.is_first_host():
            results = {**outline(network, network.graph.name, 0), "config": config.to_dict()}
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


def check_weights(saved: Checkpoint, name: str, network: Network, folder: Path) -> Any:
    """The weights saved as `name`, which must be exactly those of `network`."""
    shapes = list(network.graph.weights.items())
    if f"{name}.{INTEGERS}" in saved.arrays:
        shapes.append(((INTEGERS,), (len(network.layers) + 1,)))
    template = unflatten_dict({path: jax.ShapeDtypeStruct(s, jnp.float32) for path, s in shapes})
    wanted = {key: x.shape for key, x in named_arrays({name: template}).items()}
    found = {key: x.shape for key, x in saved.arrays.items() if key.startswith(f"{name}.")}
    for key in sorted(wanted | found):
        if wanted.get(key) != found.get(key):
            raise folders.another_network(
                folder,
                f"{key.removeprefix(f'{name}.')} is {found.get(key, 'missing')} there and "
                f"{wanted.get(key, 'missing')} here",
            )
    return saved.get(name, template)


def _plain_tree(weights: Any, network: Network) -> Any:
    """The weights that the simulator reads and no others, as nested dicts."""
    flat, read = flatten_dict(weights), (*network.graph.weights, (INTEGERS,))
    return unflatten_dict({path: flat[path] for path in read if path in flat})
