"""Stopping each image once its readout is confident.

After t of the readout's T steps, let d be the lead of the largest logit over the second. The image
stops at the first step at which

    d / √(1 − t/T) > margin

since what the remaining steps may still change grows as the root of their number.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from snn_jax.core.simulation import Block, run
from snn_jax.data import Split
from snn_jax.errors import InputError
from snn_jax.fast import bits
from snn_jax.graph.capacity import block_length, examples_at_once
from snn_jax.graph.network import Examples, Keys, Network
from snn_jax.graph.snn import SNN
from snn_jax.runtime.probes import Measured, Probe, by_layer
from snn_jax.simulation.inputs import ends_of, input_spikes, steps_for
from snn_jax.simulation.options import Simulation
from snn_jax.simulation.trials import trial_of
from snn_jax.stages.evaluation import Evaluation

ONE_IN = 200  # Stopping may change one of so many validation answers.


class Stopped(NamedTuple):
    """Means over images, each counted up to its own last step."""

    evaluation: Evaluation
    pooled: tuple[np.ndarray, ...]  # the spikes of the max pools that work over time
    steps: float
    accuracy_without_stopping: float


def confidence(leads: Float[Array, "T batch"], ends: Any, settling: int = 0) -> Array:
    """d / √(1 − t/T), with each example's T in `ends`. The readout begins after `settling`."""
    left = (ends - jnp.arange(1, len(leads) + 1)[:, None]) / jnp.maximum(ends - settling, 1)
    return jnp.where(left > 0, leads / jnp.sqrt(left), jnp.inf)


def choose_margin(
    network: Network, snn: SNN, simulation: Simulation, validation: Split, seed: int
) -> float:
    """The least margin at which at most 1 image in 200 may stop on another answer than at T."""
    if len(validation) < ONE_IN:
        raise InputError(
            f"The run has {len(validation)} validation examples, too few to find a margin that "
            f"changes only 1 answer in {ONE_IN}; give --margin in place of --early-stop, or run "
            f"again with data.validation_examples={ONE_IN} or more, on five times as many to train."
        )

    def measure(snn: SNN, x: Examples, keys: Keys, given: None) -> Measured:
        answers, sure, _ = _simulate(network, snn, simulation, x, keys)
        return Measured(each=jnp.where(answers != answers[-1:], sure, 0).max(0))

    probe = Probe(measure, examples_at_once(network, simulation.timesteps))
    surest_when_wrong = by_layer(probe, snn, validation, seed=seed).each
    return float(np.quantile(surest_when_wrong, 1 - 1 / ONE_IN, method="inverted_cdf"))


def evaluate(
    network: Network, snn: SNN, simulation: Simulation, split: Split, margin: float, seed: int
) -> Stopped:
    """Every step is simulated, but an image's answer and spikes count only until it stops."""
    steps = steps_for(network, simulation, split.example_shape)

    def measure(snn: SNN, x: Examples, keys: Keys, labels: Array) -> Measured:
        answers, sure, fired = _simulate(network, snn, simulation, x, keys)
        last_step = (sure > margin).argmax(0)
        step_that_counts = jnp.minimum(jnp.arange(steps)[:, None], last_step[None])
        stopped_answers = jnp.take_along_axis(answers, step_that_counts, 0)
        block = block_length(steps)
        times = jnp.arange(math.ceil(steps / block) * block).reshape(-1, block, 1)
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


def _simulate(
    network: Network, snn: SNN, simulation: Simulation, x: Examples, keys: Keys
) -> tuple[Array, Array, Any]:
    """Each step's answer and confidence, [T, batch], and the spikes as words [blocks, batch, ...].

    The logits are not kept, so memory does not grow with T × classes.
    """
    trial = trial_of(network, snn, simulation, x, keys)

    def observe(block: Block) -> tuple:
        logits = trial.logit_scale * block.readouts
        first, second = jnp.moveaxis(lax.top_k(logits, 2)[0], -1, 0)
        spikes = block.spikes, block.extra.get("pooled", [])
        fired = jax.tree.map(lambda x: bits.pack(x != 0)[None], spikes)
        return logits.argmax(-1), first - second, fired

    _, (answers, leads, fired) = run(trial, observe)
    ends = ends_of(network, simulation, x)[None]
    return answers, confidence(leads, ends, simulation.settling), fired
