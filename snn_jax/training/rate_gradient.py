"""The loss of a spiking network and its rate gradient, for a whole batch."""

from collections.abc import Callable

import jax
from jax import lax
from jaxtyping import Array

from snn_jax.graph.network import Images, Keys, Network
from snn_jax.simulation import batching, unroll
from snn_jax.simulation.rates import through_rates
from snn_jax.simulation.snn import SNN, Rule, Simulation
from snn_jax.training.bptt import Totals, loss


def loss_and_gradient(
    network: Network, simulation: Simulation, rule: Rule
) -> Callable[[SNN, Images, Array, Keys], Totals]:
    """As `bptt.loss_and_gradient`, with the same spikes and loss.

    The spikes are simulated a few images at once. The backward pass is an ANN's, on all of them.
    """

    def evaluate(snn: SNN, images: Images, targets: Array, keys: Keys) -> Totals:
        input_keys, dropout_keys = jax.vmap(jax.random.split, out_axes=1)(keys)

        def simulate(part: tuple[Array, Array, Array]) -> unroll.Carry:
            images, input_keys, dropout_keys = part
            inputs = unroll.encode(network, simulation, images, input_keys)
            rest, masks = (
                unroll.at_rest(network, simulation, len(images)),
                network.dropout_masks(dropout_keys),
            )
            return unroll.unroll(network, snn, simulation, inputs, rest, masks=masks)[0]

        most = batching.images_at_once(network, simulation.timesteps)
        parts = batching.in_parts((images, input_keys, dropout_keys), most)
        final = jax.tree.map(unroll.fold, lax.map(simulate, parts))
        masks = network.dropout_masks(dropout_keys)

        def mean_loss(snn: SNN) -> Array:
            carry = through_rates(network, snn, simulation, rule, images, masks, final)
            return loss(carry, targets, snn.log_scale, simulation.timesteps, rule).mean()

        return jax.value_and_grad(mean_loss)(snn)

    return evaluate
