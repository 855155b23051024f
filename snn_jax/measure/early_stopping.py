"""Stopping each image once its readout is confident.

After t of the readout's T steps, let d be the lead of the largest logit over the second. The image
stops at the first step at which

    d / √(1 − t/T) > margin

since what the remaining steps may still change grows as the root of their number.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from snn_jax.data import Split
from snn_jax.graph.network import Examples, Keys, Network
from snn_jax.measure.evaluation import Evaluation
from snn_jax.measure.reduction import Measured, Probe, by_layer
from snn_jax.simulation.capacity import examples_at_once
from snn_jax.simulation.inputs import encode, input_spikes
from snn_jax.simulation.options import Simulation
from snn_jax.simulation.simulate import logits_of, run_all_steps
from snn_jax.simulation.simulator import DEFAULT_RULE, Block, advance, at_rest, fold
from snn_jax.simulation.snn import SNN
from snn_jax.spiking import bits

CHANGED = 0.005  # the share of validation answers that stopping may change


class Stopped(NamedTuple):
    """Means over images, each counted up to its own last step."""

    evaluation: Evaluation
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

    def measure(snn: SNN, x: Examples, keys: Keys, given: None) -> Measured:
        _, readouts = run_all_steps(network, snn, simulation, x, keys, DEFAULT_RULE, [])
        answers = readouts.argmax(-1)
        sure = confidence(logits_of(snn, simulation, readouts), simulation.settling)
        return Measured(each=jnp.where(answers != answers[-1:], sure, 0).max(0))

    probe = Probe(measure, examples_at_once(network, simulation.timesteps))
    surest_when_wrong = by_layer(probe, snn, validation, seed=seed).each
    return float(np.quantile(surest_when_wrong, 1 - CHANGED, method="inverted_cdf"))


def evaluate(
    network: Network, snn: SNN, simulation: Simulation, split: Split, margin: float, seed: int
) -> Stopped:
    """Every step is simulated, but an image's answer and spikes count only until it stops."""
    steps = simulation.timesteps

    def observe(block: Block) -> tuple:
        return block.readouts, jax.tree.map(
            lambda x: bits.pack(x != 0), (block.spikes, block.pooled)
        )

    def measure(snn: SNN, x: Examples, keys: Keys, labels: Array) -> Measured:
        rest = at_rest(network, snn, simulation, len(x))
        inputs = encode(network, simulation, x, keys)
        _, (readouts, fired) = advance(
            network, snn, simulation, rest, inputs, steps, observe=observe
        )
        logits = logits_of(snn, simulation, fold(readouts)[:steps])
        last_step = (confidence(logits, simulation.settling) > margin).argmax(0)
        answers = logits.argmax(-1)
        step_that_counts = jnp.minimum(jnp.arange(steps)[:, None], last_step[None])
        stopped_answers = jnp.take_along_axis(answers, step_that_counts, 0)
        blocks, block_length = readouts.shape[:2]
        times = jnp.arange(blocks * block_length).reshape(blocks, block_length, 1)
        counted = jax.vmap(bits.pack)(times <= last_step[None, None])

        def count(words: bits.Word) -> Array:
            mask = counted.reshape(*counted.shape, *[1] * (words.ndim - 2))
            return lax.population_count(words & mask).sum(0)

        means = {
            "scores": (stopped_answers == labels[None]).T,
            "unstopped": answers[-1] == labels,
            "spikes": jax.tree.map(count, fired),
            "input_spikes": input_spikes(network, simulation, x, keys, last_step + 1)[0],
            "steps": last_step + 1,
        }
        return Measured(mean=means)

    probe = Probe(measure, examples_at_once(network, steps))
    means = by_layer(probe, snn, split, seed=seed, given=split.labels, title="Evaluating").mean
    activity, pooled = map(tuple, means["spikes"])
    evaluation = Evaluation(means["scores"], activity, means["input_spikes"])
    return Stopped(evaluation, pooled, float(means["steps"]), float(means["unstopped"]))
