"""Stopping each image once its readout is confident.

After t of the readout's T steps, let d be the lead of the largest logit over the second. The image
stops at the first step at which

    d / √(1 − t/T) > margin

since what the remaining steps may still change grows as the root of their number.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from snn_jax.data import Split
from snn_jax.graph.network import Images, Network
from snn_jax.simulation import arguments, batching, sweep, unroll
from snn_jax.simulation.simulate import output_and_state
from snn_jax.simulation.snn import SNN, Rule, Simulation
from snn_jax.spiking import bits, encodings

CHANGED = 0.005  # the share of validation answers that stopping may change
READ_AT_ONCE = 1024


class Stopped(NamedTuple):
    """Means over images, each counted up to its own last step."""

    evaluation: sweep.Evaluation
    pooled: tuple[np.ndarray, ...]  # the spikes of the max pools that work over time
    steps: float
    accuracy_without_stopping: float


def confidence(
    logits: Float[Array, "T batch classes"], settling: int = 0
) -> Float[Array, "T batch"]:
    """d / √(1 − t/T), which is infinite at T. The readout's steps begin after `settling`."""
    first, second = jnp.moveaxis(lax.top_k(logits, 2)[0], -1, 0)
    left = (jnp.arange(len(logits))[::-1] / (len(logits) - settling))[:, None]
    return jnp.where(left > 0, (first - second) / jnp.sqrt(left), jnp.inf)


def choose_margin(
    network: Network, snn: SNN, simulation: Simulation, validation: Split, seed: int
) -> float:
    """The least margin at which at most 1 image in 200 may stop on another answer than at T."""

    def run(snn: SNN, images: Images, keys: Array) -> tuple:
        output, _ = output_and_state(network, snn, simulation, images, keys, Rule())
        leaders = output.logits_by_step.argmax(-1)
        sure = confidence(output.logits_by_step, simulation.settling)
        return jnp.where(leaders != leaders[-1:], sure, 0).max(0), leaders.T, (), ()

    measure = sweep.on_devices(run, batching.images_at_once(network, simulation.timesteps))
    parts = np.array_split(np.arange(len(validation)), -(-len(validation) // READ_AT_ONCE))
    misled = np.concatenate([sweep.outputs(measure, snn, validation.read(i), seed) for i in parts])
    return float(np.quantile(misled, 1 - CHANGED, method="inverted_cdf"))


def evaluate(
    network: Network, snn: SNN, simulation: Simulation, split: Split, margin: float, seed: int
) -> Stopped:
    """Every step is simulated, but an image's answer and spikes count only until it stops."""
    run = partial(_run_until_confident, network, simulation, margin)
    measure = sweep.on_devices(run, batching.images_at_once(network, simulation.timesteps))
    means = sweep.average(measure, snn, arguments.as_split(network, split), seed, "Evaluating")
    (*counts, steps), (*by_step, unstopped) = means.activity, means.accuracy_by_step
    layers = len(network.layers)
    test = sweep.Evaluation(np.array(by_step), tuple(counts[:layers]), means.input_spikes)
    return Stopped(test, tuple(counts[layers:]), float(steps), float(unstopped))


def _run_until_confident(
    network: Network, simulation: Simulation, margin: float, snn: SNN, images: Images, keys: Array
) -> tuple:
    def observe(block: unroll.Block) -> tuple[Array, list[Array]]:
        return block.readouts, [bits.pack(x != 0) for x in (*block.spikes, *block.pooled)]

    steps, inputs = simulation.timesteps, unroll.encode(network, simulation, images, keys)
    rest = unroll.at_rest(network, simulation, len(images))
    _, (readouts, words) = unroll.unroll(network, snn, simulation, inputs, rest, observe=observe)
    logits = jnp.exp(snn.log_scale) * unroll.fold(readouts)[:steps] / steps
    last = (confidence(logits, simulation.settling) > margin).argmax(0)
    leaders = logits.argmax(-1)
    answers = jnp.take_along_axis(leaders, jnp.minimum(jnp.arange(steps)[:, None], last[None]), 0)
    blocks, block = readouts.shape[:2]
    counted = jax.vmap(bits.pack)(
        jnp.arange(blocks * block).reshape(blocks, block, 1) <= last[None, None]
    )

    def count(fired: bits.Word) -> Array:
        mask = counted.reshape(*counted.shape, *[1] * (fired.ndim - 2))
        return lax.population_count(fired & mask).sum(0).astype(jnp.float32)

    taken = last + 1.0
    rates = encodings.input_rates(network.scale(images), simulation.input_gain)
    classes = jnp.concatenate([answers, leaders[-1:]]).T
    return taken, classes, (*map(count, words), taken), rates * taken[:, None, None, None]
