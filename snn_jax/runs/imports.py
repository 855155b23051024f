"""Importing a trained network for a run: its graph, its classes and its identity."""

import hashlib
import logging
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from ml_collections import ConfigDict

from snn_jax.data import Dataset
from snn_jax.data.scaling import check_scaling, standardise
from snn_jax.errors import InputError
from snn_jax.graph import editing
from snn_jax.graph.nodes import Graph
from snn_jax.graph.running import Weights
from snn_jax.interop.importing import sources
from snn_jax.interop.importing.functions import BATCH, Imported, Misfit, Source
from snn_jax.runs import folders

logger = logging.getLogger(__name__)


class Taken(NamedTuple):
    graph: Graph
    weights: Weights
    dataset: Dataset  # labelled by the graph's outputs
    origin: dict[str, str]  # for run.json: the source's name, and a digest of its content


def take(source: Source, config: ConfigDict, dataset: Dataset, path: Path | None) -> Taken:
    """Import `source`, whose file may be at `path`, and match its outputs with the classes."""
    (graph, weights), dataset = _read(source, config, dataset)
    if editing.LOG_THRESHOLDS not in weights:
        refuse_levels(source.name, config)
    digest = file_digest(path) if path else _digest(map(np.asarray, jax.tree.leaves(weights)))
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


def refuse_levels(name: str, config: ConfigDict) -> None:
    if config.ann.levels and not config.ann.init:
        raise InputError(
            f"{name} was not trained on a staircase; leave ann.levels unset, "
            "or give it as ann.init to train it on one."
        )


def check_unchanged(folder: Path, earlier: folders.Record, origin: dict[str, str]) -> None:
    if earlier.get("origin", {}).get("digest") != origin["digest"]:
        raise InputError(
            f"{folder} holds a run that began from other weights than those of {origin['name']} "
            "now; choose another --workdir."
        )


def _read(source: Source, config: ConfigDict, dataset: Dataset) -> tuple[Imported, Dataset]:
    """Where a source does not declare its input, it may take grey as colour, or the reverse."""
    scaling, own = (config.data.mean, config.data.std), dataset.preprocessing.channels
    options = {1: [1, 3], 3: [3, 1]}.get(own, [own])
    misfits = []
    for channels in [n for n in options if {*map(np.size, scaling)} <= {1, n}] or [own]:
        dataset = dataset.with_channels(channels)
        try:
            check_scaling(dataset.preprocessing, *scaling)
            images = dataset.train.read(np.arange(BATCH) % len(dataset.train))
            return source.read(standardise(images, *scaling)), dataset
        except Misfit as misfit:
            misfits.append(misfit)
    raise misfits[0]


def _with_new_readout(graph: Graph, weights: Weights, classes: int) -> Imported:
    """It starts at zero, so that its first gradients do not disturb the layers before it."""
    graph, flat = editing.with_new_readout(graph, classes), flatten_dict(weights)
    kept = {path: flat.get(path, np.zeros(shape, "f4")) for path, shape in graph.weights.items()}
    return Imported(graph, unflatten_dict(kept))


def file_digest(path: Path) -> str:
    """Of the network's file, and of the one beside it in which ONNX may keep its weights."""
    main = sources.network_file(path)
    files = (main.with_name(main.name + ending) for ending in ("", ".data", "_data"))
    return _digest(np.fromfile(file, np.uint8) for file in files if file.is_file())


def _digest(arrays: Any) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
