"""How far an SNN's outputs are from its ANN's, and from any targets. This needs no labels."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snn_jax.data import Split
from snn_jax.graph.network import Network

MAX_BYTES = 2 * 10**9  # of the ANN's outputs, which are kept for the comparison


class Reference(NamedTuple):
    """What the outputs are compared with. Each is [N, ...]."""

    outputs: Any  # the ANN's
    targets: Any = None


def distances(outputs: Array, reference: Reference) -> dict[str, Array]:
    """For outputs [T, batch, ...], each example's share in the figures below, [T, batch]."""
    flat = outputs.reshape(*outputs.shape[:2], -1)
    ann = reference.outputs.reshape(1, flat.shape[1], -1)
    log_p, log_q = jax.nn.log_softmax(ann), jax.nn.log_softmax(flat)
    found = {
        "kl_divergence": (jnp.exp(log_p) * (log_p - log_q)).sum(-1),
        "relative_error": jnp.square(flat - ann).sum(-1),
    }
    if reference.targets is not None:
        found["target_error"] = jnp.square(flat - reference.targets.reshape(ann.shape)).sum(-1)
    return found


def figures(means: dict[str, np.ndarray], reference: Reference) -> dict[str, np.ndarray]:
    """From the means of `distances` over the examples, each [T]:

    kl_divergence  = mean of Σ p·log(p/q), in nats, for the ANN's softmax p and the SNN's q
    relative_error = ‖SNN − ANN‖ / ‖ANN‖, over all examples together
    target_error   = ‖SNN − targets‖ / ‖targets‖
    """
    found = {"kl_divergence": np.maximum(means["kl_divergence"], 0)}
    for name, wanted in ("relative_error", reference.outputs), ("target_error", reference.targets):
        if wanted is not None:
            found[name] = np.sqrt(means[name] * len(wanted)) / _norm(wanted)
    return found


def relative_error(outputs: np.ndarray, wanted: np.ndarray) -> float:
    """‖outputs − wanted‖ / ‖wanted‖, over all examples together."""
    return float(np.sqrt(np.square(outputs - wanted).sum(dtype=float))) / _norm(wanted)


def worst_error(network: Network, readout: np.ndarray, wanted: np.ndarray) -> float:
    """The largest `relative_error` of any output, so that a large one hides no small one's."""
    each_output = network.graph.each_output
    return float(np.max(list(map(relative_error, each_output(readout), each_output(wanted)))))


def compares_outputs(network: Network, split: Split) -> bool:
    """Whether the ANN's outputs are kept, to set the SNN's beside them."""
    return network.graded or not split.has_labels


def may_be_scores(network: Network, split: Split) -> bool:
    """Whether the outputs are the scores of classes, or could be for all that the data says."""
    return split.has_labels or (split.targets is None and network.graph.gives_scores)


def _norm(x: np.ndarray) -> float:
    return float(np.sqrt(np.square(x).sum(dtype=float))) or 1.0
