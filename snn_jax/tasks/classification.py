"""Classification, which is the paper's task."""

import jax.numpy as jnp
import optax
from jax import Array

from snn_jax.simulation.simulate import Output
from snn_jax.tasks.task import Task


def cross_entropy(output: Output, targets: Array) -> Array:
    """The cross-entropy of the last logits (the paper's Eq. 5 and 6).

        −Σ targets · log softmax(s·U[T]/T)

    Args:
        output: What `simulate` returns.
        targets: The probability of each class, [batch, classes].

    Returns:
        Each example's loss, [batch].

    Examples:
        >>> output = snn_jax.simulate(network, snn, simulation, images)
        >>> snn_jax.losses.cross_entropy(output, jnp.eye(10)[:4]).shape
        (4,)
    """
    return optax.softmax_cross_entropy(output.logits, targets)


CLASSIFICATION = Task(cross_entropy, answer=lambda logits: logits.argmax(-1), score=jnp.equal)
