"""Where a run's ANN comes from, if it is not trained from random weights.

It may bring its own graph (`open_source`): a file, a model in memory, or another run's network. Or
it may be weights for the network that the config names (`find`): a state dict, a named run's, or
those of a run beside this one that trained the very same ANN.
"""

import dataclasses
import logging
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ml_collections import ConfigDict

from snn_jax.errors import InputError
from snn_jax.graph.network import Network
from snn_jax.graph.running import Weights
from snn_jax.interop import pytorch
from snn_jax.interop.importing import input_edits, sources
from snn_jax.interop.importing.functions import Imported, Source
from snn_jax.runs import build, folders, imports, run
from snn_jax.runtime import devices
from snn_jax.stages.training.loop import Log

logger = logging.getLogger(__name__)

FROM_MODULE = "module"  # as ann.init


class Found(NamedTuple):
    weights: Weights
    log: Log
    warnings: list[str]  # which every result of this ANN must carry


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
    path = named_path(config)
    if earlier and stored:
        if path and path.exists() and "origin" in earlier:
            imports.check_unchanged(folder, earlier, imports.origin_now(path, earlier))
        return None
    if config.ann.init == FROM_MODULE or (not named and earlier and "origin" in earlier):
        raise InputError("This run starts from a trained model; give it as module=.")
    if not path:
        whole = config.ann.init or (named and module is None and config.model.name == "pretrained")
        return _network_of_run(config) if whole else None
    source = sources.open_path(path, (config.data.mean, config.data.std))
    if source is None and config.model.name == "pretrained":
        sources.refuse_state_dict(path)
    if source is None and config.ann.checkpoint:  # `find` reads it into the config's VGG.
        return None
    if module is not None:
        raise InputError(f"Both module= and {path} are networks; give only one of them.")
    return source or (_into_built_in(config, path) if config.ann.init else None)


def find(
    config: ConfigDict, folder: Path, record: folders.Record, network: Network
) -> Found | None:
    """An ANN to take over, if there is one."""
    if not config.ann.checkpoint:
        others = devices.from_first_host(
            lambda: [str(other) for other in folders.runs_with_same_ann(folder, record)]
        )
        return next(filter(None, (_from_run(Path(x), record, network) for x in others)), None)
    source = folders.local_path(config.ann.checkpoint)
    if source.is_dir():
        theirs = folders.read_record(source)
        inputs = {key: (theirs[key], record[key]) for key in ("class_names", "preprocessing")}
        check_same(source, inputs | scalings(theirs["config"], config))
        if found := _from_run(source, record, network):
            return found
        raise InputError(f"{source} holds no trained ANN; name a run that has finished that stage.")
    imports.refuse_levels(source.name, config)
    warnings = [assumed_for_vgg(source, config)]
    weights = pytorch.load_weights(source, dataclasses.replace(network, batch_norm=False))
    if config.ann.channel_order == "bgr":  # These networks begin with a convolution.
        _, weights = input_edits.with_colours_reversed(network.graph, weights)
    return Found(weights, Log(finished=True), warnings)


def trains_here(config: ConfigDict, record: folders.Record) -> bool:
    return bool(config.ann.init or not (config.ann.checkpoint or "origin" in record))


def assumed_for_vgg(source: Path, config: ConfigDict) -> str:
    return (
        f"{source.name} records neither its pools nor its pixel scaling, so 2×2 average pools, "
        f"data.mean={config.data.mean} and data.std={config.data.std} are assumed. A network that "
        "was trained otherwise, as with max pools, scores less here than it did there: export that "
        "one to ONNX, or give it as module=."
    )


def named_run(config: ConfigDict) -> Path | None:
    """The run folder of `ann.init` or `ann.checkpoint`, if either names one."""
    named = config.ann.init or config.ann.checkpoint
    path = folders.local_path(named) if named and config.ann.init != FROM_MODULE else None
    return path if path and folders.shared_record(path) else None


def named_path(config: ConfigDict) -> Path | None:
    """The file or folder of `ann.init` or `ann.checkpoint`, unless that is a run's."""
    named = config.ann.init or config.ann.checkpoint
    if not named or config.ann.init == FROM_MODULE:
        return None
    return None if named_run(config) else folders.local_path(named)


def record_of(config: ConfigDict) -> folders.Record | None:
    """The record of the run that `ann.checkpoint` names, if it names one."""
    source = config.ann.checkpoint
    return folders.shared_record(folders.local_path(source)) if source else None


def warnings_of(source: Path, record: folders.Record) -> list[str]:
    """The warnings of the run in `source`, and one if its ANN may have seen this run's tests."""
    theirs = folders.read_record(source)
    warnings = list(theirs.get("warnings", ()))
    if not folders.same_images(theirs, record, splits=1):
        warnings.append(
            f"The ANN of {source.name} trained on other images than this run's training split, "
            "since the data, its size or the seed differs. If it saw some of this run's validation "
            "or test images, the accuracies are too high; to rule that out, train a new ANN."
        )
    return warnings


def scalings(there: ConfigDict, here: ConfigDict) -> dict[str, tuple]:
    return {f"data.{key}": (there.data[key], here.data[key]) for key in ("values", "mean", "std")}


def check_same(source: Path, pairs: dict[str, tuple]) -> None:
    for name, (there, here) in pairs.items():
        if there != here:
            raise InputError(
                f"The ANN of {source} takes other input: {name} is {there!s:.80} there and "
                f"{here!s:.80} here. Use the same data settings, or train a new ANN."
            )


def _from_run(source: Path, record: folders.Record, network: Network) -> Found | None:
    if not (saved := run.trained_ann(source)):
        return None
    folders.check_same_network(source, folders.read_record(source), network)
    logger.info("Reusing the ANN of %s.", source)
    weights = run.check_weights(saved, "best", network, source)
    return Found(weights, Log(**saved.notes), warnings_of(source, record))


def _network_of_run(config: ConfigDict) -> Source:
    folder = folders.local_path(config.ann.init or config.ann.checkpoint)
    record = folders.read_record(folder)
    theirs, shape = record["config"], tuple(record["preprocessing"].values())[:3]
    check_same(folder, scalings(theirs, config))
    if theirs.ann.levels and not config.ann.levels:
        raise InputError(f"The ANN of {folder} has a staircase; set ann.levels.")
    names = tuple(record["class_names"])
    network = build.network(theirs, shape, names, folders.stored_graph(folder, record, None))
    if not (saved := run.trained_ann(folder)):
        raise InputError(f"{folder} holds no trained ANN; name a run that has finished that stage.")
    imported = Imported(network.graph, run.check_weights(saved, "best", network, folder))
    known = {"view": record.get("origin", {}).get("view", {}), "knows_scaling": True}
    return Source(folder.name, lambda _: imported, shape, names, takes_rgb=True, **known)


def _into_built_in(config: ConfigDict, path: Path) -> Source:
    """A VGG's state dict, in the network of `config.model` with as many outputs as it has."""

    def read(pixels: np.ndarray) -> Imported:
        names = tuple(map(str, range(pytorch.count_outputs(path))))
        network = build.network(config, pixels.shape[1:], names, None)  # type: ignore[arg-type]
        network = dataclasses.replace(network, batch_norm=False, levels=None)
        return Imported(network.graph, pytorch.load_weights(path, network))

    return Source(path.name, read, warnings=(assumed_for_vgg(path, config),))
