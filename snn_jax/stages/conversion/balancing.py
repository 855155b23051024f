"""Threshold balancing (Algorithm 1).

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
from jax import Array
from numpy.typing import ArrayLike

from snn_jax.errors import InputError
from snn_jax.fast import bits
from snn_jax.graph import capacity
from snn_jax.graph.network import Examples, Keys, Network
from snn_jax.graph.running import Weights
from snn_jax.graph.snn import SNN, paper_thresholds
from snn_jax.kinds import COUNT, SEED
from snn_jax.runtime import progress
from snn_jax.runtime.probes import Measured, Probe, by_layer
from snn_jax.simulation import checks
from snn_jax.simulation.cells import with_neuron_parameters
from snn_jax.simulation.inputs import encode
from snn_jax.simulation.options import Simulation
from snn_jax.simulation.simulator import Block, advance, at_rest

logger = logging.getLogger(__name__)

MAX_RECORDED_BYTES = 4 * 2**30
Recordings = dict[int, Array]  # by layer: words of spikes, [examples, blocks, ...]


def balance_thresholds(
    network: Network,
    weights: Weights,
    simulation: Simulation,
    images: ArrayLike,
    *,
    leak: float = 1.0,
    layers: int | None = None,
    seed: int = 0,
) -> np.ndarray:
    """Threshold balancing (the paper's Algorithm 1).

    Layer after layer, with the earlier ones already spiking at their thresholds:

        v[l] = max over images, neurons and steps t of I[l][t]

    Args:
        network: The layers, and the input that they take.
        weights: The ANN's weights, as `train_ann` or `import_network` gives them.
        simulation: Its time steps, encoding and neuron. Signed neurons fire no −1 here.
        images: Raw input [N, H, W, C], as `simulate` takes it.
        leak: The share λ of its membrane potential that every neuron keeps in a step.
        layers: Balances only this many first layers, and gives the others v = 1.
        seed: Decides the input spikes, and a neuron's own parameters.

    Returns:
        v for each layer, which `SNN.from_paper_thresholds` takes.

    Examples:
        >>> snn_jax.balance_thresholds(network, weights, simulation, images).shape
        (2,)
    """
    if checks.check_simulation(network, simulation).graded:
        raise InputError("Graded neurons have no thresholds to balance; call convert instead.")
    network.check_weights(weights)
    seed = SEED.check("seed", seed)
    feeders = network.graph.feeders
    if layers is not None:
        feeders = feeders[: COUNT.check("layers", layers)]
    x = np.asarray(checks.as_input(network, simulation, images))
    x = x[: _images_that_fit(network, simulation.timesteps, feeders, len(x))]
    neuron = simulation.neuron_model.without_negative_spikes()
    simulation = dataclasses.replace(simulation, neuron=neuron, reset="subtract")
    snn = SNN.from_paper_thresholds(weights, [1] * len(network.layers), leak)
    snn = with_neuron_parameters(network, snn, simulation, seed)
    examples_at_once = min(len(x), capacity.examples_at_once(network, simulation.timesteps))

    recordings: Recordings = {}
    thresholds: list[Array] = []
    with progress.bar("Balancing thresholds", len(feeders), "layer") as bar:
        for layer in range(len(feeders)):
            snn = snn._replace(thresholds=(*thresholds, *snn.thresholds[layer:]))
            probe = Probe(partial(_largest_current, network, simulation, layer), examples_at_once)
            peaks, is_binary, new = by_layer(probe, snn, x, seed=seed, given=recordings).each
            # Bits cannot hold spikes of other sizes, so such a layer is simulated again.
            recordings |= new if is_binary.all() else {}
            still_read = set().union(*feeders[layer:])
            recordings = {i: words for i, words in recordings.items() if i in still_read}
            largest = max(0.0, float(peaks.max()))
            if largest == 0:
                name = network.layers[layer].name
                logger.warning("Layer %s gets no positive current; its threshold is 1.", name)
                largest = float(thresholds[-1]) if thresholds else 1.0
            thresholds.append(jnp.float32(min(largest, network.graph.ceilings[layer])))
            bar.update()
    v = paper_thresholds(thresholds)
    return np.concatenate([v, np.ones(len(network.layers) - len(v))])


def _largest_current(
    network: Network,
    simulation: Simulation,
    layer: int,
    snn: SNN,
    x: Examples,
    keys: Keys,
    recordings: Recordings,
) -> Measured:
    """For each example: the largest current into `layer`, whether the spikes of the layer before
    are all 0 or 1, and their recording."""

    def per_example(x: Array) -> Array:
        return x.reshape(*x.shape[:2], -1)

    def observe(block: Block) -> tuple[Array, Array, Recordings]:
        peaks = per_example(block.currents[layer]).max((0, 2))
        if layer == 0:
            return peaks, jnp.ones(len(peaks), bool), {}
        spikes = block.spikes[layer - 1]
        is_binary = per_example((spikes == 0) | (spikes == 1)).all((0, 2))
        return peaks, is_binary, {layer - 1: bits.pack(spikes != 0)}

    def swap_blocks_and_examples(recordings: Recordings) -> Recordings:
        return jax.tree.map(lambda words: words.swapaxes(0, 1), recordings)

    _, (peaks, is_binary, new) = advance(
        network,
        snn,
        simulation,
        at_rest(network, snn, simulation, len(x)),
        encode(network, simulation, x, keys),
        simulation.timesteps,
        replay=swap_blocks_and_examples(recordings),
        observe=observe,
    )
    return Measured(each=(peaks.max(0), is_binary.all(0), swap_blocks_and_examples(new)))


def _images_that_fit(network: Network, steps: int, feeders: Sequence[set[int]], wanted: int) -> int:
    sizes = [math.prod(layer.shape) for layer in network.layers]
    kept = max(
        sum(sizes[j] for j in set().union(*feeders[layer:]) if j < layer)
        for layer in range(len(feeders))
    )
    fit = max(1, MAX_RECORDED_BYTES // max(1, 4 * bits.split_steps(steps)[0] * kept))
    if fit < wanted:
        logger.warning("Balancing on %d images, whose spikes fill 4 GiB, not on %d.", fit, wanted)
    return min(fit, wanted)
