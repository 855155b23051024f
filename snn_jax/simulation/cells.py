"""Each layer's parameters, as its neurons see them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from snn_jax.core.neurons import Cell
from snn_jax.graph.network import Network
from snn_jax.graph.snn import NEURON_PARAMETERS, SNN
from snn_jax.simulation.options import Rule, Simulation


def draw_neuron_parameters(network: Network, simulation: Simulation, seed: int) -> dict[str, Any]:
    """The neuron's own parameters for each layer that has any, by the layer's number."""
    drawn = {}
    for number, neuron in enumerate(simulation.neurons(len(network.layers))):
        key = jax.random.fold_in(jax.random.key(seed), number)
        parameters = neuron.parameters(key, network.layers[number].shape)
        if jax.tree.leaves(parameters):
            drawn[str(number)] = jax.tree.map(jnp.float32, parameters)
    return drawn


def with_neuron_parameters(
    network: Network, snn: SNN, simulation: Simulation, seed: int = 0
) -> SNN:
    """Draw the neuron's own parameters, such as recurrent weights, for a loop of your own to train.

    `convert` and `finetune` do this themselves.

    Args:
        network: The layers, and the input that they take.
        snn: Its weights, thresholds and leaks.
        simulation: Names the neuron.
        seed: Decides the parameters.

    Returns:
        `snn`, with `weights["neuron_parameters"]` if the neuron needs some and it had none.

    Examples:
        >>> recurrent = snn_jax.Simulation(8, recurrent=True)
        >>> complete = snn_jax.with_neuron_parameters(network, snn, recurrent)
        >>> complete.weights["neuron_parameters"]["1"]["kernel"].shape
        (32, 32)
    """
    if NEURON_PARAMETERS in snn.weights:
        return snn
    drawn = draw_neuron_parameters(network, simulation, seed)
    return snn._replace(weights={**snn.weights, NEURON_PARAMETERS: drawn}) if drawn else snn


def with_leaks_per_channel(network: Network, snn: SNN) -> SNN:
    """`snn`, with a copy of each layer's leak for every channel. A dense neuron is a channel."""
    layers = zip(snn.leaks, network.layers, strict=True)
    leaks = (jnp.asarray(leak) * jnp.ones(layer.shape[-1]) for leak, layer in layers)
    return snn._replace(leaks=tuple(leaks))


def hold_fixed(snn: SNN, rule: Rule) -> SNN:
    """`snn`, with no gradient for what `rule` does not learn."""
    if not rule.learn_thresholds:
        snn = snn._replace(thresholds=lax.stop_gradient(snn.thresholds))
    if not rule.learn_leaks:
        snn = snn._replace(leaks=lax.stop_gradient(snn.leaks))
    return snn


def cells_of(network: Network, snn: SNN, simulation: Simulation) -> list[Cell]:
    """A cell for each layer.

    On an integer grid the neurons count in its steps, so that a tie with the threshold is exact.
    """
    integers = snn.integer_thresholds
    thresholds = snn.thresholds if integers is None else integers[:-1]
    weights = with_neuron_parameters(network, snn, simulation).weights
    own = weights.get(NEURON_PARAMETERS, {})
    return [
        Cell(
            threshold=jnp.asarray(thresholds[layer], jnp.float32),
            leak=jnp.asarray(snn.leaks[layer], jnp.float32),
            initial_potential=simulation.initial_potential,
            parameters=own.get(str(layer), {}),
        )
        for layer in range(len(network.layers))
    ]
