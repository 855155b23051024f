"""ANNs that need no training here: from `ann.checkpoint`, or from a run beside this one."""

import logging
from pathlib import Path
from typing import NamedTuple

from ml_collections import ConfigDict

from snn_jax.errors import InputError
from snn_jax.experiment import folders, run
from snn_jax.graph.network import Network
from snn_jax.graph.running import Weights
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
        _check_same_inputs(source, config, record)
        if found := _from_run(source, record, network):
            return found
        raise InputError(f"{source} holds no trained ANN; name a run that has finished that stage.")
    if not source.exists():
        raise InputError(
            f"ann.checkpoint {source} does not exist; give a run folder or PyTorch weights."
        )
    if network.levels:
        raise InputError(f"{source} was not trained on a staircase; leave ann.levels unset.")
    from snn_jax.interop.pytorch import load_weights

    assumed = (
        f"{source.name} records neither its pools nor its pixel scaling, so 2×2 average pools, "
        f"data.mean={config.data.mean} and data.std={config.data.std} are assumed. A network that "
        "was trained otherwise, as with max pools, scores less here than it did there."
    )
    warnings = [assumed] if isinstance(network.module, VGG) else []
    return Found(load_weights(source, network), Log(finished=True), warnings)


def record_of(config: ConfigDict) -> folders.Record | None:
    """The record of the run that `ann.checkpoint` names, if it names one."""
    source = config.ann.checkpoint
    return folders.shared_record(folders.local_path(source)) if source else None


def _from_run(source: Path, record: folders.Record, network: Network) -> Found | None:
    if not (saved := run.trained_ann(source)):
        return None
    theirs = folders.read_record(source)
    folders.check_same_network(source, theirs, network)
    logger.info("Reusing the ANN of %s.", source)
    warnings = list(theirs.get("warnings", ()))
    if not folders.same_images(theirs, record, splits=1):
        warnings.append(
            f"The ANN of {source.name} trained on other images than this run's training split, "
            "since the data, its size or the seed differs. If it saw some of this run's validation "
            "or test images, the accuracies are too high; to rule that out, unset ann.checkpoint."
        )
    return Found(run.check_weights(saved, "best", network, source), Log(**saved.notes), warnings)


def _check_same_inputs(source: Path, config: ConfigDict, record: folders.Record) -> None:
    theirs = folders.read_record(source)
    pairs = {key: (theirs[key], record[key]) for key in ("class_names", "preprocessing")}
    pairs |= {f"data.{k}": (theirs["config"].data[k], config.data[k]) for k in ("mean", "std")}
    for name, (there, here) in pairs.items():
        if there != here:
            raise InputError(
                f"The ANN of {source} takes other input: {name} is {there!s:.80} there and "
                f"{here!s:.80} here. Use the same data settings, or train a new ANN."
            )
