"""ANNs that need no training here: from `ann.checkpoint`, or from a run beside this one."""

import dataclasses
import logging
from pathlib import Path
from typing import NamedTuple

from ml_collections import ConfigDict

from snn_jax.errors import InputError
from snn_jax.experiment import folders, run
from snn_jax.graph.network import Network
from snn_jax.graph.running import Weights
from snn_jax.interop.pytorch import load_weights
from snn_jax.models import VGG
from snn_jax.runtime import devices
from snn_jax.training.loop import Log

logger = logging.getLogger(__name__)


class Found(NamedTuple):
    weights: Weights
    log: Log
    warnings: list[str]  # which every result of this ANN must carry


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
    refuse_levels(source.name, config)
    warnings = [assumed_for_vgg(source, config)] if isinstance(network.module, VGG) else []
    weights = load_weights(source, dataclasses.replace(network, batch_norm=False))
    return Found(weights, Log(finished=True), warnings)


def refuse_levels(name: str, config: ConfigDict) -> None:
    if config.ann.levels and not config.ann.init:
        raise InputError(
            f"{name} was not trained on a staircase; leave ann.levels unset, "
            "or give it as ann.init to train it on one."
        )


def assumed_for_vgg(source: Path, config: ConfigDict) -> str:
    return (
        f"{source.name} records neither its pools nor its pixel scaling, so 2×2 average pools, "
        f"data.mean={config.data.mean} and data.std={config.data.std} are assumed. A network that "
        "was trained otherwise, as with max pools, scores less here than it did there: export that "
        "one to ONNX, or give it as module=."
    )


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
    return {f"data.{key}": (there.data[key], here.data[key]) for key in ("mean", "std")}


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
