"""The conversion stage: find thresholds, scale them for a short T, and fit the logit scale."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from snn_jax.data import Dataset
from snn_jax.data.video import Clip
from snn_jax.energy import Prices
from snn_jax.errors import InputError
from snn_jax.graph.ann import trained_threshold
from snn_jax.graph.network import Network
from snn_jax.graph.running import Weights
from snn_jax.graph.snn import SNN
from snn_jax.kinds import (
    COUNT,
    FLAG,
    POSITIVE,
    SEED,
    SHARE,
    Options,
    choice,
    number,
    setting,
    with_keywords_of,
)
from snn_jax.methods import percentiles
from snn_jax.models.resnet import STEM_LAYERS
from snn_jax.runtime import memory
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.simulation import checks
from snn_jax.simulation.cells import with_neuron_parameters
from snn_jax.simulation.options import Simulation
from snn_jax.stages import evaluation, video
from snn_jax.stages.conversion import balancing, graded, scales
from snn_jax.stages.labelled import Arrays, as_dataset, check_by_example
from snn_jax.stages.measures import fidelity

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class ConversionOptions(Options):
    section = "conversion"

    method: str | None = setting(
        None,
        choice(("balance", "balance_stem", "percentile", "least_error", "trained", "scratch")),
        "`balance` is Algorithm 1, and the default. `balance_stem` stops after three layers "
        "(default for a `resnet`). `percentile` and [`least_error`](importing.md#signed-neurons) "
        "(default for imports) read the ANN's activations. `trained` keeps QCFS's own "
        "(default under `ann.levels`). [`scratch`](signals.md#the-network) needs no ANN",
    )
    scale: float | None = setting(
        None,
        POSITIVE,
        "multiplies the thresholds; unset is searched on validation examples, or 1 for `trained`",
    )
    examples: int = setting(
        512,
        COUNT,
        "how many set the thresholds, and how many the scales",
    )
    percentile: float = setting(
        99.9,
        number("above 0 and at most 100", lambda x: 0 < x <= 100),
        "of the positive activations",
    )
    per_channel: bool = setting(False, FLAG, "one threshold per channel, for `percentile`")
    tolerance: float | None = setting(
        None,
        POSITIVE,
        "the outputs' relative error that [graded neurons](graded.md#the-tolerance) may have; "
        "unset is 0.05 with labels, else 0.02",
    )
    energy_budget: float | None = setting(
        None,
        POSITIVE,
        "on [video](video.md), the share of the ANN's energy to spend, in place of the tolerance",
    )
    leak: float = setting(
        1.0,
        SHARE,
        "λ, the share of its potential that a neuron keeps each step",
        section="snn",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.per_channel and self.method != "percentile":
            raise InputError(
                "conversion.per_channel needs conversion.method=percentile; set that too."
            )

    def check_levels(self, levels: int | None) -> None:
        if self.method == "trained" and not levels:
            raise InputError("conversion.method=trained needs an ANN with QCFS; set ann.levels.")


class Conversion(NamedTuple):
    """What `convert` returns.

    Attributes:
        snn: The converted network.
        scale: What its thresholds were multiplied by.
        unscaled: The network without that scale, for a long T.
    """

    snn: SNN
    scale: float
    unscaled: SNN


@with_keywords_of(ConversionOptions)
def convert(
    network: Network,
    weights: Weights,
    simulation: Simulation,
    dataset: Dataset | Arrays | ArrayLike,
    *,
    seed: int = 0,
    **settings: Any,
) -> Conversion:
    """Turn an ANN into an SNN: find thresholds, scale them, and fit the logit scale s.

    A neuron of threshold θ then stands for a ReLU of its mean current z:

        θ · spikes / T ≈ clip(z, 0, θ)

    For graded neurons θ is each channel's step δ, and its scale is the largest that keeps the
    outputs within `tolerance` of the ANN's. An unset `method` is `trained` for a network with
    `levels`, and otherwise `balance`.

    Args:
        network: The layers, and the input that they take.
        weights: The ANN's weights, as `train_ann` or `import_network` gives them.
        simulation: The SNN's time steps, encoding and neuron.
        dataset: Its training images set the thresholds, and its validation images the scales.
            Of arrays (x, y), or of x alone, a fifth is held out for that. For `sigma_delta`
            neurons it is the frames of a video, in their order.
        seed: Decides the input spikes, and a neuron's own parameters.
        **settings: The fields of `ConversionOptions`.

    Returns:
        The SNN, with its scale.

    Examples:
        >>> conversion = snn_jax.convert(network, weights, simulation, dataset, method="percentile")
        >>> 0.1 <= conversion.scale <= 1
        True
    """
    options = ConversionOptions(**settings)
    SEED.check("seed", seed)
    check_qcfs_start(checks.check_simulation(network, simulation), simulation, options.method)
    found = calibrate(network, weights, simulation, dataset, options, seed, Checkpoints())
    for warning in found.warnings:
        logger.warning("%s", warning)
    return Conversion(found.snn, found.scale, found.unscaled)


def check_qcfs_start(network: Network, simulation: Simulation, method: str | None) -> None:
    """From a potential of 0, neurons round down where the ANN rounded to the nearest level."""
    keeps_thresholds = network.levels and method in (None, "trained")
    if keeps_thresholds and not simulation.is_differential and simulation.initial_potential == 0:
        raise InputError(
            "QCFS rounds as neurons do that begin at half their threshold; set "
            "snn.initial_potential=0.5 beside ann.levels."
        )


def calibrate(
    network: Network,
    weights: Weights,
    simulation: Simulation,
    dataset: Dataset | Arrays | ArrayLike,
    options: ConversionOptions,
    seed: int,
    checkpoints: Checkpoints,
) -> scales.Calibration:
    """`convert`, which resumes from `checkpoints` and tells all that it found."""
    scale, examples, leak = options.scale, options.examples, options.leak
    network = checks.check_simulation(network, simulation)
    network.check_weights(weights)
    if simulation.is_sigma_delta:
        frames = np.asarray(network.as_examples(dataset))
        clips, how = [Clip("x", lambda: frames, range(len(frames)))], network.preprocessing
        return video.calibrate(network, weights, simulation, clips, how, Prices(), options, seed)
    dataset = as_dataset(network, dataset, needs_labels=False)
    checks.check_range(network, simulation, dataset.train)
    if network.graded:
        search = examples, scale, options.tolerance
        return graded.calibrate(network, weights, simulation, dataset, *search, seed, checkpoints)
    options.check_levels(network.levels)
    method = options.method or ("trained" if network.levels else "balance")
    if method == "trained":
        scale = scale or 1.0
    layers = len(network.layers)
    if method == "scratch":  # Every v is the scale, and the readout weighs a spike as 1.
        start = SNN.from_paper_thresholds(weights, [scale or 1.0] * layers, leak)
        start = with_neuron_parameters(network, start, simulation, seed)
        start = start._replace(log_scale=-jnp.log(start.thresholds[-1]))
        return scales.Calibration(start, scale or 1.0, start, figures={}, warnings=[])
    check_by_example(dataset.train)
    balanced_layers = min(layers, STEM_LAYERS) if method == "balance_stem" else layers

    def find_thresholds(x: np.ndarray) -> Sequence[Any]:
        if method == "trained":
            return [trained_threshold(weights, layer) for layer in range(layers)]
        if method == "percentile":
            return percentiles.percentile_thresholds(
                network, weights, x, options.percentile, options.per_channel
            )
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
    return scales.Calibration(snn, scale, unscaled, figures={}, warnings=[])
