"""The conversion stage: find thresholds, scale them for a short T, and fit the logit scale."""

import logging
import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from snn_jax.data import Dataset
from snn_jax.graph.ann import trained_threshold
from snn_jax.graph.network import Network
from snn_jax.graph.running import Weights
from snn_jax.graph.snn import SNN
from snn_jax.methods import percentiles
from snn_jax.models.resnet import STEM_LAYERS
from snn_jax.runs.settings import conflicts, fields
from snn_jax.runs.settings.fields import DEFAULTS
from snn_jax.runtime import memory
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.simulation import checks
from snn_jax.simulation.cells import with_neuron_parameters
from snn_jax.simulation.options import Simulation
from snn_jax.stages import evaluation
from snn_jax.stages.conversion import balancing, graded, scales
from snn_jax.stages.labelled import Arrays, as_dataset
from snn_jax.stages.measures import fidelity

logger = logging.getLogger(__name__)


class Conversion(NamedTuple):
    """What `convert` returns.

    Attributes:
        snn: The converted network.
        scale: What its thresholds were multiplied by.
        unscaled: The network without that scale, for a long T.
    """

    snn: SNN
    scale: float
    unscaled: SNN  # for a long T


def convert(
    network: Network,
    weights: Weights,
    simulation: Simulation,
    dataset: Dataset | Arrays | ArrayLike,
    *,
    method: str | None = DEFAULTS["conversion.method"],
    scale: float | None = DEFAULTS["conversion.scale"],
    examples: int = DEFAULTS["conversion.examples"],
    percentile: float = DEFAULTS["conversion.percentile"],
    per_channel: bool = DEFAULTS["conversion.per_channel"],
    tolerance: float | None = DEFAULTS["conversion.tolerance"],
    leak: float = DEFAULTS["snn.leak"],
    seed: int = DEFAULTS["seed"],
    checkpoints: Checkpoints | None = None,
) -> Conversion:
    """Turn an ANN into an SNN: find thresholds, scale them, and fit the logit scale s.

    A neuron of threshold θ then stands for a ReLU of its mean current z:

        θ · spikes / T ≈ clip(z, 0, θ)

    For graded neurons θ is each channel's step δ, and its scale is the largest that keeps the
    outputs within `tolerance` of the ANN's.

    Args:
        network: The layers, and the input that they take.
        weights: The ANN's weights, as `train_ann` or `import_network` gives them.
        simulation: The SNN's time steps, encoding and neuron.
        dataset: Its training images set the thresholds, and its validation images the scales.
            Of arrays (x, y), or of x alone, a fifth is held out for that.
        method: `balance` (Algorithm 1), `balance_stem` (the paper's rule for ResNets: v = 1 after
            the stem), `percentile`, `least_error` (for this T, per channel), or `trained` (a
            staircase's own). None is `trained` for a network with `levels`, and otherwise
            `balance`.
        scale: Multiplies the thresholds. None searches for the best, but leaves trained ones as
            they are.
        examples: How many images of each split to use.
        percentile: Of the positive activations, for `percentile`.
        per_channel: One threshold per channel, for `percentile`.
        tolerance: For graded neurons, the relative error that the outputs may have on validation
            examples. None is 0.05 for data with labels, and 0.02 for any other.
        leak: The share λ of its membrane potential that every neuron keeps in a step.
        seed: Decides the input spikes, and a neuron's own parameters.
        checkpoints: For the command alone; it is not public.

    Returns:
        The SNN, with its scale.

    Examples:
        >>> conversion = snn_jax.convert(network, weights, simulation, dataset, method="percentile")
        >>> 0.1 <= conversion.scale <= 1
        True
    """
    fields.check("conversion", method=method, examples=examples, percentile=percentile)
    scale = fields.check("conversion", scale=scale, per_channel=per_channel)["scale"]
    fields.check("", seed=seed)
    conflicts.check_per_channel(per_channel, method)
    fields.check("conversion", tolerance=tolerance)
    network = checks.check_simulation(network, simulation)
    network.check_weights(weights)
    dataset = as_dataset(network, dataset, needs_labels=False)
    checks.check_range(network, simulation, dataset.train)
    checkpoints = checkpoints or Checkpoints()
    if network.graded:
        calibration = graded.calibrate(
            network,
            weights,
            simulation,
            dataset,
            examples=examples,
            scale=scale,
            tolerance=tolerance,
            seed=seed,
            checkpoints=checkpoints,
        )
        for warning in calibration.warnings:
            logger.warning("%s", warning)
        return Conversion(calibration.snn, calibration.scale, calibration.unscaled)
    conflicts.check_trained(method, network.levels)
    method = method or ("trained" if network.levels else "balance")
    if method == "trained":
        scale = scale or 1.0
        if simulation.initial_potential != 0.5:
            logger.warning("A staircase rounds as snn.initial_potential=0.5 does; set that too.")
    layers = len(network.layers)
    balanced_layers = min(layers, STEM_LAYERS) if method == "balance_stem" else layers

    def find_thresholds(x: np.ndarray) -> Sequence[Any]:
        if method == "trained":
            return [trained_threshold(weights, layer) for layer in range(layers)]
        if method == "percentile":
            return percentiles.percentile_thresholds(network, weights, x, percentile, per_channel)
        if method == "least_error":
            steps = simulation.timesteps - simulation.settling
            return percentiles.least_error_thresholds(network, weights, x, steps)
        v = balancing.balance_thresholds(
            network, weights, simulation, x, leak=leak, layers=balanced_layers, seed=seed
        )
        return list(np.cumprod(v))

    unscaled = SNN.from_paper_thresholds(weights, [1] * layers, leak)
    unscaled = with_neuron_parameters(network, unscaled, simulation, seed)
    fits: dict[str, dict[str, float]] = {}  # by threshold scale
    if saved := checkpoints.latest():
        unscaled = memory.set_aside(saved.get("unscaled", unscaled))
        fits = saved.notes["fits"]
    else:
        thresholds = find_thresholds(dataset.train.first(examples))
        unscaled = unscaled._replace(thresholds=tuple(map(jnp.float32, thresholds)))
        checkpoints.save({"unscaled": unscaled}, {"fits": fits})

    # The paper scales each v, and θ is their product. The other methods find θ itself.
    powers = [min(i + 1, balanced_layers) if "balance" in method else 1 for i in range(layers)]
    images = dataset.validation.first(examples)
    labels = dataset.validation.labels[:examples]

    def scaled(scale: float) -> SNN:
        thresholds = zip(unscaled.thresholds, powers, strict=True)
        return unscaled._replace(thresholds=tuple(v * np.float32(scale**n) for v, n in thresholds))

    def against_labels(scale: float, logits: np.ndarray) -> dict[str, float]:
        log_scale, loss = scales.fit_logit_scale(logits, labels)
        accuracy = 100 * np.mean(logits.argmax(1) == labels)
        logger.info("Threshold scale %s: validation %.1f%%, loss %.3f", scale, accuracy, loss)
        return {"log_scale": log_scale, "loss": loss}

    @cache
    def ann_outputs() -> np.ndarray:
        return evaluation.ann_logits(network, weights, images, simulation.precision)

    def against_ann(scale: float, logits: np.ndarray) -> dict[str, float]:
        loss = fidelity.relative_error(logits, ann_outputs())
        logger.info("Threshold scale %s: validation relative error %.3g", scale, loss)
        return {"log_scale": 0.0, "loss": loss}

    judge, chance = against_ann, 1.0
    if dataset.validation.has_labels:
        judge, chance = against_labels, math.log(network.classes)

    def fit(scale: float) -> dict[str, float]:
        if str(scale) not in fits:
            logits = evaluation.snn_logits(network, scaled(scale), simulation, images, seed)
            fits[str(scale)] = judge(scale, logits)
            checkpoints.save({"unscaled": unscaled}, {"fits": fits})
        return fits[str(scale)]

    if scale is None:
        scale = scales.search_scale(lambda scale: fit(scale)["loss"], chance)
    snn = scaled(scale)._replace(log_scale=jnp.float32(fit(scale)["log_scale"]))
    return Conversion(snn, scale, unscaled)
