"""From a batch of raw examples to the first layer's input at each step."""

import zlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from snn_jax.data.frames import are_counts
from snn_jax.data.scaling import standardise
from snn_jax.graph.network import Examples, Keys, Network
from snn_jax.simulation.options import Simulation

# The input at the steps that it is asked for, or at a single step if it is constant.
Inputs = Callable[[Int[Array, " block"]], Float[Array, "block batch ..."]]


def encode(network: Network, simulation: Simulation, x: Examples, keys: Keys) -> Inputs:
    """Each example has a key of its own, so its batch does not matter."""
    encoder = simulation.encoder
    scaled = _scaled(network, simulation, x)
    over_examples = jax.vmap(encoder.at_step, in_axes=(0, 0, None))
    over_steps = jax.vmap(over_examples, in_axes=(None, None, 0))
    return lambda steps: over_steps(keys, scaled, steps[:1] if encoder.constant else steps)


def mean_input(network: Network, simulation: Simulation, x: Examples, keys: Keys) -> Array:
    """The input's mean over all T steps, [batch, ...]."""
    mean = jax.vmap(simulation.encoder.mean, in_axes=(0, 0, None))
    return mean(keys, _scaled(network, simulation, x), simulation.timesteps)


def input_spikes(
    network: Network, simulation: Simulation, x: Examples, keys: Keys, steps: Array | None = None
) -> tuple[Float[Array, "batch ..."], Float[Array, "batch T"]]:
    """Each input's spikes over all steps, and each step's spikes over all inputs.

    With `steps` [batch], an example's spikes count only for that many first steps. Frames are
    spikes if they are counts of events and no mean is taken off them. Other frames give NaN.
    """
    scaled = _scaled(network, simulation, x)
    if simulation.encoder.takes_frames:
        counts = _with_time_axis(x)
        are_spikes = are_counts(counts) & (not np.any(network.mean))
        scaled = jnp.where(are_spikes[:, None, None, None, None], counts, jnp.nan)
    spike_rate = jax.vmap(simulation.encoder.spike_rate, in_axes=(0, 0, None))

    def add_step(counts: Array, t: Array) -> tuple[Array, Array]:
        spikes = spike_rate(keys, scaled, t)
        if steps is not None:
            spikes = jnp.where((t < steps)[:, None, None, None], spikes, 0)
        return counts + spikes, spikes.sum((1, 2, 3))

    all_steps = jnp.arange(simulation.timesteps)
    counts, by_step = lax.scan(add_step, jnp.zeros((len(x), *network.input_shape)), all_steps)
    return counts, by_step.T


def sends_spikes(simulation: Simulation, input_spikes: np.ndarray) -> bool:
    """Whether the input costs what spikes do, given the mean of `input_spikes` over examples."""
    if simulation.encoder.takes_frames:
        return not np.isnan(input_spikes).any()
    return simulation.encoder.spikes


def integer_scale(network: Network, simulation: Simulation) -> float | None:
    """The factor that makes whole numbers of the input, if there is one."""
    if simulation.encoder.takes_frames:  # Counts of events are whole numbers before the scaling.
        is_one_factor = not np.any(network.mean) and np.size(network.std) == 1
        return float(np.ravel(network.std)[0]) if is_one_factor else None
    return simulation.encoder.integer_scale(network.largest_input)


def example_keys(x: np.ndarray, seed: int) -> np.ndarray:
    """Key data, uint32 [N, 2], from the values: an example gets the same spikes in any company."""
    return np.array([(seed, zlib.crc32(_as_bytes(example))) for example in x], np.uint32)


def _scaled(network: Network, simulation: Simulation, x: Examples) -> Array:
    if simulation.encoder.takes_frames:
        return standardise(_with_time_axis(x), network.mean, network.std)
    return network.scale(jnp.asarray(x))


def _with_time_axis(x: Examples) -> Array:
    """[batch, F, H, W, C]. A live stream comes one frame at a time."""
    return jnp.reshape(x, (len(x), -1, *x.shape[-3:]))


def _as_bytes(example: np.ndarray) -> bytes:
    """Real values that are 8-bit pixels over 255 count as those pixels."""
    if example.dtype != np.uint8:
        pixels = np.rint(255 * example.clip(0, 1)).astype(np.uint8)
        if np.array_equal(pixels / np.float32(255), example):
            return pixels.tobytes()
    return example.tobytes()
