"""From a batch of raw examples to the first layer's input at each step."""

from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from snn_jax.core.encoders import Inputs, inputs_of
from snn_jax.data import Split
from snn_jax.data.frames import are_counts, padding_of
from snn_jax.graph.network import Examples, Keys, Network
from snn_jax.methods.encoders import Encoder, Frames
from snn_jax.simulation.options import Simulation

SEQUENCE_AXES = 4  # of one example: [F, H, W, C]


def steps_for(network: Network, simulation: Simulation, shape: tuple[int, ...]) -> int:
    """The steps that an example of this shape takes: T, unless it has other than T's frames."""
    if len(shape) < SEQUENCE_AXES or not network.time_bins:
        return simulation.timesteps
    return _in_steps(shape[0], simulation, network.time_bins)


def ends_of(network: Network, simulation: Simulation, x: Examples) -> Array:
    """The steps that each example takes without its padding, [batch]."""
    if not is_sequence(x):
        return jnp.full(len(x), simulation.timesteps)
    lengths = jnp.sum(~padding_of(x), axis=1)
    return _in_steps(lengths, simulation, network.time_bins or x.shape[1])


def ends_of_split(network: Network, simulation: Simulation, split: Split) -> np.ndarray:
    if split.lengths is None:
        return np.full(len(split), simulation.timesteps)
    return _in_steps(split.lengths, simulation, network.time_bins or split.example_shape[0])


def _in_steps(lengths: Any, simulation: Simulation, frames: int) -> Any:
    """⌈lengths·T/frames⌉, in whole numbers that stay small."""
    steps_per_frame = Fraction(simulation.timesteps, frames)
    return -(-lengths * steps_per_frame.numerator // steps_per_frame.denominator)


def is_sequence(x: Examples) -> bool:
    """Whether the batch is [batch, F, H, W, C]. A stream's frame has no F, and lasts for ever."""
    return x.ndim > SEQUENCE_AXES


def encode(network: Network, simulation: Simulation, x: Examples, keys: Keys) -> Inputs:
    """A constant input comes for one step only, so that the first layer runs once."""
    inputs = inputs_of(_encoder(network, simulation, x), _scaled(network, simulation, x), keys)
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

    With `steps` [batch], an example's spikes count only for that many first steps.
    """
    takes_frames = simulation.encoder.takes_frames
    scaled = events_of(network, x) if takes_frames else _scaled(network, simulation, x)
    spike_rate = jax.vmap(_encoder(network, simulation, x).spike_rate, in_axes=(0, 0, None))

    def add_step(counts: Array, t: Array) -> tuple[Array, Array]:
        spikes = spike_rate(keys, scaled, t)
        if steps is not None:
            spikes = jnp.where((t < steps)[:, None, None, None], spikes, 0)
        return counts + spikes, spikes.sum((1, 2, 3))

    all_steps = jnp.arange(steps_for(network, simulation, x.shape[1:]))
    counts, by_step = lax.scan(add_step, jnp.zeros((len(x), *network.input_shape)), all_steps)
    return counts, by_step.T


def events_of(network: Network, frames: Examples) -> Array:
    """Frames as counts of events, of which −1 is one. NaN if they are none, or lose a mean."""
    counts = jnp.where(frames == -1, 1, jnp.nan_to_num(frames))
    are_events = are_counts(counts) & (not np.any(network.mean))
    return jnp.where(are_events[:, None, None, None, None], counts, jnp.nan)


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


def _encoder(network: Network, simulation: Simulation, x: Examples) -> Encoder:
    if is_sequence(x) and network.time_bins:
        return Frames(simulation.timesteps, network.time_bins)
    return simulation.encoder


def _scaled(network: Network, simulation: Simulation, x: Examples) -> Array:
    if not simulation.encoder.takes_frames:
        return network.scale(jnp.asarray(x))
    return network.scale_frames(x if is_sequence(x) else x[:, None])
