"""A network's figures for one example, as results.json holds them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from snn_jax.data import Split
from snn_jax.energy import MAC_PJ, Prices, energy_with_memory
from snn_jax.graph.network import Network
from snn_jax.graph.nodes import Graph
from snn_jax.graph.running import Weights
from snn_jax.graph.snn import SNN, paper_thresholds
from snn_jax.methods.neurons import NEURONS
from snn_jax.simulation.inputs import sends_spikes
from snn_jax.simulation.options import Simulation
from snn_jax.stages.evaluation import AnnTest, Evaluation, SnnTest
from snn_jax.stages.measures import fidelity, graded_costs, sparsity
from snn_jax.stages.measures.costs import ann_layer_costs, layer_costs, total
from snn_jax.stages.measures.counts import Counts, Zeros, owners

Metrics = dict[str, Any]
TOLERANCE = 0.01  # in accuracy, of the cheapest T from the ANN


def of_ann(network: Network, weights: Weights, test: AnnTest, prices: Prices) -> Metrics:
    graph = network.graph
    zeros = Zeros(sparsity.nonzero_fan_outs(graph, weights), test.nonzero)
    active = [test.nonzero[place] for place in graph.neurons]
    metrics = {
        "accuracy": test.evaluation.accuracy,
        **_costs(network, ann_layer_costs(network, zeros)),
        "footprint_bytes": sparsity.ann_footprint(network),
        "connection_sparsity": sparsity.connection_sparsity(graph, weights),
        "activation_sparsity": 1 - _mean_over_neurons(active),
    }
    if network.graded:
        metrics["eight_bit_energy_pj"] = prices.mac * metrics["effective_macs"]
    return {**metrics, "energy_with_memory_pj": energy_with_memory(metrics, prices)}


def of_snn(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    evaluation: Evaluation,
    pooled: Sequence[np.ndarray],
    ann: AnnTest,
    prices: Prices,
    weight_bits: int | None = None,
    mean_steps: float | None = None,
) -> Metrics:
    """`ann` is the ANN on the same examples. Those that stop early give their `mean_steps`."""
    steps = mean_steps or simulation.timesteps
    zeros = Zeros(sparsity.nonzero_fan_outs(network.graph, snn.weights), ann.nonzero)
    spikes = evaluation.input_spikes, evaluation.activity, pooled
    costs = _costs(network, layer_costs(network, simulation, *spikes, steps, zeros))
    metrics = {
        "accuracy": evaluation.accuracy,
        "timesteps": simulation.timesteps,
        "neuron": NEURONS.text(simulation.neuron),
        "reset": simulation.reset,
        "spikes_per_neuron": [float(counts.mean()) for counts in evaluation.activity],
        "thresholds": paper_thresholds(snn.thresholds).tolist(),
        "accuracy_by_step": evaluation.accuracy_by_step.tolist(),
        **costs,
        "energy_delay_pj_steps": costs["energy_pj"] * steps,
        "footprint_bytes": sparsity.snn_footprint(network, snn, simulation, weight_bits),
        "connection_sparsity": sparsity.connection_sparsity(network.graph, snn.weights),
        "activation_sparsity": 1 - _mean_over_neurons(evaluation.activity) / steps,
    }
    if network.graded:
        operations = costs["effective_synaptic_operations"] + costs["effective_macs"]
        metrics["neurobench_energy_pj"] = MAC_PJ * operations
    return {**metrics, "energy_with_memory_pj": energy_with_memory(metrics, prices)}


def by_step(network: Network, simulation: Simulation, test: SnnTest, metrics: Metrics) -> Metrics:
    """Agreement with the ANN, spikes per neuron and effective energy, if it stopped at each step.

    Each layer's synaptic operations are spread over the steps as the spikes that feed it are.
    """
    graph, steps = network.graph, simulation.timesteps
    spikes_so_far = test.spikes_by_step.cumsum(0)
    columns = {place: column for column, place in enumerate((0, *graph.neurons))}
    if not sends_spikes(simulation, test.evaluation.input_spikes):
        del columns[0]
    ends = [*(graph.nodes[place].inputs[0] for place in graph.neurons), graph.output]
    sources = _senders(graph) if network.graded else [graph.sources[end] for end in ends]
    energy = np.zeros(steps)
    for senders, layer in zip(sources, metrics["costs_by_layer"], strict=True):
        feeding = [columns[place] for place in senders if place in columns]
        arrived = spikes_so_far[:, feeding].sum(1)
        share = arrived / arrived[-1] if arrived[-1] else np.ones(steps)
        energy += (layer["effective_energy_pj"] - MAC_PJ * layer["effective_macs"]) * share
        runs_once = simulation.encoder.constant and 0 in senders
        share = np.ones(steps) if runs_once else np.arange(1, steps + 1) / steps
        energy += MAC_PJ * layer["effective_macs"] * share
    neurons = sum(counts.size for counts in test.evaluation.activity)
    return {
        "agreement_by_step": test.agreement_by_step.tolist(),
        "spikes_by_step": (spikes_so_far[:, 1:].sum(1) / neurons).tolist(),
        "effective_energy_pj_by_step": energy.tolist(),
    }


def _senders(graph: Graph) -> list[frozenset[int]]:
    """For each layer of graded neurons and the readout, whose spikes its own operations carry."""
    owner = owners(graph)
    return [
        frozenset(graded_costs.sender(graph, i) for i in graph.weighted_layers if owner[i] == layer)
        for layer in range(len(graph.neurons) + 1)
    ]


def of_outputs(
    network: Network, split: Split, ann: AnnTest, test: SnnTest | None = None
) -> Metrics:
    """What goes beside the accuracy of an SNN's `test`, or of the ANN, or takes its place."""
    if not (reference := ann.reference):
        return {}
    metrics: Metrics = {} if split.has_labels else {"accuracy": None}
    if test is None:
        if split.targets is not None:
            metrics["target_error"] = fidelity.relative_error(reference.outputs, split.targets)
        return metrics
    curves = {"agreement": test.agreement_by_step, **test.errors_by_step}
    if not split.has_labels:
        metrics["accuracy_by_step"] = None
    if not fidelity.may_be_scores(network, split):
        metrics["agreement_by_step"] = None
        del curves["agreement"], curves["kl_divergence"]
    for name, curve in curves.items():
        metrics |= {name: float(curve[-1]), f"{name}_by_step": curve.tolist()}
    return metrics


def fewest_steps(accuracy_by_step: np.ndarray, ann_accuracy: float) -> int | None:
    """The first T whose accuracy is within a point of the ANN's. Every later one costs more.

    >>> fewest_steps(np.array([0.5, 0.89, 0.92]), 0.9), fewest_steps(np.array([0.5]), 0.9)
    (2, None)
    """
    close_enough = accuracy_by_step >= ann_accuracy - TOLERANCE - 1e-9
    return int(close_enough.argmax()) + 1 if close_enough.any() else None


def _costs(network: Network, layers: Sequence[Counts]) -> Metrics:
    names = [*(layer.name for layer in network.layers), "readout"]
    nothing = {"effective_synaptic_operations": 0.0, "effective_macs": 0.0}
    by_layer = [
        {"name": name, **total([nothing, layer])} for name, layer in zip(names, layers, strict=True)
    ]
    return {**total([nothing, *layers]), "costs_by_layer": by_layer}


def _mean_over_neurons(layers: Sequence[np.ndarray]) -> float:
    return float(sum(x.sum() for x in layers) / sum(x.size for x in layers))
