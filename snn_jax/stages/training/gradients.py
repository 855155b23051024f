"""The loss of a spiking network on a batch, and its gradient, a few examples at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from snn_jax.core.simulation import State, Trial, fold, run
from snn_jax.core.training import Loss, cross_entropy, loss
from snn_jax.fast.rate_gradient import through_rates
from snn_jax.graph import capacity
from snn_jax.graph.network import Examples, Keys, Network
from snn_jax.graph.snn import SNN
from snn_jax.methods.spike_penalty import with_spike_penalty
from snn_jax.methods.truncation import add_windows
from snn_jax.runtime import devices, memory
from snn_jax.simulation.cells import hold_fixed
from snn_jax.simulation.inputs import ends_of, mean_input
from snn_jax.simulation.options import Rule, Simulation
from snn_jax.simulation.simulate import split_keys
from snn_jax.simulation.trials import trial_of

Totals = tuple[Array, SNN]  # a loss and its gradient


def loss_and_gradient(
    network: Network, simulation: Simulation, rule: Rule, criterion: Loss = cross_entropy
) -> Callable[[SNN, Examples, Any, Keys], Totals]:
    """The function from (snn, x, targets, one key per example) to the mean loss and gradient."""
    if rule.spike_penalty > 0:
        criterion = with_spike_penalty(
            criterion, rule.spike_penalty, rule.spike_budget, simulation.timesteps
        )

    def training_trial(snn: SNN, x: Examples, keys: Keys) -> Trial:
        input_keys, dropout_keys = split_keys(keys)
        masks = network.dropout_masks(dropout_keys)
        return trial_of(network, snn, simulation, x, input_keys, rule, masks)

    def through_time(snn: SNN, x: Examples, targets: Array, keys: Keys) -> Totals:
        def add_part(totals: Totals, part: tuple[Array, Array, Array]) -> tuple[Totals, None]:
            x, targets, keys = part

            def trial(snn: SNN) -> Trial:
                return training_trial(snn, x, keys)

            if rule.window:
                ends = ends_of(network, simulation, x)
                return add_windows(trial, snn, targets, criterion, rule.window, ends, totals), None
            found = jax.value_and_grad(lambda snn: loss(trial(snn), targets, criterion))(snn)
            return jax.tree.map(jnp.add, totals, found), None

        most = part_size(network, simulation, rule, len(x))
        zeros = jnp.zeros(()), jax.tree.map(jnp.zeros_like, snn)
        totals, _ = lax.scan(add_part, zeros, capacity.in_parts((x, targets, keys), most))
        return jax.tree.map(lambda total: total / len(targets), totals)

    def by_rates(snn: SNN, x: Examples, targets: Array, keys: Keys) -> Totals:
        """Only the spikes come in parts. The backward pass is an ANN's, on the whole batch."""

        def simulate(part: tuple[Array, Array]) -> tuple[State, Array]:
            state, readouts = run(training_trial(snn, *part), lambda block: block.readouts)
            return state, readouts.swapaxes(0, 1)

        most = part_size(network, simulation, rule, len(x))
        parts = lax.map(simulate, capacity.in_parts((x, keys), most))
        final, readouts = jax.tree.map(_join_parts, parts)
        mean = mean_input(network, simulation, x, split_keys(keys)[0])

        def mean_loss(snn: SNN) -> Array:
            trial, thresholds = training_trial(snn, x, keys), hold_fixed(snn, rule).thresholds
            output = through_rates(
                trial, thresholds, simulation.settling, mean, final, readouts.swapaxes(0, 1)
            )
            return criterion(output, targets).mean()

        return jax.value_and_grad(mean_loss)(snn)

    return {"bptt": through_time, "rate": by_rates}[rule.gradient]


def part_size(network: Network, simulation: Simulation, rule: Rule, examples: int) -> int:
    """The most of a device's `examples` that are simulated at once.

    Several parts need room for the sum of their gradients. If that is large, a CPU halves them.
    """
    if rule.gradient == "rate":
        return min(examples, capacity.examples_at_once(network, simulation.timesteps))
    steps = rule.window or simulation.timesteps
    most = capacity.examples_at_once(network, steps, with_gradient=True)
    gradient_bytes = 4 * network.graph.size
    if examples > most and devices.on_cpu() and gradient_bytes > memory.SMALL_BYTES:
        return max(1, most // 2)
    return min(examples, most)


def _join_parts(x: Array) -> Array:
    """[parts, examples, ...] to [batch, ...]. What the examples share, the parts share too."""
    if x.ndim == 1:
        return x[0]
    return fold(x)
