"""Weight normalisation, the equivalent of threshold balancing."""

import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from snn_jax.errors import InputError
from snn_jax.graph.network import Network
from snn_jax.graph.snn import INTEGERS, NEURON_PARAMETERS, SNN, paper_thresholds
from snn_jax.simulation import checks


def normalise_weights(network: Network, snn: SNN) -> SNN:
    """Weight normalisation: the same spikes from thresholds of 1.

        W[l] ← W[l] / v[l]

    Args:
        network: A chain of layers without biases or sums.
        snn: Its parameters, with one threshold per layer.

    Returns:
        The normalised SNN.

    Examples:
        >>> [float(v) for v in snn_jax.normalise_weights(network, snn).thresholds]
        [1.0, 1.0]
    """
    checks.check_snn(network, snn)
    graph, weights = network.graph, flatten_dict(snn.weights)
    kernels = [graph.nodes[i] for node in graph.nodes if node.is_layer for i in node.inputs[1:]]
    paths = [kernel.options.get("path") for kernel in kernels]
    own = [(*layer.name.split("/"), "kernel") for layer in network.layers]
    chain = all(len(graph.signals(n)) <= 1 and n.kind not in ("add", "sub") for n in graph.nodes)
    plain = paths[:-1] == own and len(set(paths)) == len(paths)
    if NEURON_PARAMETERS in snn.weights:
        raise InputError("A neuron's own parameters may depend on its threshold; keep those as is.")
    if not (chain and plain) or any(np.size(threshold) > 1 for threshold in snn.thresholds):
        raise InputError(
            "Only a chain without biases, with one threshold per layer, is normalised; "
            "keep this network's thresholds, or use to_nir, whose thresholds are all 1."
        )
    for path, v in zip(own, paper_thresholds(snn.thresholds), strict=True):
        weights[path] = weights[path] / np.float32(v)
    if snn.integer_thresholds is not None:
        weights[INTEGERS,] = snn.integer_thresholds.at[-1].multiply(snn.thresholds[-1])
    ones = tuple(jnp.ones(()) for _ in snn.thresholds)
    log_scale = snn.log_scale + jnp.log(snn.thresholds[-1])
    return SNN(unflatten_dict(weights), ones, snn.leaks, log_scale)
