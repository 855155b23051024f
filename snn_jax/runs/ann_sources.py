"""Where a run's ANN comes from: its own training, a model in memory, a file, or another run."""

import dataclasses
import logging
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict

from snn_jax.data import Dataset, Preprocessing
from snn_jax.errors import InputError
from snn_jax.graph.network import Network
from snn_jax.graph.running import Weights
from snn_jax.interop import pytorch
from snn_jax.interop.importing import sources
from snn_jax.interop.importing.functions import Imported, Source
from snn_jax.models import VGG
from snn_jax.runs import build, folders, identity, imports, run
from snn_jax.runtime import memory
from snn_jax.stages.training.loop import Log

logger = logging.getLogger(__name__)

FROM_MODULE = "module"  # as ann.init


class Found(NamedTuple):
    weights: Weights
    log: Log
    stage: str = "ann"  # where the run stores it; `init` is trained further


class AnnSource:
    """The run trains its ANN from random weights, unless a subclass brings trained ones.

    Those come with a network of their own (`open`), or are for the config's network (`read`).
    """

    def open(self, config: ConfigDict, module: Any) -> Source | None:
        return None

    def read(self, config: ConfigDict, network: Network, dataset: Dataset) -> Found | None:
        return None

    def warnings(self, config: ConfigDict, network: Network, dataset: Dataset) -> list[str]:
        """What every result of this ANN must carry."""
        return []

    def digest(self) -> str | None:
        """Of the weights that it holds now, if they are on the disk."""
        return None

    def check_unchanged(self, folder: Path, earlier: folders.Record) -> None:
        then = earlier.get("source")
        if then and self.digest() not in (then, None):
            raise folders.other_source(folder, "what ann.checkpoint or ann.init names")


def locate(config: ConfigDict, module: Any, earlier: folders.Record | None) -> AnnSource:
    """The source that the config names. An `earlier` start may have had a model in memory."""
    named = config.ann.init or config.ann.checkpoint
    if not named or config.ann.init == FROM_MODULE:
        if named or sources.is_trained(module) or "origin" in (earlier or {}):
            return InMemory()
        return AnnSource()
    if sources.is_trained(module):
        raise InputError(
            f"Both module= and {named} hold a trained network; unset ann.checkpoint and "
            f"ann.init, or set ann.init={FROM_MODULE} to train the module further."
        )
    path = folders.local_path(named)
    record = folders.shared_record(path)
    return OtherRun(path, record) if record else File(path)


class InMemory(AnnSource):
    def open(self, config: ConfigDict, module: Any) -> Source:
        if not sources.is_trained(module):
            raise InputError("This run starts from a trained model; give it as module=.")
        return sources.open_model(module)


@dataclasses.dataclass
class File(AnnSource):
    """A trained network's file or folder, or a state dict."""

    path: Path

    def open(self, config: ConfigDict, module: Any) -> Source | None:
        source = sources.open_path(self.path, (config.data.mean, config.data.std))
        if source is None and config.model.name == "pretrained":
            pytorch.refuse_state_dict(self.path)
        if source is None and config.ann.checkpoint:  # It is a state dict, for `read`.
            return None
        if module is not None:
            raise InputError(f"Both module= and {self.path} are networks; give only one of them.")
        return source or self._as_built_in(config)

    def read(self, config: ConfigDict, network: Network, dataset: Dataset) -> Found:
        imports.refuse_levels(self.path.name, config)
        weights = pytorch.load_weights(self.path, dataclasses.replace(network, batch_norm=False))
        if config.ann.channel_order == "bgr":  # These networks begin with a convolution.
            _, weights = sources.with_colours_reversed(network.graph, weights)
        return Found(weights, Log(finished=True))

    def warnings(self, config: ConfigDict, network: Network, dataset: Dataset) -> list[str]:
        return [self._assumed_for_vgg(config)] if isinstance(network.module, VGG) else []

    def digest(self) -> str | None:
        return imports.file_digest(self.path) if self.path.is_file() else None

    def check_unchanged(self, folder: Path, earlier: folders.Record) -> None:
        if "origin" not in earlier:
            super().check_unchanged(folder, earlier)
        elif self.path.exists():
            imports.check_unchanged(folder, earlier, imports.origin_now(self.path, earlier))

    def _as_built_in(self, config: ConfigDict) -> Source:
        """A VGG's state dict, in the network of `config.model` with as many outputs as it has."""

        def read(pixels: np.ndarray) -> Imported:
            names = tuple(map(str, range(pytorch.count_outputs(self.path))))
            network = build.network(config, Preprocessing(*pixels.shape[1:]), names, None)
            network = dataclasses.replace(network, batch_norm=False, levels=None)
            return Imported(network.graph, pytorch.load_weights(self.path, network))

        return Source(self.path.name, read, warnings=(self._assumed_for_vgg(config),))

    def _assumed_for_vgg(self, config: ConfigDict) -> str:
        return (
            f"{self.path.name} records neither its pools nor its pixel scaling, so 2×2 average "
            f"pools, data.mean={config.data.mean} and data.std={config.data.std} are assumed. A "
            "network that was trained otherwise, as with max pools, scores less here than it did "
            "there: export that one to ONNX, or give it as module=."
        )


