"""A run that starts from a trained network, which brings its own graph."""

import dataclasses
import hashlib
import logging
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from ml_collections import ConfigDict

from snn_jax.data import Dataset
from snn_jax.errors import InputError
from snn_jax.experiment import ann_sources, build, folders, run
from snn_jax.graph import editing
from snn_jax.graph.nodes import Graph
from snn_jax.graph.running import Weights
from snn_jax.interop import pytorch
from snn_jax.interop.importing import sources
from snn_jax.interop.importing.functions import BATCH, Imported, Misfit, Source
from snn_jax.models.standard_resnet import STANDARD_RESNETS

logger = logging.getLogger(__name__)

FROM_MODULE = "module"  # as ann.init


class Taken(NamedTuple):
    graph: Graph
    weights: Weights
    dataset: Dataset  # labelled by the graph's outputs
    origin: dict[str, str]  # for run.json: the source's name, and a digest of its content


def open_source(
    config: ConfigDict, folder: Path, module: Any, earlier: folders.Record | None, stored: bool
) -> Source | None:
    """The trained network to import, unless there is none or the run has `stored` its weights."""
    named = config.ann.init or config.ann.checkpoint
    if sources.is_trained(module):
        if named and config.ann.init != FROM_MODULE:
            raise InputError(
                f"Both module= and {named} hold a trained network; unset ann.checkpoint and "
                f"ann.init, or set ann.init={FROM_MODULE} to train the module further."
            )
        return sources.open_model(module)
    path = _named_path(config)
    if earlier and stored:
        if path and path.exists() and "origin" in earlier:
            check_unchanged(folder, earlier, {"name": path.name, "digest": _file_digest(path)})
        return None
    if config.ann.init == FROM_MODULE or (not named and earlier and "origin" in earlier):
        raise InputError("This run starts from a trained model; give it as module=.")
    if not path:
        whole = config.ann.init or (named and module is None and config.model.name == "pretrained")
        return _from_run(config) if whole else None
    source = sources.open_path(path, (config.data.mean, config.data.std))
    # A state dict is read into the network that the config names.
    is_state_dict = path.is_file() and (source is None or source.warnings)
    if source is None and config.model.name == "pretrained":
        sources.refuse_state_dict(path)
    if (
        config.ann.checkpoint
        and is_state_dict
        and (module or config.model.name in STANDARD_RESNETS)
    ):
        return None
    if module is not None:
        raise InputError(f"Both module= and {path} are networks; give only one of them.")
    return source or (_into_built_in(config, path) if config.ann.init else None)


def take(source: Source, config: ConfigDict, dataset: Dataset) -> Taken:
    """Import `source`, and match its outputs with the data's classes."""
    (graph, weights), dataset = _read(source, config, dataset)
    if editing.LOG_THRESHOLDS not in weights:
        ann_sources.refuse_levels(source.name, config)
    path = _named_path(config)
    digest = _file_digest(path) if path else _digest(map(np.asarray, jax.tree.leaves(weights)))
    origin = {"name": source.name, "digest": digest}
    (outputs,), classes = graph.nodes[graph.output].shape, dataset.class_names
    names = source.class_names if len(source.class_names) == outputs else ()
    by_name, numbers = set(classes) <= set(names), tuple(map(str, range(outputs)))
    # A run's names are its data's. Another framework's may be other words for the same classes.
    if config.ann.init and (outputs != len(classes) or (names and not (by_name or path))):
        logger.info("%s gets a new readout, for %d classes.", source.name, len(classes))
        return Taken(*_with_new_readout(graph, weights, len(classes)), dataset, origin)
    if by_name or set(classes) <= set(numbers):
        return Taken(graph, weights, dataset.among(names if by_name else numbers), origin)
    if outputs == len(classes):
        return Taken(graph, weights, dataset, origin)
    raise InputError(
        f"{source.name} has {outputs} outputs and the data {len(classes)} classes; name each class "
        "by the number of its output, from 0, or give it as ann.init to train a new readout."
    )


