"""A loss that also counts the spikes."""

import jax
from jax import Array

from snn_jax.core.simulation import Output
from snn_jax.core.training import Loss


def with_spike_penalty(criterion: Loss, penalty: float, budget: float, timesteps: int) -> Loss:
    """`criterion`, plus penalty·max(0, n − budget)/T, where n is an example's spikes per neuron.

    STDB cannot revive a neuron that has gone silent, so without a budget the penalty goes on
    silencing them.
    """

    def penalised(output: Output, targets: Array) -> Array:
        counts = [layer.reshape(len(targets), -1) for layer in output.spike_counts]
        spikes = sum(layer.sum(1) for layer in counts)
        neurons = sum(layer.shape[1] for layer in counts)
        excess = jax.nn.relu(spikes / neurons - budget)
        return criterion(output, targets) + penalty * excess / timesteps

    return penalised
