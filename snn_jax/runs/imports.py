"""Importing a trained network for a run: its graph, its classes and its identity."""

import hashlib
import logging
import math
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from ml_collections import ConfigDict

from snn_jax.data import Dataset
from snn_jax.data.class_names import Match, match_classes
from snn_jax.data.scaling import check_scaling, standardise
from snn_jax.errors import InputError
from snn_jax.graph import editing
from snn_jax.graph.checks import check_one_output
from snn_jax.graph.nodes import Graph
from snn_jax.graph.running import Weights
from snn_jax.interop.importing import sources
from snn_jax.interop.importing.functions import BATCH, Imported, Misfit, Source
from snn_jax.runs import folders, targets

logger = logging.getLogger(__name__)


Names = tuple[str, ...]
# For run.json: the source's name, digests of all that was read, and what was assumed of it.
Origin = dict[str, Any]


class Taken(NamedTuple):
    graph: Graph
    weights: Weights
    dataset: Dataset  # labelled by the graph's outputs
    origin: Origin


def take(source: Source, config: ConfigDict, dataset: Dataset, path: Path | None) -> Taken:
    """Import `source`, whose file may be at `path`, and match its outputs with the classes."""
    imported, dataset = _read(source, config, dataset)
    graph, weights, _ = imported
    assumed = sources.assumptions(source, imported, (config.data.mean, config.data.std))
    if config.ann.init:
        check_one_output(graph, "is trained further")
    if editing.LOG_THRESHOLDS not in weights:
        refuse_levels(source.name, config)
    origin = {"name": source.name, **_identity(source, weights, path), "assumed": assumed}
    origin |= {"view": dict(source.view)} if source.view else {}
    classes = dataset.class_names
    if len(classes) == 2:
        graph, weights = editing.with_two_logits(graph, weights)
    names = sources.output_names(source, graph)
    if config.ann.init and (values := dataset.train.targets) is not None:
        if graph.nodes[graph.output].shape != values.shape[-1:]:
            graph, weights = _with_new_readout(graph, weights, values.shape[-1])
        return Taken(graph, weights, dataset, origin)
    if not (config.ann.init or targets.predicts_classes(graph, dataset.train, len(classes))):
        return Taken(graph, weights, targets.without_classes(graph, dataset, names), origin)
    outputs = math.prod(graph.nodes[graph.output].shape)
    # A run's names are its data's. Another framework's may be other words for the same classes.
    other_classes = names and not (path or set(classes) <= set(names))
    if config.ann.init and (outputs != len(classes) or other_classes):
        logger.info("%s gets a new readout, for %d classes.", source.name, len(classes))
        return Taken(*_with_new_readout(graph, weights, len(classes)), dataset, origin)
    if not (match := _match(classes, names, outputs, retrained=bool(config.ann.init))):
        raise InputError(
            f"{source.name} has {outputs} outputs and the data {len(classes)} classes; name each "
            "class by the number of its output, from 0, or give it as ann.init to train a new "
            "readout."
        )
    assumed += [match.assumed] if match.assumed else []
    return Taken(graph, weights, dataset.among(_renamed(names, outputs, classes, match)), origin)


def _match(classes: Names, names: Names, outputs: int, retrained: bool) -> Match | None:
    """A network that is trained further learns any order."""
    try:
        return match_classes(classes, names, outputs)
    except InputError:
        if not retrained:
            raise
        return match_classes(classes, (), outputs)


def _renamed(names: Names, outputs: int, classes: Names, match: Match) -> Names:
    """A name for each output: the data's, or else the source's, or else its number."""
    ours = dict(zip(match.outputs, classes, strict=True))
    if not names or all(name == str(output) for output, name in ours.items()):
        names = tuple(map(str, range(outputs)))
    return tuple(ours.get(output, name) for output, name in enumerate(names))


def refuse_levels(name: str, config: ConfigDict) -> None:
    if config.ann.levels and not config.ann.init:
        raise InputError(
            f"{name} was not trained with QCFS; leave ann.levels unset, "
            "or give it as ann.init to train it so."
        )


def check_unchanged(folder: Path, earlier: folders.Record, origin: Origin) -> None:
    """An older run has recorded no `files`, and is compared by its digest alone."""
    recorded = earlier.get("origin", {})
    if recorded.get("digest") != origin["digest"]:
        raise folders.other_source(folder, origin["name"])
    for name, digest in recorded.get("files", {}).items():
        if origin.get("files", {}).get(name, digest) != digest:
            raise folders.other_source(folder, name)


def origin_now(path: Path, earlier: folders.Record) -> Origin:
    """What the files that the `earlier` run read hold now, without opening them as a network."""
    beside = path if path.is_dir() else path.parent
    files = {name: _side_digest(beside / name) for name in earlier["origin"].get("files", ())}
    return {"name": path.name, "digest": file_digest(path), "files": files}


def _identity(source: Source, weights: Weights, path: Path | None) -> Origin:
    if not path:
        return {"digest": digest_of(map(np.asarray, jax.tree.leaves(weights)))}
    beside = path if path.is_dir() else path.parent
    files = {file.relative_to(beside).as_posix(): _side_digest(file) for file in source.files}
    return {"digest": file_digest(path), "files": files}


def _side_digest(file: Path) -> str | None:
    """None for a file that is not there, since one that appears changes the result too."""
    if not file.is_file():
        return None
    content = file.read_bytes()
    if file.suffix in (".json", ".txt"):  # Git changes their line ends between systems.
        content = content.replace(b"\r\n", b"\n")
    return hashlib.sha256(content).hexdigest()


def _read(source: Source, config: ConfigDict, dataset: Dataset) -> tuple[Imported, Dataset]:
    """Where a source does not declare its input, it may take grey as colour, or the reverse."""
    scaling, own = (config.data.mean, config.data.std), dataset.preprocessing.channels
    options = {1: [1, 3], 3: [3, 1]}.get(own, [own])
    misfits = []
    for channels in [n for n in options if {*map(np.size, scaling)} <= {1, n}] or [own]:
        dataset = dataset.with_preprocessing(channels=channels)
        try:
            check_scaling(dataset.preprocessing, *scaling)
            images = dataset.train.read(np.arange(BATCH) % len(dataset.train))
            if images.ndim == 5:  # The ANN sees the mean of a recording's frames.
                images = images.mean(1)
            imported = source.read(standardise(images, *scaling))
        except Misfit as misfit:
            misfits.append(misfit)
            continue
        if channels != own:
            guess = f"{source.name} takes {channels} channel(s), so the images are converted."
            imported = imported._replace(assumed=(*imported.assumed, guess))
        return imported, dataset
    raise misfits[0]


def _with_new_readout(graph: Graph, weights: Weights, classes: int) -> tuple[Graph, Weights]:
    """It starts at zero, so that its first gradients do not disturb the layers before it."""
    graph, flat = editing.with_new_readout(graph, classes), flatten_dict(weights)
    kept = {path: flat.get(path, np.zeros(shape, "f4")) for path, shape in graph.weights.items()}
    return graph, unflatten_dict(kept)


def file_digest(path: Path) -> str:
    """Of the network's file, and of the one beside it in which ONNX may keep its weights."""
    main = sources.network_file(path)
    files = (main.with_name(main.name + ending) for ending in ("", ".data", "_data"))
    return digest_of(np.fromfile(file, np.uint8) for file in files if file.is_file())


def digest_of(arrays: Any) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
