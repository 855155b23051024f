"""Sigma-delta neurons on video: their thresholds, and what they cost beside the ANN.

Every figure comes from a stream, which keeps a few numbers for each frame and no frames.
"""

import logging
import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

from snn_jax.data import Preprocessing
from snn_jax.data.video import Clip
from snn_jax.energy import Prices, energy_pj, energy_with_memory
from snn_jax.graph.ann import run_ann
from snn_jax.graph.network import Network
from snn_jax.graph.running import Weights, run_every_node
from snn_jax.graph.snn import SNN, paper_thresholds
from snn_jax.runtime import progress
from snn_jax.runtime.compiling import compile_on_call
from snn_jax.simulation.checks import as_keys
from snn_jax.simulation.options import Simulation
from snn_jax.simulation.simulate import init_state
from snn_jax.simulation.trials import trial_of
from snn_jax.stages.conversion import graded
from snn_jax.stages.conversion.scales import Calibration
from snn_jax.stages.measures import costs, metrics, neurobench
from snn_jax.stages.measures.metrics import Metrics

logger = logging.getLogger(__name__)

EVERY = np.array([1, 2, 3, 4, 6, 8, 12, 16, 32, 64])  # the ANN's strides, in frame skipping
SHOWN_FRAMES = 3
FIRST_SCALE, SCALES = 0.5, (1e-3, 30.0)
AIM, CLOSE_ENOUGH = 0.98, 0.02  # as shares of the tolerance or the budget


class Shown(NamedTuple):
    """A frame for the report."""

    number: int  # among those that were watched
    pixels: np.ndarray  # [H, W, C]
    fired: list[np.ndarray]  # for each layer that is a map, the share of its channels, [h, w]


class Watched(NamedTuple):
    """Two entries of results.json, whose costs are for one frame."""

    ann: Metrics
    converted: Metrics
    shown: list[Shown]


def watch(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    clips: Sequence[Clip],
    preprocessing: Preprocessing,
    prices: Prices,
    title: str,
) -> Watched:
    """Run the SNN, the ANN and frame skipping side by side. Each clip begins at rest."""
    graph, count = network.graph, sum(len(clip.places) for clip in clips)
    fan_outs = neurobench.nonzero_fan_outs(graph, snn.weights)
    fixed = jax.device_put((snn, jax.tree.map(np.float32, fan_outs)))
    take_frame = _frame_step(network, simulation)
    rest = init_state(network, snn, simulation, batch_size=1)
    held = jnp.zeros((len(EVERY), *network.output_shape))
    spikes = [np.zeros(layer.shape, np.float32) for layer in network.layers]
    nonzero = {place: jnp.zeros(graph.nodes[place].shape) for place in _read_by(network).values()}
    operations, errors = np.zeros(count), np.zeros((count, len(graph.output_shapes)))
    skipping_errors, norms = np.zeros((len(EVERY), 1)), np.zeros(1)
    to_show = np.linspace(0, count - 1, SHOWN_FRAMES + 1).astype(int)[1:]
    shown, t = [], 0
    with progress.bar(title, count, "frame") as bar:
        for clip in clips:
            state = rest
            for frame in clip.frames(preprocessing):
                state, held, nonzero, seen = take_frame(*fixed, state, held, nonzero, frame)
                operations[t], errors[t] = seen["operations"], seen["errors"]
                skipping_errors = skipping_errors + np.asarray(seen["skipping_errors"])
                norms = norms + np.asarray(seen["norms"])
                if t in to_show:
                    shown.append(Shown(t, frame[0], jax.device_get(seen["fired"])))
                t += 1
                bar.update()
            for total, layer in zip(spikes, state.layers, strict=True):
                total += np.asarray(layer.spike_count)[0] / count

    def relative(squared_errors: np.ndarray) -> Any:
        """From [..., outputs], each summed over all frames, the worst output's error."""
        return np.sqrt(squared_errors / np.where(norms > 0, norms, 1)).max(-1).tolist()

    zeros = costs.Zeros(fan_outs, {place: np.asarray(x) / count for place, x in nonzero.items()})
    ann = _entry(network, costs.ann_traffic(network), zeros, prices, starts=1.0)
    ann["neurobench_energy_pj"] = energy_pj(0, sum(n for _, n in neurobench.products(graph, zeros)))
    traffic = costs.snn_traffic(network, simulation, np.zeros(0), spikes)
    starts = len(clips) / count
    converted = _entry(network, traffic, zeros, prices, starts, timesteps=1, neuron="sigma_delta")
    by_frame = ({**converted, "effective_synaptic_operations": n} for n in operations)
    shares_run = np.sum([np.ceil(len(clip.places) / EVERY) for clip in clips], 0) / count
    rows = zip(EVERY.tolist(), shares_run.tolist(), relative(skipping_errors), strict=True)
    ann_pj = ann["energy_with_memory_pj"]
    converted |= {
        "neurobench_energy_pj": energy_pj(0, converted["effective_synaptic_operations"]),
        "spikes_per_neuron": [float(layer.mean()) for layer in spikes],
        "thresholds": paper_thresholds(snn.thresholds).tolist(),
        "relative_error": relative(errors.sum(0)),
        "relative_error_by_frame": relative(count * errors),
        "energy_with_memory_pj_by_frame": [energy_with_memory(x, prices) for x in by_frame],
        "frame_skipping": [
            {"every": n, "energy_with_memory_pj": share * ann_pj, "relative_error": error}
            for n, share, error in rows
        ],
    }
    return Watched(ann, converted, shown)


