"""Conversion to graded neurons: each channel's step δ, and one scale on all of them.

Halving a step costs about one more bit for each activation, and quarters its squared error. So the
fewest synaptic operations for a given error come from

    δ = 0.2 · scale · rms · clip(f / centre, 0.1, 3)            f = √(load / harm)

`rms` is that of the channel's activations, `load` the synaptic operations that they cause, and
`harm` = rms² · Σ ‖∂outputs/∂a‖² how much their errors move the outputs. `centre` is the geometric
mean of f over the network, weighted by load. Activations of exactly 0 send nothing, and count in
none of these.
"""

import logging
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snn_jax.data import Dataset
from snn_jax.graph.capacity import examples_at_once
from snn_jax.graph.network import Examples, Keys, Network
from snn_jax.graph.running import Weights, as_apply
from snn_jax.graph.snn import NEURON_PARAMETERS, SNN
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.runtime.probes import Measured, Probe, by_layer
from snn_jax.simulation.options import Simulation
from snn_jax.stages import evaluation
from snn_jax.stages.conversion.scales import Calibration
from snn_jax.stages.measures import fidelity
from snn_jax.stages.measures.costs import mean_fan_outs

logger = logging.getLogger(__name__)

STEP = 0.2  # of the rms
WIDEST_RANGE, WIDEST_RANGE_ON_VIDEO = (0.1, 3.0), (0.03, 3.0)  # of f / centre
MEDIAN_VALUES = 512  # of each channel, from which its median is taken
FEW_ZEROS = 0.1  # A channel with a larger share of zeros keeps 0 as its baseline.
LARGEST_SCALE = 4.0
MOST_TRIES = 6
STRIDE = 0.7  # A scale this much smaller must lower the error, or T is the limit.
AIM, CLOSE_ENOUGH = 0.97, 0.9  # as shares of the tolerance
# A classifier needs only the order of its logits, and other outputs need their values.
TOLERANCE_WITH_LABELS, TOLERANCE_WITHOUT = 0.05, 0.02


class Channels(NamedTuple):
    """One layer's statistics. Each is [channels]."""

    baseline: np.ndarray
    rms: np.ndarray  # about the baseline
    active: np.ndarray  # how many activations of an example are not at the baseline
    sensitivity: np.ndarray  # Σ ‖∂outputs/∂a‖² over those


def calibrate(
    network: Network,
    weights: Weights,
    simulation: Simulation,
    dataset: Dataset,
    examples: int,
    scale: float | None,
    tolerance: float | None,
    seed: int,
    checkpoints: Checkpoints,
) -> Calibration:
    """Training examples set the steps, and validation examples their scale. No label is read."""
    has_labels = dataset.validation.has_labels
    tolerance = tolerance or (TOLERANCE_WITH_LABELS if has_labels else TOLERANCE_WITHOUT)

    def what_counts(outputs: np.ndarray) -> np.ndarray:
        """What all of an example's logits have in common changes no class."""
        return outputs - outputs.mean(1, keepdims=True) if has_labels else outputs

    validation = _validation_examples(dataset, examples)
    ann = what_counts(evaluation.ann_logits(network, weights, validation, simulation.precision))
    errors: dict[str, float] = {}  # by scale
    if saved := checkpoints.latest():
        like = [np.zeros(layer.shape[-1:], np.float32) for layer in network.layers]
        steps, baselines = saved.get("steps", like), saved.get("baselines", like)
        errors = saved.notes["errors"]
    else:
        x = dataset.train.first(examples)
        steps, baselines = steps_and_baselines(network, weights, x, seed)
    scaled = partial(snn_of, weights, steps, baselines)

    def error_at(scale: float) -> float:
        if str(scale) not in errors:
            found = evaluation.snn_logits(network, scaled(scale), simulation, validation, seed)
            errors[str(scale)] = error = fidelity.worst_error(network, what_counts(found), ann)
            checkpoints.save({"steps": steps, "baselines": baselines}, {"errors": errors})
            logger.info("Step scale %s: validation error %.2f%%", scale, 100 * error)
        return errors[str(scale)]

    warnings = []
    if scale is None:
        scale = search_scale(error_at, tolerance)
        if not error_at(scale) <= tolerance:
            error = error_at(scale)
            warnings.append(
                f"At T={simulation.timesteps} the relative error on validation "
                f"examples stays at {error:.3g}, above conversion.tolerance={tolerance:g}"
                ". Raise snn.timesteps, so that finer steps have the time to be sent."
            )
    figures = {"tolerance": tolerance, "validation_error": error_at(scale)}
    return Calibration(scaled(scale), scale, scaled(1.0), figures, warnings)


