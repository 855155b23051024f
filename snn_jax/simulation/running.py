"""The two ways to run a network on a batch: as an ANN, and as an SNN."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from snn_jax.graph.network import Images, Network, Weights
from snn_jax.simulation import unroll
from snn_jax.spiking import encodings, neurons

PRECISIONS = ("float32", "bfloat16")
# Neurons × steps × images in one block: what bounds the working set. A CPU is fastest with little,
# but every block reads all weights, so a larger network gets more. Accelerators need large
# products to stay busy, and have the memory for them.
CPU_BUDGETS = 8_000_000, 60_000_000
ACCELERATOR_BUDGET = 240_000_000


class SNN(NamedTuple):
    """The parameters of a spiking network.

    `thresholds` are in the ANN's units, and a spike reaches the next layer weighted by its own
    layer's threshold. So θ[l] = v[1]·…·v[l] for the paper's v. On a chain of layers this gives the
    paper's spikes; across a shortcut it keeps the two paths in proportion.
    """

    weights: Weights
    thresholds: tuple[Array, ...]  # for each layer, one value or one a channel
    leaks: tuple[Array, ...]  # λ of each layer
    log_scale: Float[Array, ""]  # the loss sees exp(log_scale)·U[t]/T; 0 is the ANN's own scale


@dataclass(frozen=True)
class Simulation:
    """How an SNN runs: T steps on `poisson` or `direct` input, from u[0] = initial_potential·v.

    Over the first `settling` steps the layers begin one after another, and the readout last.
    `input_gain` multiplies the rates of Poisson input, and divides its spikes' worth.
    """

    timesteps: int
    encoding: str = "poisson"
    initial_potential: float = 0.0
    precision: str = "float32"
    settling: int = 0
    input_gain: float = 1.0


def ann_logits(
    network: Network,
    weights: Weights,
    images: Images,
    precision: str = "float32",
    keys: PRNGKeyArray | None = None,
    noise_steps: int | None = None,
) -> Float[Array, "batch classes"]:
    """With `keys`, one an image, as in training: dropout, and `noise_steps` of Poisson noise."""
    pixels = network.scale(images)
    if keys is not None and noise_steps:
        noise_keys, keys = jax.vmap(jax.random.split, out_axes=1)(keys)
        pixels = jax.vmap(encodings.poisson_mean, (0, 0, None))(noise_keys, pixels, noise_steps)
    masks = None if keys is None else iter(network.dropout_masks(keys))

    def activate(currents: Array, dropout: float = 0.0) -> Array:
        return (jax.nn.relu(currents) * (1 if masks is None else next(masks))).astype(precision)

    return network.forward(weights)(pixels.astype(precision), activate)


def encode(
    network: Network, simulation: Simulation, images: Images, keys: PRNGKeyArray
) -> unroll.Inputs:
    """The input at any steps asked for. Each image has a key, so its batch does not matter."""
    pixels = network.scale(images)
    if simulation.encoding == "direct":
        return lambda steps: pixels[None].astype(simulation.precision)
    poisson = jax.vmap(partial(encodings.poisson, gain=simulation.input_gain), (0, 0, None), 1)
    return lambda steps: poisson(keys, pixels, steps).astype(simulation.precision)


def at_rest(network: Network, batch: int) -> unroll.Carry:
    return unroll.at_rest(batch, [layer.shape for layer in network.layers], network.classes)


def precharge(carry: unroll.Carry, snn: SNN, fraction: Array | float) -> unroll.Carry:
    """Raise every potential by `fraction` of its threshold."""
    layers = tuple(
        state._replace(charge=state.charge + leak * fraction * threshold)
        for state, threshold, leak in zip(carry.layers, snn.thresholds, snn.leaks, strict=True)
    )
    return carry._replace(layers=layers)


def cells(snn: SNN, masks: Sequence[Array] | None = None) -> list[unroll.Cell]:
    """Each layer's neurons, under dropout `masks` that hold for all steps."""
    masks = masks or [jnp.ones(())] * len(snn.thresholds)
    layers = zip(snn.thresholds, snn.leaks, masks, strict=True)
    return [unroll.Cell(threshold, leak, threshold * mask) for threshold, leak, mask in layers]


def simulate(
    network: Network, snn: SNN, simulation: Simulation, images: Images, keys: PRNGKeyArray
) -> tuple[unroll.Carry, Int[Array, "T batch"]]:
    """Inference. Returns the final state and the leading class after each step."""
    return unroll.unroll(
        network.forward(snn.weights),
        encode(network, simulation, images, keys),
        cells(snn),
        precharge(at_rest(network, len(images)), snn, simulation.initial_potential),
        simulation.timesteps,
        settling=simulation.settling,
    )


def images_at_once(network: Network, steps: int) -> int:
    """How many images a device simulates together."""
    _, block = neurons.split_steps(steps)
    size = max(1, sum(math.prod(layer.shape) for layer in network.layers))
    least, most = CPU_BUDGETS
    on_cpu = jax.default_backend() == "cpu"
    budget = min(max(least, 3 * network.size // 2), most) if on_cpu else ACCELERATOR_BUDGET
    images = max(1, min(256, budget // (size * block)))
    return images - images % 8 or images  # a round number divides into even chunks
