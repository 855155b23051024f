"""The loss of a spiking network and its gradient, by full or truncated BPTT (Algorithm 3)."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float

from snn_jax.graph.network import Images, Keys, Network
from snn_jax.simulation import batching, unroll
from snn_jax.simulation.snn import SNN, Rule, Simulation
from snn_jax.spiking import neurons

Targets = Float[Array, "batch classes"]  # one-hot labels, or any distribution over the classes
Totals = tuple[Float[Array, ""], SNN]  # a loss and its gradient


def loss(
    carry: unroll.Carry, targets: Targets, log_scale: Array, steps: int, rule: Rule
) -> Float[Array, " batch"]:
    """Cross-entropy of s·U[t]/T (Eq. 5 and 6), plus spike_penalty·max(0, n − spike_budget)/T.

    n is an image's spikes per neuron so far. STDB cannot revive a neuron that has gone silent, so
    without a budget the penalty goes on silencing them.
    """
    logits = jnp.exp(log_scale) * carry.readout / steps
    losses = optax.softmax_cross_entropy(logits, targets)
    if rule.spike_penalty:
        spikes = sum(state.spike_count.reshape(len(targets), -1).sum(1) for state in carry.layers)
        size = sum(math.prod(state.spike_count.shape[1:]) for state in carry.layers)
        losses += rule.spike_penalty * jax.nn.relu(spikes / size - rule.spike_budget) / steps
    return losses


def backpropagate(
    network: Network,
    simulation: Simulation,
    rule: Rule,
    snn: SNN,
    inputs: unroll.Inputs,
    targets: Targets,
    masks: list[Array],
    totals: Totals,
    longest_block: int = neurons.MAX_BLOCK,
) -> Totals:
    """Add these images' summed loss and its gradient to `totals`.

    There is a loss after each window and at T. State crosses a window's end; gradient does not.
    """
    steps = simulation.timesteps
    window = rule.window or steps
    simulate = partial(unroll.unroll, masks=masks, longest_block=longest_block)

    def window_loss(snn: SNN, carry: unroll.Carry, start: Array) -> tuple[Array, unroll.Carry]:
        carry, _ = simulate(network, snn, simulation, inputs, carry, rule, start=start)
        return loss(carry, targets, snn.log_scale, steps, rule).sum(), carry

    def add_window(state: tuple[unroll.Carry, Totals], start: Array) -> tuple[Any, None]:
        carry, totals = state
        (value, carry), gradient = jax.value_and_grad(window_loss, has_aux=True)(snn, carry, start)
        return (carry, jax.tree.map(jnp.add, totals, (value, gradient))), None

    rest = unroll.at_rest(network, simulation, len(targets))
    (_, totals), _ = lax.scan(add_window, (rest, totals), jnp.arange(0, steps, window))
    return totals


def loss_and_gradient(
    network: Network,
    simulation: Simulation,
    rule: Rule,
    micro_batch: int | None = None,
    longest_block: int = neurons.MAX_BLOCK,
) -> Callable[[SNN, Images, Array, Keys], Totals]:
    """The function from (snn, images, targets, one key per image) to the mean loss and gradient.

    It goes through the batch a few images at once. `micro_batch` and `longest_block` bound its
    memory and change no result.
    """
    most = micro_batch or batching.images_at_once(network, rule.window or simulation.timesteps)

    def evaluate(snn: SNN, images: Images, targets: Array, keys: Keys) -> Totals:
        def add_images(totals: Totals, part: tuple[Array, Array, Array]) -> tuple[Totals, None]:
            images, targets, keys = part
            input_keys, dropout_keys = jax.vmap(jax.random.split, out_axes=1)(keys)
            inputs = unroll.encode(network, simulation, images, input_keys)
            masks = network.dropout_masks(dropout_keys)
            return backpropagate(
                network, simulation, rule, snn, inputs, targets, masks, totals, longest_block
            ), None

        parts = batching.in_parts((images, targets, keys), most)
        totals, _ = lax.scan(add_images, (jnp.zeros(()), jax.tree.map(jnp.zeros_like, snn)), parts)
        return jax.tree.map(lambda total: total / len(targets), totals)

    return evaluate