def calibrate(
    network: Network,
    weights: Weights,
    simulation: Simulation,
    clips: Sequence[Clip],
    preprocessing: Preprocessing,
    prices: Prices,
    options: Any,
    seed: int,
) -> Calibration:
    """Frames from all over the `clips` set δ, and the clips as streams its scale.

    `options` are `ConversionOptions`. An energy budget takes the place of the tolerance.
    """
    stride = math.ceil(sum(len(clip.places) for clip in clips) / options.examples)
    ends = np.cumsum([0, *(len(clip.places) for clip in clips)])
    parts = (clip.part(-end % stride, None, stride) for clip, end in zip(clips, ends, strict=False))
    x = np.concatenate([frame for part in parts for frame in part.frames(preprocessing)])
    steps, baselines = graded.steps_and_baselines(network, weights, x, seed)
    tries: dict[float, dict[str, float]] = {}

    def tried(scale: float) -> dict[str, float]:
        if scale not in tries:
            snn, title = graded.snn_of(weights, steps, baselines, scale), f"Trying scale {scale}"
            ann, own, _ = watch(network, snn, simulation, clips, preprocessing, prices, title)
            share = own["energy_with_memory_pj"] / ann["energy_with_memory_pj"]
            error = own["relative_error"]
            logger.info(
                "Scale %s: error %.2f%%, energy %.3f of the ANN's", scale, 100 * error, share
            )
            tries[scale] = {"scale": scale, "energy_ratio": share, "relative_error": error}
        return tries[scale]

    field, key, factor = "tolerance", "relative_error", 0.5
    limit = options.tolerance or graded.TOLERANCE_WITHOUT
    if options.energy_budget:
        field, key, factor, limit = "energy_budget", "energy_ratio", 2.0, options.energy_budget
    scale = options.scale or search_scale(lambda scale: tried(scale)[key] / limit, factor)
    warnings = []
    if not options.scale and not tried(scale)[key] <= limit:
        warnings.append(
            f"No scale keeps conversion.{field}={limit:g} on the first part of the video; the "
            f"nearest gives {tried(scale)[key]:.3g}. Ask for more than that."
        )
    figures = {field: limit, "validation_error": tried(scale)["relative_error"]}
    figures["search"] = [tries[scale] for scale in sorted(tries)]
    snn, unscaled = (graded.snn_of(weights, steps, baselines, x) for x in (scale, 1.0))
    return Calibration(snn, scale, unscaled, figures, warnings)


