"""From a batch of raw examples to the first layer's input at each step."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from snn_jax.core.encoders import Inputs, inputs_of
from snn_jax.data.frames import are_counts
from snn_jax.data.scaling import standardise
from snn_jax.graph.network import Examples, Keys, Network
from snn_jax.simulation.options import Simulation


def encode(network: Network, simulation: Simulation, x: Examples, keys: Keys) -> Inputs:
    """A constant input comes for one step only, so that the first layer runs once."""
    inputs = inputs_of(simulation.encoder, _scaled(network, simulation, x), keys)
    if simulation.encoder.constant:
        return lambda times: inputs(times[:1])
    return inputs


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


def _scaled(network: Network, simulation: Simulation, x: Examples) -> Array:
    if simulation.encoder.takes_frames:
        return standardise(_with_time_axis(x), network.mean, network.std)
    return network.scale(jnp.asarray(x))


def _with_time_axis(x: Examples) -> Array:
    """[batch, F, H, W, C]. A live stream comes one frame at a time."""
    return jnp.reshape(x, (len(x), -1, *x.shape[-3:]))
