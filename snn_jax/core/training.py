"""Training through the spikes (Algorithm 3): the loss, and one step across all devices.

The gradient of Eq. 7 to 10 is that of `loss`, by autodiff through time and through `spike`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax
from jax import Array, lax

from snn_jax.core.simulation import Output, Trial, forward

AXIS = "devices"
Loss = Callable[[Output, Array], Array]  # with the targets, to one value for each example


def cross_entropy(output: Output, targets: Array) -> Array:
    """The cross-entropy of the last logits (Eq. 5 and 6).

        −Σ targets · log softmax(s·U[T]/T)

    Args:
        output: What `snn_jax.simulate` returns.
        targets: The probability of each class, [batch, classes].

    Returns:
        Each example's loss, [batch].

    Examples:
        >>> output = snn_jax.simulate(network, snn, simulation, images)
        >>> snn_jax.losses.cross_entropy(output, jnp.eye(10)[:4]).shape
        (4,)
    """
    return optax.softmax_cross_entropy(output.logits, targets)


def loss(trial: Trial, targets: Array, criterion: Loss = cross_entropy) -> Array:
    """Simulate the trial, and sum its examples' losses."""
    return criterion(forward(trial), targets).sum()


class TrainState(NamedTuple):
    """What a step of training changes: any tree of parameters, and optax's state for them."""

    parameters: Any
    optimizer: optax.OptState


def train_step(
    loss_and_gradient: Callable[[Any, Any], tuple[Array, Any]],
    optimizer: optax.GradientTransformation,
) -> Callable[[TrainState, Any], tuple[TrainState, Array]]:
    """One step of an optimiser under `pmap`, on the mean of all devices' gradients.

    Args:
        loss_and_gradient: From the parameters and one device's share of a batch to its mean loss
            and the gradient of that, as `jax.value_and_grad` makes it.
        optimizer: Any of optax's. It is handed the loss as `value`.

    Returns:
        The step, from a state and a batch to the next state and the loss. Each of their arrays is
        [devices, ...]. It uses up the state that it is given.
    """
    optimizer = optax.with_extra_args_support(optimizer)

    def update(state: TrainState, gradient: Any, loss: Array) -> TrainState:
        updates, moments = optimizer.update(gradient, state.optimizer, state.parameters, value=loss)
        return TrainState(optax.apply_updates(state.parameters, updates), moments)

    def step(state: TrainState, batch: Any) -> tuple[TrainState, Array]:
        loss, gradient = loss_and_gradient(state.parameters, batch)
        if jax.device_count() > 1:  # Even on one device, the mean would copy the gradient.
            loss, gradient = lax.pmean((loss, gradient), AXIS)
        return _in_place(update, state, gradient, loss), loss

    return jax.pmap(step, AXIS, donate_argnums=0)


def _in_place(update: Callable[..., TrainState], *arguments: Any) -> TrainState:
    """`update` on arrays that keep their device axis: XLA copies one whose shape ever changes."""
    updated = jax.vmap(update)(*jax.tree.map(lambda x: x[None], arguments))
    return jax.tree.map(lambda x: x[0], updated)
