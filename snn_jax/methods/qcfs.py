"""Trained weights as the start of more training, for a network that may have gained some."""

import dataclasses

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from snn_jax.data import Split
from snn_jax.graph.editing import LOG_THRESHOLDS
from snn_jax.graph.network import Network
from snn_jax.graph.running import Weights
from snn_jax.methods.percentiles import least_error_thresholds

MEASURED_IMAGES = 256


def completed(network: Network, weights: Weights, train: Split) -> Weights:
    """`weights`, with zeros for batch norm's biases, and a staircase's thresholds measured."""
    plain = dataclasses.replace(network, batch_norm=False, levels=None)
    plain.check_weights(weights)
    flat, shapes = flatten_dict(weights), network.graph.weights
    if network.levels and (LOG_THRESHOLDS, "0") not in flat:
        images = train.first(MEASURED_IMAGES)
        per_channel = bool(shapes[LOG_THRESHOLDS, "0"])
        found = least_error_thresholds(plain, weights, images, network.levels, per_channel)
        flat |= {(LOG_THRESHOLDS, str(layer)): np.log(theta) for layer, theta in enumerate(found)}
    return unflatten_dict({p: flat.get(p, np.zeros(shape, "f4")) for p, shape in shapes.items()})
