"""ANNs that need no training here: from `ann.checkpoint`, or from a run beside this one."""

import logging
from pathlib import Path

from ml_collections import ConfigDict

from snn_jax.errors import InputError
from snn_jax.experiment import folders, run
from snn_jax.graph.network import Network, Weights
from snn_jax.runtime import devices
from snn_jax.training.loop import Log

logger = logging.getLogger(__name__)


def find(
    config: ConfigDict, folder: Path, record: folders.Record, network: Network
) -> tuple[Weights, Log] | None:
    """The weights and training log of an ANN to take over, if there is one."""
    if config.ann.checkpoint:
        source = Path(config.ann.checkpoint).expanduser()
        if source.is_dir():
            _check_same_inputs(source, config, record)
            if found := _from_run(source, network):
                return found
            raise InputError(f"{source} has not finished training its ANN; finish that run first.")
        if not source.exists():
            raise InputError(
                f"ann.checkpoint {source} does not exist; give a run folder or PyTorch weights."
            )
        from snn_jax.interop.pytorch import load_weights

        return load_weights(source, network), Log(finished=True)
    others = devices.from_first_host(
        lambda: [str(other) for other in folders.runs_with_same_ann(folder, record)]
    )
    return next(filter(None, (_from_run(Path(other), network) for other in others)), None)


def _from_run(source: Path, network: Network) -> tuple[Weights, Log] | None:
    if saved := run.trained_ann(source):
        logger.info("Reusing the ANN of %s.", source)
        return run.check_weights(saved, "best", network, source), Log(**saved.notes)
    return None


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
    if theirs["config"].seed != config.seed:
        logger.warning("%s had another seed, so its ANN trained on images held out here.", source)
