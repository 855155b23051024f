"""The loss of a spiking network and its rate gradient, for a whole batch."""

from collections.abc import Callable

import jax
from jax import Array, lax

from snn_jax.graph import capacity
from snn_jax.graph.network import Examples, Keys, Network
from snn_jax.graph.snn import SNN
from snn_jax.simulation.inputs import mean_input
from snn_jax.simulation.options import Rule, Simulation
from snn_jax.simulation.rates import through_rates
from snn_jax.simulation.simulate import output_of, run_all_steps, split_keys
from snn_jax.simulation.simulator import State, fold
from snn_jax.stages.training.bptt import Totals, penalised_loss
from snn_jax.tasks.task import Task


def loss_and_gradient(
    network: Network, simulation: Simulation, rule: Rule, task: Task
) -> Callable[[SNN, Examples, Array, Keys], Totals]:
    """As `bptt.loss_and_gradient`, with the same spikes and loss.

    The spikes are simulated a few examples at once. The backward pass is an ANN's, on all of them.
    """
    most = capacity.examples_at_once(network, simulation.timesteps)

    def evaluate(snn: SNN, x: Examples, targets: Array, keys: Keys) -> Totals:
        def simulate(part: tuple[Array, Array, Array]) -> tuple[State, Array]:
            x, input_keys, dropout_keys = part
            masks = network.dropout_masks(dropout_keys)
            state, readouts = run_all_steps(network, snn, simulation, x, input_keys, rule, masks)
            return state, readouts.swapaxes(0, 1)

        input_keys, dropout_keys = split_keys(keys)
        parts = capacity.in_parts((x, input_keys, dropout_keys), most)
        final, readouts = jax.tree.map(_join_parts, lax.map(simulate, parts))
        masks = network.dropout_masks(dropout_keys)
        mean = mean_input(network, simulation, x, input_keys)

        def mean_loss(snn: SNN) -> Array:
            state, by_step = through_rates(
                network, snn, simulation, rule, mean, masks, final, readouts.swapaxes(0, 1)
            )
            output = output_of(snn, simulation, state, by_step)
            return penalised_loss(task, rule, output, targets).mean()

        return jax.value_and_grad(mean_loss)(snn)

    return evaluate


def _join_parts(x: Array) -> Array:
    """[parts, examples, ...] to [batch, ...]. What the examples share, the parts share too."""
    return fold(x) if x.ndim > 1 else x[0]
