"""Warnings about a converted network, from its firing rates beside the ANN's activations."""

import numpy as np

from snn_jax.graph.network import Network
from snn_jax.graph.snn import SNN
from snn_jax.methods.settling import first_step
from snn_jax.simulation.options import Simulation
from snn_jax.stages.evaluation import AnnTest, SnnTest
from snn_jax.stages.measures import statistics

FAR_BELOW = 0.75  # of the ANN's accuracy
CLOSE = 0.9  # of it; a searched scale that comes so close may well saturate neurons
DEPARTS = 0.3  # the relative distance between a layer's output and the ANN's


def diagnose(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    ann_test: AnnTest,
    snn_test: SnnTest,
    labels: np.ndarray,
    searched: bool,
) -> list[str]:
    """What is wrong, if anything, judged on the same images. `searched` says whether the scale was.

    A neuron's rate times its threshold should come close to its ReLU's output.
    """
    ann, converted = ann_test.evaluation, snn_test.evaluation
    is_right = ann_test.answers == labels, snn_test.answers == labels
    steps, settling = simulation.timesteps, simulation.settling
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
    if statistics.falls_short(*is_right, labels, FAR_BELOW):
        before, after = (statistics.accuracy_in_words(right, labels) for right in is_right)
        faults.append(f"on {len(labels)} validation examples it scores {after}, the ANN {before}")
    if not faults or (searched and not statistics.falls_short(*is_right, labels, CLOSE)):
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
    noisy = outputs[first].sum() > ann.activity[first].sum() and simulation.encoder.spikes
    if searched or steps < len(network.layers):
        # No scale is a cure: none was found, or the steps are too few to carry rates this deep.
        fix = f"Raise snn.timesteps: {steps} steps are too few for these {len(rates)} layers"
        fix += ", or use snn.encoding=direct." if simulation.encoder.spikes else "."
    elif clipped:
        fix = "Raise conversion.scale. Without ann.levels, leave it unset to have it searched."
    elif noisy:
        fix = "It fires on noise: raise snn.timesteps, or use snn.encoding=direct."
    else:
        fix = "Raise snn.timesteps, or lower conversion.scale."
    return [
        f"The converted network is poor: {', and '.join(faults)}. The first layer whose rates "
        f"depart from the ANN's is {network.layers[first].name}, by {distances[first]:.0%}. {fix}"
    ]


def at_chance(answers: np.ndarray, labels: np.ndarray) -> str | None:
    """The figures, if these examples show that an ANN's `answers` are no better than guesses."""
    if (chance := statistics.guessing(answers, labels)) is None:
        return None
    accuracy = statistics.accuracy_in_words(answers == labels, labels)
    return f"of {len(labels):,} examples it gets {accuracy}, where guessing gives {chance:.1%}"


def diagnose_ann(network: Network, ann: AnnTest, labels: np.ndarray) -> list[str]:
    """A warning if training has left the ANN at chance on validation images."""
    if not (figures := at_chance(ann.answers, labels)):
        return []
    layers = zip(network.layers, ann.evaluation.activity, strict=True)
    if dead := [layer.name for layer, x in layers if not x.any()]:
        fix = f"Layer {dead[0]} is never active: lower ann.learning_rate, in a new workdir."
    else:
        fix = "Check the labels, raise ann.epochs, or change ann.learning_rate or ann.optimizer."
    return [f"The ANN is at chance: {figures}. Converting and fine-tuning it will not help. {fix}"]
