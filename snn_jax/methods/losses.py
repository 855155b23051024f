"""The losses of fine-tuning: the paper's, TET, and those for values and for targets by step."""

import jax.numpy as jnp
import optax
from jax import Array

from snn_jax.catalogue import Catalogue
from snn_jax.core.simulation import Output
from snn_jax.core.training import Loss, cross_entropy
from snn_jax.errors import InputError

__all__ = ["cross_entropy", "tet"]


def tet(output: Output, targets: Array) -> Array:
    """Temporal efficient training (TET; Deng et al., ICLR 2022): each step must be right by itself.

        mean over t of cross-entropy(s·I[t], targets)

    I[t] is the readout's current at step t. Their second term, which pulls I[t] towards a constant,
    is left out.

    Args:
        output: What `simulate` returns.
        targets: The probability of each class, [batch, classes].

    Returns:
        Each example's loss, [batch].

    Examples:
        >>> output = snn_jax.simulate(network, snn, simulation, images)
        >>> snn_jax.losses.tet(output, jnp.eye(10)[:4]).shape
        (4,)
    """
    steps = len(output.logits_by_step)
    each_step = steps * jnp.diff(output.logits_by_step, axis=0, prepend=0)
    return optax.softmax_cross_entropy(each_step, targets[None]).mean(0)


def squared_error(output: Output, targets: Array) -> Array:
    """The mean over the outputs of (s·U[T]/T − y)², for values y [batch, outputs]."""
    return jnp.square(output.logits - targets).mean(1)


def cross_entropy_by_step(output: Output, targets: Array) -> Array:
    """The mean cross-entropy of the steps that have a target, [batch, T, classes] or NaN."""
    logits, has_target = output.logits_by_step.swapaxes(0, 1), ~jnp.isnan(targets[:, :, :1])
    losses = optax.softmax_cross_entropy(logits, jnp.nan_to_num(targets))
    return _mean_where(losses[:, :, None], has_target)


def squared_error_by_step(output: Output, targets: Array) -> Array:
    """The mean squared error of the values that have a target, [batch, T, outputs] or NaN."""
    errors = output.logits_by_step.swapaxes(0, 1) - jnp.nan_to_num(targets)
    return _mean_where(jnp.square(errors), ~jnp.isnan(targets))


def _mean_where(losses: Array, counts: Array) -> Array:
    return losses.sum((1, 2), where=counts) / jnp.maximum(counts.sum((1, 2)), 1)


def loss_for(kind: str | None, given: str | Loss = "cross_entropy") -> Loss:
    """The `given` loss for this kind of targets. The default becomes the one that suits them."""
    loss = LOSSES.value(given)
    if kind not in _SUITING:
        return loss
    if loss is tet:
        raise InputError("finetune.loss=tet needs one class for each example; leave it out.")
    return _SUITING[kind] if loss is cross_entropy else loss


_SUITING: dict[str | None, Loss] = {
    "values": squared_error,
    "classes_by_step": cross_entropy_by_step,
    "values_by_step": squared_error_by_step,
}
LOSSES = Catalogue(
    "finetune.loss",
    {"cross_entropy": cross_entropy, "tet": tet},
    is_value=callable,
    own="a function loss(output, targets)",
)
