"""From a batch of raw examples to the first layer's input at each step."""

import zlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from snn_jax.graph.network import Examples, Keys, Network
from snn_jax.simulation.options import Simulation

# The input at the steps that it is asked for, or at a single step if it is constant.
Inputs = Callable[[Int[Array, " block"]], Float[Array, "block batch ..."]]


def encode(network: Network, simulation: Simulation, x: Examples, keys: Keys) -> Inputs:
    """Each example has a key of its own, so its batch does not matter."""
    encoder = simulation.encoder
    scaled = network.scale(jnp.asarray(x))
    over_examples = jax.vmap(encoder.at_step, in_axes=(0, 0, None))
    over_steps = jax.vmap(over_examples, in_axes=(None, None, 0))
    return lambda steps: over_steps(keys, scaled, steps[:1] if encoder.constant else steps)


def mean_input(network: Network, simulation: Simulation, x: Examples, keys: Keys) -> Array:
    """The input's mean over all T steps, [batch, ...]."""
    mean = jax.vmap(simulation.encoder.mean, in_axes=(0, 0, None))
    return mean(keys, network.scale(jnp.asarray(x)), simulation.timesteps)


def input_spikes(
    network: Network, simulation: Simulation, x: Examples, keys: Keys, steps: Array | None = None
) -> tuple[Float[Array, "batch ..."], Float[Array, "batch T"]]:
    """Each input's spikes over all steps, and each step's spikes over all inputs.

    With `steps` [batch], an example's spikes count only for that many first steps.
    """
    scaled = network.scale(jnp.asarray(x))
    spike_rate = jax.vmap(simulation.encoder.spike_rate, in_axes=(0, 0, None))

    def add_step(counts: Array, t: Array) -> tuple[Array, Array]:
        spikes = spike_rate(keys, scaled, t)
        if steps is not None:
            spikes = jnp.where((t < steps)[:, None, None, None], spikes, 0)
        return counts + spikes, spikes.sum((1, 2, 3))

    all_steps = jnp.arange(simulation.timesteps)
    counts, by_step = lax.scan(add_step, jnp.zeros_like(scaled), all_steps)
    return counts, by_step.T


def integer_scale(network: Network, simulation: Simulation) -> float | None:
    """The factor that makes whole numbers of the input, if there is one."""
    return simulation.encoder.integer_scale(network.largest_input)


def example_keys(x: np.ndarray, seed: int) -> np.ndarray:
    """Key data, uint32 [N, 2], from the values: an example gets the same spikes in any company."""
    return np.array([(seed, zlib.crc32(_as_bytes(example))) for example in x], np.uint32)


def _as_bytes(example: np.ndarray) -> bytes:
    """Real values that are 8-bit pixels over 255 count as those pixels."""
    if example.dtype != np.uint8:
        pixels = np.rint(255 * example.clip(0, 1)).astype(np.uint8)
        if np.array_equal(pixels / np.float32(255), example):
            return pixels.tobytes()
    return example.tobytes()
