"""What training and evaluation ask of a task."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from snn_jax.errors import InputError
from snn_jax.graph.network import Network
from snn_jax.simulation.checks import tracing_failure
from snn_jax.simulation.options import Simulation
from snn_jax.simulation.simulate import Output

Loss = Callable[[Output, Array], Array]


class Task(NamedTuple):
    """A loss and a score, each with one value per example.

    Attributes:
        loss: From an `Output` and the targets [batch, outputs] to what fine-tuning minimises.
        answer: From logits [..., outputs] to what the network says.
        score: From answers [..., batch] and the right ones [batch] to how good each is.
    """

    loss: Loss
    answer: Callable[[Array], Array]
    score: Callable[[Array, Array], Array]


def check_loss(loss: Loss, network: Network, simulation: Simulation) -> None:
    """Trace `loss`, so that a fault in it shows before any long work."""
    batch = 1009  # No other axis is likely to have this length.

    def on_zeros() -> Array:
        logits = jnp.zeros((simulation.timesteps, batch, network.classes))
        counts = tuple(jnp.zeros((batch, *layer.shape)) for layer in network.layers)
        return jnp.asarray(loss(Output(logits[-1], logits, counts), logits[-1]))

    try:
        shape = jax.eval_shape(on_zeros).shape
    except Exception as error:  # the user's code may fail in any way
        failure = tracing_failure("finetune.loss", error).replace(str(batch), "batch")
        raise InputError(
            f"{failure} It is given an Output, and targets [batch, classes] of probabilities."
        ) from error
    if shape != (batch,):
        raise InputError(
            f"finetune.loss returns the shape {str(shape).replace(str(batch), 'batch')}; return "
            "one loss per example, [batch], and leave the mean to fine-tuning."
        )
