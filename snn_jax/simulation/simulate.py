"""One batch through a spiking network, as a function that JAX can differentiate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from snn_jax.errors import InputError
from snn_jax.graph.network import Images, Keys, Network
from snn_jax.simulation import arguments
from snn_jax.simulation.rates import through_rates
from snn_jax.simulation.snn import SNN, Rule, Simulation
from snn_jax.simulation.unroll import Carry, at_rest, encode, fold, unroll


class Output(NamedTuple):
    """What `simulate` returns.

    Attributes:
        logits: s·U[T]/T, [batch, classes].
        logits_by_step: s·U[t]/T, [T, batch, classes].
        spike_counts: For each layer [batch, ...], over all T steps and of either sign.
    """

    logits: Float[Array, "batch classes"]
    logits_by_step: Float[Array, "T batch classes"]
    spike_counts: tuple[Array, ...]


def simulate(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    images: Images,
    key: PRNGKeyArray | None = None,
    *,
    rule: Rule | None = None,
    dropout: bool = False,
) -> Output:
    """Run T steps on a batch. This works under `jax.jit` and `jax.grad`.

    Each layer is a `lif` of its current. The readout adds its current up, and does not fire:

        U[t] = U[t−1] + I[t]

    The whole batch runs at once, so memory grows with it.

    Args:
        network: The network.
        snn: Its weights, thresholds and leaks.
        simulation: How it runs.
        images: uint8 [batch, H, W, C].
        key: One key or one per image, for the Poisson input and the dropout masks.
        rule: Sets the gradient. None is STDB, with thresholds and leaks held fixed.
        dropout: Drops neurons as in training, with one mask for all steps.

    Returns:
        The logits and the spike counts.

    Examples:
        >>> def spikes(snn):
        ...     return snn_jax.simulate(network, snn, simulation, images).spike_counts[0].mean()
        >>> jax.jit(jax.grad(spikes))(snn).weights["Conv_0"]["kernel"].shape
        (3, 3, 1, 4)
    """
    rule = arguments.check_rule(rule, simulation)
    arguments.check_simulation(network, simulation)
    arguments.check_snn(network, snn)
    if rule.window or rule.spike_penalty:
        raise InputError(
            "A rule's window and spike_penalty belong to finetune's loss; leave them out, and "
            "build your own loss from logits_by_step and spike_counts."
        )
    images = arguments.as_images(network, images)
    keys = arguments.as_keys(key, len(images))
    return output_and_state(network, snn, simulation, images, keys, rule, dropout)[0]


def output_and_state(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    images: Images,
    keys: Keys,
    rule: Rule,
    dropout: bool = False,
) -> tuple[Output, Carry]:
    """`simulate`, on checked arguments, with the state that it ends in."""
    masks = []
    if dropout:
        keys, dropout_keys = jax.vmap(jax.random.split, out_axes=1)(keys)
        masks = network.dropout_masks(dropout_keys)
    inputs, rest = (
        encode(network, simulation, images, keys),
        at_rest(network, simulation, len(images)),
    )
    by_rates, steps = rule.gradient == "rate", simulation.timesteps
    spiking = jax.lax.stop_gradient(snn) if by_rates else snn
    carry, readouts = unroll(
        network, spiking, simulation, inputs, rest, rule, masks=masks, observe=lambda b: b.readouts
    )
    readouts = fold(readouts)[:steps]
    if by_rates:
        measured, carry = carry, through_rates(network, snn, simulation, rule, images, masks, carry)
        so_far = jnp.maximum(jnp.arange(1, steps + 1) - simulation.settling, 0)
        readouts += (so_far / so_far[-1])[:, None, None] * (carry.readout - measured.readout)[None]
    scale, counts = jnp.exp(snn.log_scale), tuple(state.spike_count for state in carry.layers)
    return Output(scale * carry.readout / steps, scale * readouts / steps, counts), carry
