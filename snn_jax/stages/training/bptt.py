"""The loss of a spiking network and its gradient, by full or truncated BPTT (Algorithm 3)."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from snn_jax.fast import bits
from snn_jax.graph import capacity
from snn_jax.graph.network import Examples, Keys, Network
from snn_jax.graph.snn import SNN
from snn_jax.simulation.inputs import Inputs, encode
from snn_jax.simulation.options import Rule, Simulation
from snn_jax.simulation.simulate import Output, output_of, split_keys
from snn_jax.simulation.simulator import State, advance, at_rest, fold
from snn_jax.tasks.task import Task

Targets = Float[Array, "batch outputs"]
Totals = tuple[Float[Array, ""], SNN]  # a loss and its gradient


def penalised_loss(task: Task, rule: Rule, output: Output, targets: Targets) -> Array:
    """The task's loss, plus spike_penalty·max(0, n − spike_budget)/T, for each example.

    n is the example's spikes per neuron so far. STDB cannot revive a neuron that has gone silent,
    so without a budget the penalty goes on silencing them.
    """
    losses = task.loss(output, targets)
    if not rule.spike_penalty:
        return losses
    counts = [layer.reshape(len(targets), -1) for layer in output.spike_counts]
    per_neuron = sum(layer.sum(1) for layer in counts) / sum(layer.shape[1] for layer in counts)
    steps = len(output.logits_by_step)
    return losses + rule.spike_penalty * jax.nn.relu(per_neuron - rule.spike_budget) / steps


def backpropagate(
    network: Network,
    simulation: Simulation,
    rule: Rule,
    task: Task,
    snn: SNN,
    inputs: Inputs,
    targets: Targets,
    dropout_masks: list[Array],
    totals: Totals,
    longest_block: int = bits.MAX_BLOCK,
) -> Totals:
    """Add these examples' summed loss and its gradient to `totals`.

    There is a loss after each window and at T. State crosses a window's end; gradient does not.
    The loss always sees T rows of logits, of which those still to come repeat the latest.
    """
    steps = simulation.timesteps
    window = rule.window or steps

    def window_loss(snn: SNN, state: State, readouts: Array) -> tuple[Array, tuple[State, Array]]:
        start = state.time
        # The first potentials may depend on what is learned, so the first window makes them anew.
        rest = at_rest(network, snn, simulation, len(targets), rule)
        state = jax.tree.map(partial(jnp.where, start == 0), rest, state) if rule.window else rest
        state, new_readouts = advance(
            network,
            snn,
            simulation,
            state,
            inputs,
            jnp.minimum(window, steps - start),
            rule,
            most_steps=window,
            dropout_masks=dropout_masks,
            observe=lambda block: block.readouts,
            longest_block=longest_block,
        )
        since_start = jnp.arange(steps) - start
        from_this_window = fold(new_readouts)[jnp.clip(since_start, 0, window - 1)]
        readouts = jnp.where((since_start < 0)[:, None, None], readouts, from_this_window)
        output = output_of(snn, simulation, state, readouts)
        return penalised_loss(task, rule, output, targets).sum(), (state, readouts)

    def add_window(carry: tuple[State, Array, Totals], _: None) -> tuple[Any, None]:
        state, readouts, totals = carry
        differentiated = jax.value_and_grad(window_loss, has_aux=True)
        (loss, (state, readouts)), gradient = differentiated(snn, state, readouts)
        return (state, readouts, jax.tree.map(jnp.add, totals, (loss, gradient))), None

    state = at_rest(network, snn, simulation, len(targets))
    readouts = jnp.zeros((steps, *state.readout.shape))
    (_, _, totals), _ = lax.scan(add_window, (state, readouts, totals), length=-(-steps // window))
    return totals


def loss_and_gradient(
    network: Network,
    simulation: Simulation,
    rule: Rule,
    task: Task,
    micro_batch: int | None = None,
    longest_block: int = bits.MAX_BLOCK,
) -> Callable[[SNN, Examples, Array, Keys], Totals]:
    """The function from (snn, x, targets, one key per example) to the mean loss and gradient.

    It goes through the batch a few examples at once. `micro_batch` and `longest_block` bound its
    memory and change no result.
    """
    window = rule.window or simulation.timesteps
    most = micro_batch or capacity.examples_at_once(network, window, with_gradient=True)
    add_gradient = partial(backpropagate, network, simulation, rule, task)

    def evaluate(snn: SNN, x: Examples, targets: Array, keys: Keys) -> Totals:
        def add_part(totals: Totals, part: tuple[Array, Array, Array]) -> tuple[Totals, None]:
            x, targets, keys = part
            input_keys, dropout_keys = split_keys(keys)
            inputs = encode(network, simulation, x, input_keys)
            masks = network.dropout_masks(dropout_keys)
            return add_gradient(snn, inputs, targets, masks, totals, longest_block), None

        zeros = jnp.zeros(()), jax.tree.map(jnp.zeros_like, snn)
        totals, _ = lax.scan(add_part, zeros, capacity.in_parts((x, targets, keys), most))
        return jax.tree.map(lambda total: total / len(targets), totals)

    return evaluate