def search_scale(share_at: Callable[[float], float], factor: float) -> float:
    """A scale that uses nearly all of a limit and no more, or else the one that comes nearest.

    `share_at(scale)` is the share of the limit that is used, and a scale times `factor` uses less.

    >>> 0.47 <= search_scale(lambda scale: 2 * scale, factor=0.5) <= 0.5
    True
    """
    shares: dict[float, float] = {}

    def excess(log_scale: float) -> float:
        scale = float(f"{math.exp(log_scale):.3g}")
        shares[scale] = share = share_at(scale)
        return 0.0 if abs(share - AIM) <= CLOSE_ENOUGH else share - AIM

    last = here = math.log(FIRST_SCALE)
    side = np.sign(excess(here))
    while side != 0 and np.sign(excess(here)) == side and SCALES[0] < math.exp(here) < SCALES[1]:
        last, here = here, here + side * math.log(factor)
    if excess(last) * excess(here) < 0:
        optimize.brentq(excess, last, here, xtol=0.01)
    within = [scale for scale, share in shares.items() if share <= 1]
    if not within:
        return min(shares, key=shares.__getitem__)
    return max(within) if factor < 1 else min(within)


def _entry(
    network: Network,
    traffic: costs.Traffic,
    zeros: costs.Zeros,
    prices: Prices,
    starts: float,
    **known: Any,
) -> Metrics:
    """`starts` is the share of frames at which the layers' sums begin anew, from their biases."""
    dense, effective = costs.count(traffic), costs.count(traffic, zeros)
    for layer in *dense, *effective:
        layer["bias_additions"] *= starts
    entry = {"accuracy": None, **known, **metrics.of_counts(network, dense, effective)}
    entry["energy_delay_pj_steps"] = entry["energy_pj"]
    return entry | {"energy_with_memory_pj": energy_with_memory(entry, prices)}


def _read_by(network: Network) -> dict[int, int]:
    """For each layer with weights, the place of its input."""
    return {layer: network.graph.nodes[layer].inputs[0] for layer in network.graph.weighted_layers}


@lru_cache(maxsize=2)
def _frame_step(network: Network, simulation: Simulation) -> Callable:
    graph, read_by = network.graph, _read_by(network)

    def squares(readouts: Array) -> Array:
        """[n, ...] to [n, outputs]."""
        outputs = graph.each_output(readouts)
        return jnp.stack([jnp.square(y).reshape(len(y), -1).sum(1) for y in outputs], axis=1)

    def take_frame(snn: SNN, fan_outs: Any, state: Any, held: Array, nonzero: Any, x: Array) -> Any:
        ann = run_ann(graph, snn.weights, network.scale(x), simulation.precision)
        wanted = ann.logits.astype(jnp.float32)
        runs_now = jnp.expand_dims(state.time % EVERY == 0, range(1, held.ndim))
        held = jnp.where(runs_now, wanted, held)
        nonzero = {place: n + (ann.values[place][0] != 0) for place, n in nonzero.items()}

        trial = trial_of(network, snn, simulation, x, as_keys(None, 1))
        state, block = trial.advance(trial, state, 1)
        spikes = [layer[0] for layer in block.spikes]
        # Only pads and reshapes lie between spikes and synapses. The compiler drops the rest.
        arriving = run_every_node(graph, snn.weights, network.scale(x), lambda i, _: spikes[i])
        reached = (jnp.where(arriving[read_by[i]] != 0, n, 0).sum() for i, n in fan_outs.items())
        seen = {
            "operations": sum(reached),
            "errors": squares(trial.logit_scale * state.readout - wanted)[0],
            "skipping_errors": squares(held - wanted),
            "norms": squares(wanted)[0],
            "fired": [(layer[0] != 0).mean(-1) for layer in spikes if layer.ndim == 4],
        }
        return state, held, nonzero, seen

    return compile_on_call(jax.jit(take_frame))