def steps_and_baselines(
    network: Network, weights: Weights, x: np.ndarray, seed: int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Of each layer's channels, from raw examples x. The steps are those of a scale of 1."""
    layers = measure_channels(network, weights, x, seed)
    widest = WIDEST_RANGE_ON_VIDEO if network.graded_input else WIDEST_RANGE
    steps = step_sizes(layers, mean_fan_outs(network.graph), widest)
    return steps, [layer.baseline.astype(np.float32) for layer in layers]


def snn_of(
    weights: Weights, steps: list[np.ndarray], baselines: list[np.ndarray], scale: float
) -> SNN:
    own = {str(layer): {"baseline": baseline} for layer, baseline in enumerate(baselines)}
    snn = SNN.from_paper_thresholds({**weights, NEURON_PARAMETERS: own}, [1] * len(steps))
    return snn._replace(thresholds=tuple(jnp.asarray(np.float32(scale) * x) for x in steps))


def measure_channels(
    network: Network, weights: Weights, x: np.ndarray, seed: int
) -> list[Channels]:
    """One pass forward and one back through the ANN, on raw examples [N, H, W, C]."""
    places_per_example = -(-MEDIAN_VALUES // len(x))

    def measure(weights: Weights, x: Examples, keys: Keys, given: None) -> Measured:
        def forward(nudges: list[Array]) -> tuple[Array, list[Array]]:
            activations = []

            def activate(a: Array) -> Array:
                activations.append(a)
                return a + nudges[len(activations) - 1]

            apply = as_apply(network.graph, "float32")
            return apply(weights, network.scale(x), activate), activations

        nudges = [jnp.zeros((len(x), *layer.shape)) for layer in network.layers]
        outputs, backward, activations = jax.vjp(forward, nudges, has_aux=True)
        # The gradient of a random ±1 projection has the mean square ‖∂outputs/∂a‖².
        signs = partial(jax.random.rademacher, shape=network.output_shape, dtype=outputs.dtype)
        (gradients,) = backward(jax.vmap(signs)(keys))
        samples, sums = [], []
        for a, gradient in zip(activations, gradients, strict=True):
            a, gradient = (y.reshape(len(x), -1, y.shape[-1]) for y in (a, gradient))
            draw = partial(jax.random.choice, shape=(min(places_per_example, a.shape[1]),))
            samples.append(jax.vmap(draw)(keys, a))
            terms = a, a**2, a != 0, gradient**2, gradient**2 * (a != 0)
            sums.append([term.mean(1) for term in terms])
        return Measured(each=samples, mean=sums)

    probe = Probe(measure, min(len(x), examples_at_once(network, steps=4, with_gradient=True)))
    samples, sums = by_layer(probe, weights, x, seed=seed)
    places = [math.prod(layer.shape[:-1]) for layer in network.layers]
    return list(map(_channels, samples, sums, places))


def step_sizes(
    layers: list[Channels], fan_outs: list[float], widest: tuple[float, float] = WIDEST_RANGE
) -> list[np.ndarray]:
    """δ of each layer's channels, at a scale of 1."""
    loads = [layer.active * fan_out for layer, fan_out in zip(layers, fan_outs, strict=True)]
    log_f = []
    for layer, load in zip(layers, loads, strict=True):
        harm = layer.rms**2 * layer.sensitivity
        with np.errstate(divide="ignore", invalid="ignore"):
            log_f.append(np.log(load / harm) / 2)
    everywhere, weights = np.concatenate(log_f), np.concatenate(loads)
    known = np.isfinite(everywhere)
    centre = np.average(everywhere[known], weights=weights[known]) if known.any() else 0.0
    steps = []
    for layer, own in zip(layers, log_f, strict=True):
        factor = np.exp(np.where(np.isfinite(own), own - centre, 0.0))
        steps.append((STEP * layer.rms * factor.clip(*widest)).astype(np.float32))
    return steps


def search_scale(error_at: Callable[[float], float], tolerance: float) -> float:
    """About the largest scale whose error is within `tolerance`, or else the one of least error.

    The error is in proportion to the scale, until T steps are too few to send anything finer.

    >>> search_scale(lambda scale: 0.1 * scale, tolerance=0.03)
    0.291
    """
    errors: dict[float, float] = {}
    scale = 1.0
    while scale not in errors and len(errors) < MOST_TRIES:
        errors[scale] = error = error_at(scale)
        if CLOSE_ENOUGH * tolerance <= error <= tolerance or not np.isfinite(error):
            break
        factor = max(AIM * tolerance / max(error, 1e-12), 0.1)
        if min(errors.values()) > tolerance:
            coarser = [errors[other] for other in errors if scale <= STRIDE * other]
            if coarser and error > 0.9 * min(coarser):
                break
            if len(errors) > 2:  # Near that floor, short moves would never arrive.
                factor = min(factor, 0.95 * STRIDE)
        scale = float(f"{min(factor * scale, LARGEST_SCALE):.3g}")
    within = [scale for scale, error in errors.items() if error <= tolerance]
    return max(within) if within else min(errors, key=errors.__getitem__)


def _validation_examples(dataset: Dataset, count: int) -> np.ndarray:
    """Where they are too few, the last training examples fill up. No label is needed of them."""
    x = dataset.validation.first(count)
    spare = np.arange(len(dataset.train))[::-1][: count - len(x)]
    return np.concatenate([x, dataset.train.read(spare)]) if len(spare) else x


def _channels(samples: np.ndarray, means: list[Any], places: int) -> Channels:
    """From some activations, and the means of a, a², [a ≠ 0], g² and g²·[a ≠ 0] by channel."""
    mean, mean_square, nonzero, sensitivity, nonzero_sensitivity = means
    is_dense = nonzero > 1 - FEW_ZEROS
    baseline = np.where(is_dense, np.median(samples.reshape(-1, len(mean)), axis=0), 0.0)
    active = np.where(is_dense, 1.0, nonzero)
    variance = np.maximum(mean_square - 2 * baseline * mean + baseline**2, 0)
    rms = np.sqrt(variance / np.maximum(active, 1e-12))
    # A channel that never moved here may do so on other examples.
    moves = rms > 1e-3 * np.abs(baseline)
    rms = np.where(moves, rms, np.median(rms[moves]) if moves.any() else 1.0)
    sensitivity = np.where(is_dense, sensitivity, nonzero_sensitivity)
    return Channels(baseline, rms, places * active * moves, places * sensitivity)
