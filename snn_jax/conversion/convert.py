"""The conversion stage: find thresholds, scale them for a short T, and fit the logit scale."""

import logging
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from snn_jax.conversion import balancing, scales
from snn_jax.conversion.percentile import percentile_thresholds
from snn_jax.data import Dataset
from snn_jax.graph.network import Network, Weights
from snn_jax.models.resnet import STEM_LAYERS
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.simulation import evaluation
from snn_jax.simulation.running import SNN, Simulation

logger = logging.getLogger(__name__)

METHODS = ("balance", "balance_stem", "percentile")


class Conversion(NamedTuple):
    snn: SNN
    scale: float
    unscaled: SNN  # for a long T


def convert(
    network: Network,
    weights: Weights,
    simulation: Simulation,
    dataset: Dataset,
    *,
    method: str = "balance",
    scale: float | None = None,
    examples: int = 512,
    percentile: float = 99.9,
    per_channel: bool = False,
    leak: float = 1.0,
    seed: int = 0,
    checkpoints: Checkpoints | None = None,
) -> Conversion:
    """Turn an ANN into an SNN, from `examples` training images and as many validation images.

    `method` is `balance` (Algorithm 1), `balance_stem` (the paper's rule for ResNets: v = 1 after
    the stem) or `percentile`. `scale` multiplies what it finds; None searches for the best.
    """
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, not {method!r}")
    checkpoints = checkpoints or Checkpoints()
    count = len(network.layers)
    balanced = min(count, STEM_LAYERS) if method == "balance_stem" else count
    leaks = (jnp.float32(leak),) * count
    unscaled = SNN(weights, (jnp.ones(()),) * count, leaks, jnp.zeros(()))
    saved = checkpoints.latest()
    if saved:
        unscaled, fits = saved.get("unscaled", unscaled), saved.notes["fits"]
    else:
        images = dataset.train.read(np.arange(min(examples, len(dataset.train))))
        if method == "percentile":
            found = percentile_thresholds(network, weights, images, percentile, per_channel)
        else:
            v = balancing.balance_thresholds(
                network, weights, simulation, images, leak=leak, layers=balanced, seed=seed
            )
            found = list(np.cumprod(v))
        unscaled, fits = unscaled._replace(thresholds=tuple(map(jnp.float32, found))), {}
        checkpoints.save({"unscaled": unscaled}, {"fits": fits})

    # The paper scales each v, and θ is their product. A percentile is a θ itself.
    powers = [1 if "balance" not in method else min(i + 1, balanced) for i in range(count)]
    held_out = np.arange(min(examples, len(dataset.validation)))
    images, labels = dataset.validation.read(held_out), dataset.validation.labels[held_out]

    def scaled(scale: float) -> SNN:
        thresholds = zip(unscaled.thresholds, powers, strict=True)
        return unscaled._replace(thresholds=tuple(v * np.float32(scale**n) for v, n in thresholds))

    def fit(scale: float) -> dict[str, float]:
        if str(scale) not in fits:
            logits = evaluation.snn_logits(network, scaled(scale), simulation, images, seed)
            log_scale, loss = scales.fit_logit_scale(logits, labels)
            accuracy = 100 * np.mean(logits.argmax(1) == labels)
            logger.info("Threshold scale %s: validation %.1f%%, loss %.3f", scale, accuracy, loss)
            fits[str(scale)] = {"log_scale": log_scale, "loss": loss}
            checkpoints.save({"unscaled": unscaled}, {"fits": fits})
        return fits[str(scale)]

    if scale is None:
        scale = scales.search_scale(lambda scale: fit(scale)["loss"], math.log(network.classes))
    snn = scaled(scale)._replace(log_scale=jnp.float32(fit(scale)["log_scale"]))
    return Conversion(snn, scale, unscaled)
