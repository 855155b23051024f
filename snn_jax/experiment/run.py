"""What a run has stored, opened again: its finished SNN, or its ANN for another run."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from ml_collections import ConfigDict
from numpy.typing import ArrayLike

from snn_jax.data import Preprocessing
from snn_jax.data.preprocessing import conform_images
from snn_jax.errors import InputError
from snn_jax.experiment import build, folders
from snn_jax.graph.network import Network
from snn_jax.runtime.checkpoints import Checkpoint, Checkpoints, named_arrays
from snn_jax.simulation import evaluation
from snn_jax.simulation.running import SNN, Simulation


@dataclass(frozen=True, eq=False)
class Run:
    """A finished run. `snn` is the hybrid network, or without fine-tuning the converted one."""

    network: Network
    simulation: Simulation
    class_names: tuple[str, ...]
    preprocessing: Preprocessing
    snn: SNN = field(repr=False)
    config: ConfigDict = field(repr=False)
    results: dict[str, Any] = field(repr=False)

    def predict(self, images: ArrayLike) -> np.ndarray:
        """Logits [N, classes] for uint8 images [N, H, W, C], which are resized if need be.

        An image's input spikes depend only on its pixels and the run's seed.
        """
        images = conform_images(images, self.preprocessing)
        return evaluation.snn_logits(
            self.network, self.snn, self.simulation, images, self.config.seed
        )


def load(workdir: str | os.PathLike[str], module: nn.Module | None = None) -> Run:
    """Open a finished run. One that trained your own `module` needs that module again."""
    folder = Path(workdir).expanduser()
    record = folders.read_record(folder)
    if record["own_module"] and module is None:
        raise InputError(f"{folder} trained its own module; use snn_jax.load(workdir, module=...).")
    config, preprocessing = record["config"], Preprocessing(**record["preprocessing"])
    names = tuple(record["class_names"])
    network = build.network(config, preprocessing.shape, len(names), module)
    saved = Checkpoints(folder / "snn").latest()
    try:
        results = json.loads((folder / "results.json").read_text("utf-8-sig"))
    except (OSError, ValueError):
        saved = None
    if saved is None:
        raise InputError(f"{folder} holds no finished network; run its command again to finish it.")
    weights, zero = check_weights(saved, "snn.weights", network, folder), jnp.zeros(())
    zeros = (zero,) * len(network.layers)
    snn = saved.get("snn", SNN(weights, zeros, zeros, zero))
    return Run(network, build.simulation(config), names, preprocessing, snn, config, results)


def trained_ann(folder: Path) -> Checkpoint | None:
    """The last checkpoint of a run's ANN stage, if that has finished."""
    saved = Checkpoints(folder / "ann").latest()
    return saved if saved and saved.notes["finished"] else None


def check_weights(saved: Checkpoint, name: str, network: Network, folder: Path) -> Any:
    """The weights saved as `name`, which must be exactly those of `network`."""
    template = jax.eval_shape(network.init)
    wanted = {key: x.shape for key, x in named_arrays({name: template}).items()}
    found = {key: x.shape for key, x in saved.arrays.items() if key.startswith(f"{name}.")}
    for key in sorted(wanted | found):
        if wanted.get(key) != found.get(key):
            raise InputError(
                f"{folder} holds another network: {key.removeprefix(f'{name}.')} is "
                f"{found.get(key, 'missing')} there and {wanted.get(key, 'missing')} here. "
                "Use the model that it was trained with."
            )
    return saved.get(name, template)
