"""The core's threshold balancing for a `Network`, on any number of examples and devices.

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

from snn_jax.core.balancing import balance, largest_current
from snn_jax.core.simulation import Block, run
from snn_jax.errors import InputError
from snn_jax.fast import bits
from snn_jax.fast.stored_bits import with_replay
from snn_jax.graph import capacity
from snn_jax.graph.network import Examples, Keys, Network
from snn_jax.graph.running import Weights
from snn_jax.graph.snn import SNN, paper_thresholds
from snn_jax.kinds import COUNT, SEED
from snn_jax.methods.neurons.signed import Signed
from snn_jax.runtime import progress
from snn_jax.runtime.probes import Measured, Probe, by_layer
from snn_jax.simulation import checks
from snn_jax.simulation.cells import with_neuron_parameters
from snn_jax.simulation.options import Simulation
from snn_jax.simulation.trials import trial_of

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
    if simulation.neuron_models == (Signed(),):
        simulation = dataclasses.replace(simulation, neuron="binary")
    snn = SNN.from_paper_thresholds(weights, [1] * len(network.layers), leak)
    snn = with_neuron_parameters(network, snn, simulation, seed)
    examples_at_once = min(len(x), capacity.examples_at_once(network, simulation.timesteps))

    recordings: Recordings = {}

    def peak_after(thresholds: list[Array]) -> Array:
        nonlocal recordings
        layer = len(thresholds)
        so_far = snn._replace(thresholds=(*thresholds, *snn.thresholds[layer:]))
        probe = Probe(partial(_largest_current, network, simulation, layer), examples_at_once)
        peaks, is_binary, new = by_layer(probe, so_far, x, seed=seed, given=recordings).each
        if is_binary.all():  # Bits cannot hold spikes of other sizes.
            recordings |= new
        still_read = set().union(*feeders[layer:])
        recordings = {i: words for i, words in recordings.items() if i in still_read}
        if peaks.max() <= 0:
            logger.warning("Layer %s gets no positive current.", network.layers[layer].name)
        bar.update()
        return jnp.float32(min(peaks.max(), network.graph.ceilings[layer]))

    with progress.bar("Balancing thresholds", len(feeders), "layer") as bar:
        v = paper_thresholds(list(balance(peak_after, len(feeders))))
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

    def observe(block: Block) -> tuple[Array, Array, Recordings]:
        peaks = largest_current(layer, block)
        if layer == 0:
            return peaks, jnp.ones(peaks.shape, bool), {}
        spikes = block.spikes[layer - 1]
        is_binary = jnp.all((spikes == 0) | (spikes == 1), axis=range(2, spikes.ndim))
        return peaks, is_binary, {layer - 1: bits.pack(spikes != 0)[None]}

    def swap_blocks_and_examples(recordings: Recordings) -> Recordings:
        return jax.tree.map(lambda words: words.swapaxes(0, 1), recordings)

    trial = trial_of(network, snn, simulation, x, keys)
    trial = with_replay(trial, swap_blocks_and_examples(recordings))
    _, (peaks, is_binary, new) = run(trial, observe)
    return Measured(each=(peaks.max(0), is_binary.all(0), swap_blocks_and_examples(new)))


def _images_that_fit(network: Network, steps: int, feeders: Sequence[set[int]], wanted: int) -> int:
    sizes = [math.prod(layer.shape) for layer in network.layers]
    kept = max(
        sum(sizes[j] for j in set().union(*feeders[layer:]) if j < layer)
        for layer in range(len(feeders))
    )
    blocks = math.ceil(steps / capacity.block_length(steps))
    fit = max(1, MAX_RECORDED_BYTES // max(1, 4 * blocks * kept))
    if fit < wanted:
        logger.warning("Balancing on %d images, whose spikes fill 4 GiB, not on %d.", fit, wanted)
    return min(fit, wanted)
