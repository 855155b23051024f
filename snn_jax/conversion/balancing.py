"""Threshold balancing (Algorithm 1), and weight normalisation as its equivalent.

Simulating all earlier layers again for each layer would cost a pass per layer. Here each layer's
spikes are kept as bits for as long as a later layer reads them, so the whole costs two passes.
"""

import dataclasses
import logging
import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from jax import Array
from numpy.typing import ArrayLike

from snn_jax import fields, kinds
from snn_jax.errors import InputError
from snn_jax.fields import DEFAULTS
from snn_jax.graph.network import Images, Network
from snn_jax.graph.running import Weights
from snn_jax.runtime import progress
from snn_jax.simulation import arguments, batching, unroll
from snn_jax.simulation.snn import INTEGERS, SNN, Simulation
from snn_jax.simulation.sweep import image_keys
from snn_jax.spiking import bits, neurons

logger = logging.getLogger(__name__)

MAX_RECORDED_BYTES = 4 * 2**30
Recordings = dict[int, Array]  # by layer: words of spikes, [blocks, batch, ...]


def balance_thresholds(
    network: Network,
    weights: Weights,
    simulation: Simulation,
    images: ArrayLike,
    *,
    leak: float = DEFAULTS["snn.leak"],
    layers: int | None = None,
    seed: int = DEFAULTS["seed"],
) -> np.ndarray:
    """Threshold balancing (the paper's Algorithm 1).

    Layer after layer, with the earlier ones already spiking at their thresholds:

        v[l] = max over images, neurons and steps t of I[l][t]

    Args:
        network: The network.
        weights: The ANN's weights.
        simulation: How it runs. The neurons are binary here, whatever this says.
        images: uint8 [N, H, W, C].
        leak: λ of every layer.
        layers: Balances only this many first layers, and gives the others v = 1.
        seed: Decides the input spikes.

    Returns:
        v for each layer, which `SNN.from_paper_thresholds` takes.

    Examples:
        >>> snn_jax.balance_thresholds(network, weights, simulation, images).shape
        (2,)
    """
    arguments.check_simulation(network, simulation)
    arguments.check_weights(network, weights)
    fields.check("", seed=seed)
    simulation = dataclasses.replace(simulation, neuron="binary")
    feeders = network.graph.feeders[
        : None if layers is None else kinds.COUNT.check("layers", layers)
    ]
    snn = SNN.from_paper_thresholds(jax.device_put(weights), [1] * len(network.layers), leak)
    pixels = np.asarray(arguments.as_images(network, images))
    pixels = pixels[: _images_that_fit(network, simulation.timesteps, feeders, len(pixels))]
    size = min(len(pixels), batching.images_at_once(network, simulation.timesteps))
    # Repeating an image to fill the last batch changes no maximum.
    batches = np.resize(pixels, (-(-len(pixels) // size), size, *pixels.shape[1:]))
    keys = [jax.random.wrap_key_data(jnp.asarray(image_keys(batch, seed))) for batch in batches]
    recordings: list[Recordings] = [{} for _ in batches]
    thresholds: list[Array] = []
    with progress.bar("Balancing thresholds", len(feeders), "layer") as bar:
        for layer in range(len(feeders)):
            still_read, largest = set().union(*feeders[layer:]), 0.0
            snn = snn._replace(thresholds=(*thresholds, *snn.thresholds[layer:]))
            advance = jax.jit(partial(_largest_current, network, simulation, layer))
            for i, batch in enumerate(batches):
                peak, new = advance(snn, recordings[i], batch, keys[i])
                largest = max(largest, float(peak))
                kept = {j: words for j, words in (recordings[i] | new).items() if j in still_read}
                recordings[i] = jax.device_get(kept)
            if largest == 0:
                name = network.layers[layer].name
                logger.warning("Layer %s gets no positive current; its threshold is 1.", name)
                largest = float(thresholds[-1]) if thresholds else 1.0
            thresholds.append(jnp.float32(min(largest, network.graph.ceilings[layer])))
            bar.update()
    v = paper_thresholds(thresholds)
    return np.concatenate([v, np.ones(len(network.layers) - len(v))])


def paper_thresholds(thresholds: Sequence[Array]) -> np.ndarray:
    """v[l] = θ[l] / θ[l−1], for spikes of weight 1. Channels' thresholds are averaged."""
    theta = np.array([np.asarray(threshold, np.float64).mean() for threshold in thresholds])
    return theta / np.concatenate([[1.0], theta[:-1]])


def normalise_weights(network: Network, snn: SNN) -> SNN:
    """Weight normalisation: the same spikes from thresholds of 1.

        W[l] ← W[l] / v[l]

    Args:
        network: A chain of layers without biases or sums.
        snn: Its parameters, with one threshold per layer.

    Returns:
        The normalised SNN.

    Examples:
        >>> [float(v) for v in snn_jax.normalise_weights(network, snn).thresholds]
        [1.0, 1.0]
    """
    arguments.check_snn(network, snn)
    graph, weights = network.graph, flatten_dict(snn.weights)
    kernels = [graph.nodes[i] for node in graph.nodes if node.is_layer for i in node.inputs[1:]]
    paths = [kernel.options.get("path") for kernel in kernels]
    own = [(*layer.name.split("/"), "kernel") for layer in network.layers]
    chain = all(len(graph.signals(n)) <= 1 and n.kind not in ("add", "sub") for n in graph.nodes)
    plain = paths[:-1] == own and len(set(paths)) == len(paths)
    if not (chain and plain) or any(np.size(threshold) > 1 for threshold in snn.thresholds):
        raise InputError(
            "Only a chain without biases, with one threshold per layer, is normalised; "
            "keep this network's thresholds, or use to_nir, whose thresholds are all 1."
        )
    for path, v in zip(own, paper_thresholds(snn.thresholds), strict=True):
        weights[path] = weights[path] / np.float32(v)
    if snn.integer_thresholds is not None:
        weights[INTEGERS,] = snn.integer_thresholds.at[-1].multiply(snn.thresholds[-1])
    ones = tuple(jnp.ones(()) for _ in snn.thresholds)
    log_scale = snn.log_scale + jnp.log(snn.thresholds[-1])
    return SNN(unflatten_dict(weights), ones, snn.leaks, log_scale)


def _largest_current(
    network: Network,
    simulation: Simulation,
    layer: int,
    snn: SNN,
    recordings: Recordings,
    images: Images,
    keys: Array,
) -> tuple[Array, Recordings]:
    """The largest current into `layer`, and the recording of the layer before."""

    def observe(block: unroll.Block) -> tuple[Array, Recordings]:
        before = {layer - 1: bits.pack(block.spikes[layer - 1])} if layer else {}
        return block.currents[layer].max(), before

    inputs = unroll.encode(network, simulation, images, keys)
    rest = unroll.at_rest(network, simulation, len(images))
    _, (peaks, new) = unroll.unroll(
        network, snn, simulation, inputs, rest, replay=recordings, observe=observe
    )
    return peaks.max(), new


def _images_that_fit(network: Network, steps: int, feeders: Sequence[set[int]], wanted: int) -> int:
    sizes = [math.prod(layer.shape) for layer in network.layers]
    kept = max(
        sum(sizes[j] for j in set().union(*feeders[layer:]) if j < layer)
        for layer in range(len(feeders))
    )
    fit = max(1, MAX_RECORDED_BYTES // max(1, 4 * neurons.split_steps(steps)[0] * kept))
    if fit < wanted:
        logger.warning("Balancing on %d images, whose spikes fill 4 GiB, not on %d.", fit, wanted)
    return min(fit, wanted)
