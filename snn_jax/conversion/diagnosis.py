"""Warnings about a converted network, from its firing rates beside the ANN's activations."""

import numpy as np

from snn_jax.graph.network import Network
from snn_jax.simulation.evaluation import Evaluation
from snn_jax.simulation.running import SNN
from snn_jax.simulation.unroll import first_step

FAR_BELOW = 0.75  # of the ANN's accuracy
DEPARTS = 0.3  # the relative distance between a layer's output and the ANN's


def diagnose(
    network: Network, snn: SNN, ann: Evaluation, converted: Evaluation, settling: int = 0
) -> list[str]:
    """What is wrong, if anything, judged on the same images.

    A neuron's rate times its threshold should come close to its ReLU's output.
    """
    steps = len(converted.accuracy_by_step)
    rates = [
        counts / (steps - first_step(layer, len(network.layers), settling))
        for layer, counts in enumerate(converted.activity)
    ]
    layers = zip(network.layers, rates, ann.activity, snn.thresholds, strict=True)
    faults = [
        f"layer {layer.name} is {'saturated' if rate.any() else 'silent'}"
        for layer, rate, relu, theta in layers
        # To follow the ANN, a saturated neuron would have to fire more than once a step.
        if not rate.any() or 2 * np.sum(relu > np.asarray(theta)) > np.sum(relu > 0)
    ][:1]
    if converted.accuracy < FAR_BELOW * ann.accuracy:
        faults.append(
            f"it scores {converted.accuracy:.1%} on validation images, the ANN {ann.accuracy:.1%}"
        )
    if not faults:
        return []
    outputs = [rate * np.asarray(theta) for rate, theta in zip(rates, snn.thresholds, strict=True)]
    distances = np.array(
        [
            np.linalg.norm(output - relu) / (np.linalg.norm(relu) or 1.0)
            for output, relu in zip(outputs, ann.activity, strict=True)
        ]
    )
    first = int(np.argmax(distances >= min(DEPARTS, distances.max())))
    # Weak output has two causes: thresholds too high to reach, or so low that they clip it.
    clipped = np.mean(rates[first][rates[first] > 0] > 0.5) > 0.1 if rates[first].any() else False
    if clipped:
        fix = "Raise conversion.scale, or leave it unset to have it searched."
    elif outputs[first].sum() > ann.activity[first].sum():
        fix = "It fires on noise: raise snn.timesteps, or use snn.encoding=direct."
    else:
        fix = "Raise snn.timesteps or lower conversion.scale, or leave that unset to be searched."
    return [
        f"The converted network is poor: {', and '.join(faults)}. The first layer whose rates "
        f"depart from the ANN's is {network.layers[first].name}, by {distances[first]:.0%}. {fix}"
    ]
