"""What all stages of one run share."""

import dataclasses
import logging
from pathlib import Path

from ml_collections import ConfigDict

from snn_jax.data import Dataset
from snn_jax.graph.network import Network
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.simulation.options import Simulation

logger = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Experiment:
    config: ConfigDict
    folder: Path
    dataset: Dataset
    network: Network
    simulation: Simulation
    method: str  # of conversion
    from_scratch: bool  # The ANN keeps its random weights, so there is nothing to learn from it.
    warnings: list[str] = dataclasses.field(default_factory=list)

    def checkpoints(self, stage: str) -> Checkpoints:
        return Checkpoints(self.folder / stage, self.config.save_seconds)

    def warn(self, warnings: list[str]) -> None:
        for warning in warnings:
            logger.warning("%s", warning)
        self.warnings.extend(warnings)
