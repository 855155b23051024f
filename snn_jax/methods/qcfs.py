"""Training an ANN with QCFS: the schedule of levels, and a start from trained weights."""

import dataclasses

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from snn_jax.data import Split
from snn_jax.graph.editing import LOG_THRESHOLDS
from snn_jax.graph.network import Network
from snn_jax.graph.running import Weights
from snn_jax.methods.percentiles import least_error_thresholds

MEASURED_IMAGES = 256
WARM_START = 0.7  # where trained weights enter the schedule of `levels_at`


def levels_at(progress: float, levels: int) -> int:
    """The levels that training uses when `progress` of it is done. With 0 it does not round.

    Rounding slows learning, most where it is coarse, so fewer than 4 levels come by halves.

    >>> [levels_at(progress, levels=1) for progress in (0.0, 0.5, 0.65, 0.75, 0.85)]
    [0, 0, 4, 2, 1]
    """
    if progress < 0.6:
        return 0
    if progress < 0.7:
        return max(levels, 4)
    if progress < 0.8:
        return max(levels, 2)
    return levels


def completed(network: Network, weights: Weights, train: Split) -> Weights:
    """`weights`, with zeros for batch norm's biases, and QCFS's thresholds measured."""
    plain = dataclasses.replace(network, batch_norm=False, levels=None)
    plain.check_weights(weights)
    flat, shapes = flatten_dict(weights), network.graph.weights
    if network.levels and (LOG_THRESHOLDS, "0") not in flat:
        images = train.first(MEASURED_IMAGES)
        per_channel = bool(shapes[LOG_THRESHOLDS, "0"])
        found = least_error_thresholds(plain, weights, images, network.levels, per_channel)
        flat |= {(LOG_THRESHOLDS, str(layer)): np.log(theta) for layer, theta in enumerate(found)}
    return unflatten_dict({p: flat.get(p, np.zeros(shape, "f4")) for p, shape in shapes.items()})