@dataclasses.dataclass
class OtherRun(AnnSource):
    folder: Path
    record: folders.Record

    def open(self, config: ConfigDict, module: Any) -> Source | None:
        theirs = self.record["config"]
        for key in "values", "mean", "std":
            self._check_same(f"data.{key}", theirs.data[key], config.data[key])
        has_network = module is not None or config.model.name != "pretrained"
        if config.ann.checkpoint and has_network:
            return None
        if theirs.ann.levels and not config.ann.levels:
            raise InputError(f"The ANN of {self.folder} has QCFS activations; set ann.levels.")
        preprocessing = Preprocessing(**self.record["preprocessing"])
        shape, names = preprocessing.shape, tuple(self.record["class_names"])
        graph = folders.stored_graph(self.folder, self.record, None)
        network = build.network(theirs, preprocessing, names, graph)
        imported = Imported(network.graph, self.ann(network).weights)
        known = {"view": self.record.get("origin", {}).get("view", {}), "knows_scaling": True}
        return Source(self.folder.name, lambda _: imported, shape, names, takes_rgb=True, **known)

    def read(self, config: ConfigDict, network: Network, dataset: Dataset) -> Found:
        self._check_same("class_names", tuple(self.record["class_names"]), dataset.class_names)
        theirs = Preprocessing(**self.record["preprocessing"])
        self._check_same("preprocessing", theirs, dataset.preprocessing)
        return self.ann(network)

    def ann(self, network: Network) -> Found:
        if not (saved := run.trained_ann(self.folder)):
            raise InputError(
                f"{self.folder} holds no trained ANN; name a run that has finished that stage."
            )
        folders.check_same_network(self.folder, self.record, network)
        logger.info("Reusing the ANN of %s.", self.folder)
        weights = run.check_weights(saved, "best", network, self.folder)
        return Found(memory.set_aside(weights), Log(**saved.notes))

    def warnings(self, config: ConfigDict, network: Network, dataset: Dataset) -> list[str]:
        warnings = list(self.record.get("warnings", ()))
        if not identity.same_data(self.record, dataset, splits=1):
            warnings.append(
                f"The ANN of {self.folder.name} trained on other images than this run's training "
                "split, since the data, its size or the seed differs. If it saw some of this run's "
                "validation or test images, the accuracies are too high; to rule that out, train a "
                "new ANN."
            )
        return warnings

    def digest(self) -> str | None:
        saved = run.trained_ann(self.folder)
        return imports.digest_of(jax.tree.leaves(saved.arrays)) if saved else None

    def _check_same(self, name: str, there: Any, here: Any) -> None:
        if there != here:
            raise InputError(
                f"The ANN of {self.folder} takes other input: {name} is {there!s:.80} there and "
                f"{here!s:.80} here. Use the same data settings, or train a new ANN."
            )
