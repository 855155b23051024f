"""The losses of fine-tuning: the paper's, and one on every step's logits."""

import jax.numpy as jnp
import optax
from jax import Array

from snn_jax.catalogue import Catalogue
from snn_jax.core.simulation import Output
from snn_jax.core.training import cross_entropy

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


LOSSES = Catalogue(
    "finetune.loss",
    {"cross_entropy": cross_entropy, "tet": tet},
    is_value=callable,
    own="a function loss(output, targets)",
)
