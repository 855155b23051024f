"""Threshold balancing (Algorithm 1), and weight normalisation as its equivalent.

Simulating all earlier layers again for each layer would cost a pass a layer. Here each layer's
spikes are kept as bits for as long as a later layer reads them, so the whole costs two passes.
"""

import logging
import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import partial_eval

from snn_jax.graph.network import Images, Network, Weights
from snn_jax.runtime import progress
from snn_jax.simulation import running, unroll
from snn_jax.simulation.evaluation import image_keys
from snn_jax.simulation.running import SNN, Simulation
from snn_jax.spiking import bits, neurons

logger = logging.getLogger(__name__)

MAX_RECORDED_BYTES = 4 * 2**30
Recordings = dict[int, Array]  # by layer: words of spikes, [blocks, batch, ...]


def balance_thresholds(
    network: Network,
    weights: Weights,
    simulation: Simulation,
    images: np.ndarray,
    *,
    leak: float = 1.0,
    layers: int | None = None,
    seed: int = 0,
) -> np.ndarray:
    """The paper's v for each layer: its largest current over `images` and all steps.

    The earlier layers already spike at their thresholds. Only the first `layers` are balanced,
    if that is given, and the others get v = 1.
    """
    sources = _sources(network, weights)[:layers]
    images = images[: _images_that_fit(network, simulation.timesteps, sources, len(images))]
    size = min(len(images), running.images_at_once(network, simulation.timesteps))
    # Repeating an image to fill the last batch changes no maximum.
    batches = np.resize(images, (-(-len(images) // size), size, *images.shape[1:]))
    keys = [jax.random.wrap_key_data(jnp.asarray(image_keys(batch, seed))) for batch in batches]
    weights = jax.device_put(weights)
    recordings: list[Recordings] = [{} for _ in batches]
    thresholds: list[Array] = []
    with progress.bar("Balancing thresholds", len(sources), "layer") as bar:
        for layer in range(len(sources)):
            still_read = set().union(*sources[layer:])
            largest = 0.0
            advance = jax.jit(partial(_largest_current, network, simulation, leak))
            for i, batch in enumerate(batches):
                peak, new = advance(weights, thresholds, recordings[i], batch, keys[i])
                largest = max(largest, float(peak))
                kept = {j: words for j, words in (recordings[i] | new).items() if j in still_read}
                recordings[i] = jax.device_get(kept)
            if largest == 0:
                name = network.layers[layer].name
                logger.warning("Layer %s gets no positive current; its threshold is 1.", name)
                largest = float(thresholds[-1]) if thresholds else 1.0
            thresholds.append(jnp.float32(largest))
            bar.update()
    v = paper_thresholds(thresholds)
    return np.concatenate([v, np.ones(len(network.layers) - len(v))])


def paper_thresholds(thresholds: Sequence[Array]) -> np.ndarray:
    """v[l] = θ[l] / θ[l−1], for spikes of weight 1. Channels' thresholds are averaged."""
    theta = np.array([np.mean(threshold) for threshold in thresholds], np.float64)
    return theta / np.concatenate([[1.0], theta[:-1]])


def normalise_weights(network: Network, snn: SNN) -> SNN:
    """The same spikes from thresholds of 1: W[l] becomes W[l] / v[l].

    For a chain of layers without biases, each with one threshold.
    """
    weights = jax.tree.map(lambda x: x, snn.weights)
    kernels = sum(path[-1].key == "kernel" for path, _ in jax.tree.leaves_with_path(weights))
    chain = all(read <= {i - 1} for i, read in enumerate(_sources(network, weights)))
    plain = len(jax.tree.leaves(weights)) == kernels == len(network.layers) + 1
    if not (chain and plain) or any(np.size(threshold) > 1 for threshold in snn.thresholds):
        raise ValueError("Only a chain without biases, with one threshold a layer, is normalised.")
    for layer, v in zip(network.layers, paper_thresholds(snn.thresholds), strict=True):
        owner = weights
        for name in layer.name.split("/"):
            owner = owner[name]
        owner["kernel"] = owner["kernel"] / np.float32(v)
    ones = tuple(jnp.ones(()) for _ in snn.thresholds)
    return SNN(weights, ones, snn.leaks, snn.log_scale + jnp.log(snn.thresholds[-1]))


def _largest_current(
    network: Network,
    simulation: Simulation,
    leak: float,
    weights: Weights,
    thresholds: list[Array],
    recordings: Recordings,
    images: Images,
    keys: Array,
) -> tuple[Array, Recordings]:
    """The largest current into layer len(thresholds), and the recording of the layer before."""
    target = len(thresholds)
    blocks, block = neurons.split_steps(simulation.timesteps)
    batch, inputs = len(images), running.encode(network, simulation, images, keys)

    def advance(charge: Array, part: tuple[Array, Recordings]) -> tuple[Array, tuple]:
        first, words = part
        live = jnp.minimum(simulation.timesteps - first, block)
        currents: list[Array] = []
        new = {}

        def activate(x: Array, dropout: float = 0.0) -> Array:
            nonlocal charge
            layer = len(currents)
            currents.append(unroll.unfold(x, block, batch))
            if layer == target - 1:
                charge, new[layer], _, _ = neurons.integrate(
                    charge, currents[-1], thresholds[layer], jnp.float32(leak), live
                )
            if layer not in words | new:  # nothing that is returned depends on it
                return unroll.fold(jnp.zeros_like(currents[-1], simulation.precision))
            spikes = bits.unpack((words | new)[layer], block) * thresholds[layer]
            return unroll.fold(spikes).astype(simulation.precision)

        network.forward(weights)(unroll.fold(inputs(first + jnp.arange(block))), activate)
        peaks = currents[target].reshape(block, -1).max(1)
        return charge, (peaks.max(where=jnp.arange(block) < live, initial=0.0), new)

    charge = jnp.zeros((batch, *network.layers[target - 1].shape))
    if thresholds:
        charge += leak * simulation.initial_potential * thresholds[-1]
    _, (peaks, new) = lax.scan(advance, charge, (block * jnp.arange(blocks), recordings))
    return peaks.max(), new


def _sources(network: Network, weights: Weights) -> list[set[int]]:
    """For each layer, the layers whose spikes make its current."""

    def currents_from(spikes: list[Array]) -> list[Array]:
        currents: list[Array] = []

        def activate(x: Array, dropout: float = 0.0) -> Array:
            currents.append(x)
            return spikes[len(currents) - 1]

        network.forward(weights)(jnp.zeros((1, *network.image_shape)), activate)
        return currents

    shapes = [jax.ShapeDtypeStruct((1, *layer.shape), jnp.float32) for layer in network.layers]
    program = jax.make_jaxpr(currents_from)(shapes).jaxpr
    used = (partial_eval.dce_jaxpr(program, row.tolist())[1] for row in np.eye(len(shapes)) > 0)
    return [set(np.flatnonzero(row).tolist()) for row in used]


def _images_that_fit(network: Network, steps: int, sources: list[set[int]], wanted: int) -> int:
    sizes = [math.prod(layer.shape) for layer in network.layers]
    kept = max(
        sum(sizes[j] for j in set().union(*sources[layer:]) if j < layer)
        for layer in range(len(sources))
    )
    fit = max(1, MAX_RECORDED_BYTES // max(1, 4 * neurons.split_steps(steps)[0] * kept))
    if fit < wanted:
        logger.warning("Balancing on %d images, whose spikes fill 4 GiB, not on %d.", fit, wanted)
    return min(fit, wanted)
