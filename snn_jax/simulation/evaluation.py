"""Accuracy and activity over a split, and logits for images."""

from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from snn_jax import fields
from snn_jax.data import Split
from snn_jax.fields import DEFAULTS
from snn_jax.graph.ann import run_ann
from snn_jax.graph.network import Images, Network
from snn_jax.graph.running import Weights
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.simulation import arguments, batching
from snn_jax.simulation.simulate import output_and_state
from snn_jax.simulation.snn import SNN, Rule, Simulation
from snn_jax.simulation.sweep import Evaluation, Measure, average, on_devices, outputs
from snn_jax.spiking import encodings

ANN_STEPS = 8  # an ANN's batch is sized like that of an SNN with this many steps


def evaluate(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    split: Split | tuple[ArrayLike, ArrayLike],
    *,
    seed: int = DEFAULTS["seed"],
    title: str | None = None,
    checkpoints: Checkpoints | None = None,
) -> Evaluation:
    """Simulate every image once. An image's class after t steps is the argmax of U[t].

    Args:
        network: The network.
        snn: Its weights, thresholds and leaks.
        simulation: How it runs.
        split: A split, or (images, labels). A network with `class_names`, as a loaded one has,
            matches classes by name.
        seed: Decides the input spikes, with each image's pixels.
        title: Of a progress bar; None shows none.
        checkpoints: For the command alone; it is not public.

    Returns:
        The accuracy after each step, and each neuron's mean spike count.

    Examples:
        >>> snn_jax.evaluate(network, snn, simulation, dataset.test).accuracy_by_step.shape
        (8,)
    """
    return evaluate_with_pools(network, snn, simulation, split, seed, title, checkpoints)[0]


def evaluate_with_pools(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    split: Split | tuple[ArrayLike, ArrayLike],
    seed: int,
    title: str | None,
    checkpoints: Checkpoints | None = None,
) -> tuple[Evaluation, tuple[np.ndarray, ...]]:
    """`evaluate`, and the mean spike counts of the max pools that work over time."""
    arguments.check_simulation(network, simulation)
    arguments.check_snn(network, snn)
    fields.check("", seed=seed)
    split = arguments.as_split(network, split)
    means = average(_snn_measure(network, simulation), snn, split, seed, title, checkpoints)
    layers = len(network.layers)
    return means._replace(activity=means.activity[:layers]), means.activity[layers:]


def evaluate_ann(
    network: Network,
    weights: Weights,
    split: Split | tuple[ArrayLike, ArrayLike],
    *,
    precision: str = DEFAULTS["precision"],
    title: str | None = None,
    checkpoints: Checkpoints | None = None,
) -> Evaluation:
    """Run every image once through the ANN.

    Args:
        network: The network.
        weights: The ANN's weights.
        split: A split, or (images, labels). A network with `class_names`, as a loaded one has,
            matches classes by name.
        precision: `float32`, or `bfloat16` for the products.
        title: Of a progress bar; None shows none.
        checkpoints: For the command alone; it is not public.

    Returns:
        The accuracy, and each neuron's mean activation.

    Examples:
        >>> snn_jax.evaluate_ann(network, weights, dataset.test).accuracy > 0.5
        True
    """
    arguments.check_weights(network, weights)
    fields.check("", precision=precision)
    split = arguments.as_split(network, split)
    return average(_ann_measure(network, precision), weights, split, 0, title, checkpoints)


def snn_logits(
    network: Network, snn: SNN, simulation: Simulation, images: np.ndarray, seed: int = 0
) -> np.ndarray:
    """s·U[T]/T, [N, classes], for uint8 images [N, H, W, C]."""
    return outputs(_snn_measure(network, simulation), snn, images, seed)


@lru_cache(maxsize=4)
def _snn_measure(network: Network, simulation: Simulation) -> Measure:
    def run(snn: SNN, images: Images, keys: Array) -> tuple:
        output, final = output_and_state(network, snn, simulation, images, keys, Rule())
        counts = *output.spike_counts, *(pool.spike_count for pool in final.pools.values())
        rates = encodings.input_rates(network.scale(images), simulation.input_gain)
        leaders = output.logits_by_step.argmax(-1).T
        return output.logits, leaders, counts, rates * simulation.timesteps

    return on_devices(run, batching.images_at_once(network, simulation.timesteps))


@lru_cache(maxsize=4)
def _ann_measure(network: Network, precision: str) -> Measure:
    def run(weights: Weights, images: Images, keys: Array) -> tuple:
        pixels = network.scale(images)
        logits, activity = run_ann(network, weights, pixels, precision)
        return logits, logits.argmax(-1)[:, None], tuple(activity), jnp.zeros_like(pixels)

    return on_devices(run, batching.images_at_once(network, ANN_STEPS))