def check_unchanged(folder: Path, earlier: folders.Record, origin: dict[str, str]) -> None:
    if earlier.get("origin", {}).get("digest") != origin["digest"]:
        raise InputError(
            f"{folder} holds a run that began from other weights than those of {origin['name']} "
            "now; choose another --workdir."
        )


def named_run(config: ConfigDict) -> Path | None:
    """The run folder of `ann.init` or `ann.checkpoint`, if either names one."""
    named = config.ann.init or config.ann.checkpoint
    path = folders.local_path(named) if named and config.ann.init != FROM_MODULE else None
    return path if path and folders.shared_record(path) else None


def _named_path(config: ConfigDict) -> Path | None:
    """The file or folder of `ann.init` or `ann.checkpoint`, unless that is a run's."""
    named = config.ann.init or config.ann.checkpoint
    if not named or config.ann.init == FROM_MODULE:
        return None
    return None if named_run(config) else folders.local_path(named)


def _read(source: Source, config: ConfigDict, dataset: Dataset) -> tuple[Imported, Dataset]:
    """Where a source does not declare its input, it may take grey as colour, or the reverse."""
    scaling, own = (config.data.mean, config.data.std), dataset.preprocessing.channels
    options = {1: [1, 3], 3: [3, 1]}.get(own, [own])
    misfits = []
    for channels in [n for n in options if {*map(np.size, scaling)} <= {1, n}] or [own]:
        dataset = dataset.with_channels(channels)
        try:
            images = dataset.train.read(np.arange(BATCH) % len(dataset.train))
            return sources.read(source, images, scaling), dataset
        except Misfit as misfit:
            misfits.append(misfit)
    raise misfits[0]


def _from_run(config: ConfigDict) -> Source:
    folder = folders.local_path(config.ann.init or config.ann.checkpoint)
    record = folders.read_record(folder)
    theirs, shape = record["config"], tuple(record["preprocessing"].values())[:3]
    ann_sources.check_same(folder, ann_sources.scalings(theirs, config))
    if theirs.ann.levels and not config.ann.levels:
        raise InputError(f"The ANN of {folder} has a staircase; set ann.levels.")
    names = tuple(record["class_names"])
    network = build.network(theirs, shape, names, folders.stored_graph(folder, record, None))
    if not (saved := run.trained_ann(folder)):
        raise InputError(f"{folder} holds no trained ANN; name a run that has finished that stage.")
    imported = Imported(network.graph, run.check_weights(saved, "best", network, folder))
    return Source(folder.name, lambda _: imported, shape, names)


def _into_built_in(config: ConfigDict, path: Path) -> Source:
    """A VGG's state dict, in the network of `config.model` with as many outputs as it has."""

    def read(pixels: np.ndarray) -> Imported:
        names = tuple(map(str, range(pytorch.count_outputs(path))))
        network = build.network(config, pixels.shape[1:], names, None)  # type: ignore[arg-type]
        network = dataclasses.replace(network, batch_norm=False, levels=None)
        return Imported(network.graph, pytorch.load_weights(path, network))

    return Source(path.name, read, warnings=(ann_sources.assumed_for_vgg(path, config),))


def _with_new_readout(graph: Graph, weights: Weights, classes: int) -> Imported:
    """It starts at zero, so that its first gradients do not disturb the layers before it."""
    graph, flat = editing.with_new_readout(graph, classes), flatten_dict(weights)
    kept = {path: flat.get(path, np.zeros(shape, "f4")) for path, shape in graph.weights.items()}
    return Imported(graph, unflatten_dict(kept))


def _file_digest(path: Path) -> str:
    """Of the network's file, and of the one beside it in which ONNX may keep its weights."""
    main = sources.network_file(path)
    files = (main.with_name(main.name + ending) for ending in ("", ".data", "_data"))
    return _digest(np.fromfile(file, np.uint8) for file in files if file.is_file())


def _digest(arrays: Any) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
