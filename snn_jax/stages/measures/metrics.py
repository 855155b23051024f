"""A network's figures for one example, as results.json holds them."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from snn_jax.data import Split
from snn_jax.data.targets import BY_STEP
from snn_jax.energy import FULL_BITS, Prices, energy_of_part, energy_pj, energy_with_memory
from snn_jax.graph.network import Network
from snn_jax.graph.nodes import Graph
from snn_jax.graph.running import Weights
from snn_jax.graph.snn import SNN, paper_thresholds
from snn_jax.simulation.inputs import ends_of_split, sends_spikes
from snn_jax.simulation.options import NEURONS, Simulation
from snn_jax.stages.evaluation import AnnTest, SnnTest
from snn_jax.stages.measures import costs, fidelity, neurobench
from snn_jax.stages.measures.costs import Counts, Zeros
from snn_jax.stages.measures.early_stopping import Stopped

Metrics = dict[str, Any]
TOLERANCE = 0.01  # in accuracy, of the cheapest T from the ANN


def of_ann(
    network: Network, weights: Weights, split: Split, test: AnnTest, prices: Prices
) -> Metrics:
    """The entry of an ANN that was tested on `split`."""
    graph = network.graph
    zeros = Zeros(neurobench.nonzero_fan_outs(graph, weights), test.nonzero)
    levels = {i: x.options["levels"] for i, x in enumerate(graph.nodes) if x.options.get("levels")}
    largest = costs.largest_values(graph, levels)
    traffic = effective = costs.ann_traffic(network)
    if not traffic.is_graded and all(levels.get(place) == 1 for place in graph.neurons):
        # QCFS of one level is a binary network, and counts as its SNN does. Only its input is real.
        effective, bits = costs.ann_traffic(network, spikes=test.nonzero), float(FULL_BITS)
    else:
        bits = activation_bits([(largest[i], n) for i, n in neurobench.products(graph, zeros)])
    active = [test.nonzero[place] for place in graph.neurons]
    metrics = {
        **test.figures,
        **of_counts(network, costs.count(traffic), costs.count(effective, zeros)),
        "activation_bits": bits,
        **neurobench.operations(graph, zeros, largest),
        "footprint_bytes": neurobench.ann_footprint(network),
        "connection_sparsity": neurobench.connection_sparsity(graph, weights),
        "activation_sparsity": 1 - _mean_over_neurons(active),
    }
    if network.graded:
        metrics["eight_bit_energy_pj"] = prices.mac * metrics["effective_macs"]
    return {**metrics, "energy_with_memory_pj": energy_with_memory(metrics, prices)}


def of_snn(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    split: Split,
    test: SnnTest | Stopped,
    ann: AnnTest | None,
    prices: Prices,
    weight_bits: int | None = None,
) -> Metrics:
    """The entry of an SNN that was tested on `split`, as any `ann` was."""
    evaluation = test.evaluation
    ends = ends_of_split(network, simulation, split)
    steps = test.steps if isinstance(test, Stopped) else float(ends.mean())
    nonzero: Any = ann.nonzero if ann else defaultdict(float)  # Only constant input needs them.
    zeros = Zeros(neurobench.nonzero_fan_outs(network.graph, snn.weights), nonzero)
    spikes = evaluation.input_spikes, evaluation.activity, test.pooled
    traffic = costs.snn_traffic(network, simulation, *spikes)._replace(steps=steps)
    metrics = {
        "accuracy": evaluation.accuracy,
        "timesteps": simulation.timesteps,
        "neuron": ", ".join(np.ravel(NEURONS.text(simulation.neuron))),
        "reset": simulation.reset,
        "spikes_per_neuron": [float(counts.mean()) for counts in evaluation.activity],
        "thresholds": paper_thresholds(snn.thresholds).tolist(),
        "accuracy_by_step": evaluation.accuracy_by_step.tolist(),
        **of_counts(network, costs.count(traffic), costs.count(traffic, zeros)),
        "parameters": count_parameters(snn.weights),
        "footprint_bytes": neurobench.snn_footprint(network, snn, simulation, weight_bits),
        "connection_sparsity": neurobench.connection_sparsity(network.graph, snn.weights),
        "activation_sparsity": 1 - _mean_over_neurons(evaluation.activity) / steps,
    }
    metrics["energy_delay_pj_steps"] = metrics["energy_pj"] * steps
    metrics["energy_with_memory_pj"] = energy_with_memory(metrics, prices)
    for layer in metrics["costs_by_layer"]:
        layer["energy_with_memory_pj"] = energy_of_part(layer, metrics, prices)
    if isinstance(test, Stopped):
        metrics["mean_steps"] = steps
        metrics["accuracy_without_stopping"] = test.accuracy_without_stopping
        return metrics

    metrics |= neurobench.snn_operations(traffic, zeros, test.nonzero)
    if np.any(ends != simulation.timesteps):
        metrics["steps_per_example"] = steps
    if split.target_kind in BY_STEP:  # Stopping sooner would not answer sooner.
        return {**metrics, "accuracy_by_step": None, **test.figures}
    metrics |= _by_step(network.graph, simulation, test, ends, metrics, prices)
    if ann is None:
        metrics["agreement_by_step"] = None
    elif ann.reference:
        metrics |= _of_outputs(network, split, test)
    if not split.has_labels:
        metrics["accuracy_by_step"] = None
    return metrics | test.figures


def count_parameters(weights: Weights) -> int:
    return sum(map(np.size, jax.tree.leaves(weights)))


def activation_bits(layers: Sequence[tuple[float, float]]) -> float:
    """The mean bits of the activation in a product, from each layer's largest input and products.

    The integers from 0 to n take ⌈log₂(n + 1)⌉ bits, and real values take 8.

    >>> activation_bits([(np.inf, 10), (4, 40)])
    4.0
    """
    largest, products = np.transpose(layers)
    bits = np.minimum(np.ceil(np.log2(largest + 1)), FULL_BITS)
    return float(np.average(bits, weights=products)) if products.any() else FULL_BITS


def fewest_steps(accuracy_by_step: np.ndarray, ann_accuracy: float) -> int | None:
    """The first T whose accuracy is within a point of the ANN's. Every later one costs more.

    >>> fewest_steps(np.array([0.5, 0.89, 0.92]), 0.9), fewest_steps(np.array([0.5]), 0.9)
    (2, None)
    """
    close_enough = accuracy_by_step >= ann_accuracy - TOLERANCE - 1e-9
    return int(close_enough.argmax()) + 1 if close_enough.any() else None


def of_counts(network: Network, dense: Sequence[Counts], effective: Sequence[Counts]) -> Metrics:
    names = [*(layer.name for layer in network.layers), "readout"]
    return of_named_counts(names, dense, effective)


def of_named_counts(
    names: Sequence[str], dense: Sequence[Counts], effective: Sequence[Counts]
) -> Metrics:
    def of_layers(layers: slice) -> Metrics:
        without_zeros = costs.total(effective[layers])
        kinds = "synaptic_operations", "macs", "energy_pj"
        return costs.total(dense[layers]) | {f"effective_{x}": without_zeros[x] for x in kinds}

    by_layer = [{"name": name, **of_layers(slice(i, i + 1))} for i, name in enumerate(names)]
    return {**of_layers(slice(None)), "costs_by_layer": by_layer}


def _by_step(
    graph: Graph,
    simulation: Simulation,
    test: SnnTest,
    ends: np.ndarray,
    metrics: Metrics,
    prices: Prices,
) -> Metrics:
    """Agreement with the ANN, spikes per neuron and energy, if it stopped at each step.

    Each layer's synaptic operations are spread over the steps as the spikes that feed it are.
    """
    steps = len(test.spikes_by_step)
    elapsed = np.array([np.minimum(ends, t + 1).sum() for t in range(steps)]) / ends.sum()
    spikes_so_far = test.spikes_by_step.cumsum(0)
    columns = {place: column for column, place in enumerate((0, *graph.neurons))}
    if not sends_spikes(simulation, test.evaluation.input_spikes):
        del columns[0]

    accumulates, macs = np.zeros(steps), np.zeros(steps)
    for senders, layer in zip(_senders(graph), metrics["costs_by_layer"], strict=True):
        arrived = spikes_so_far[:, [columns[place] for place in senders if place in columns]].sum(1)
        share = arrived / arrived[-1] if arrived[-1] > 0 else 1
        accumulates += layer["effective_synaptic_operations"] * share
        runs_once = simulation.encoder.constant and 0 in senders
        macs += layer["effective_macs"] * (1 if runs_once else elapsed)

    def after(t: int) -> Metrics:
        return {
            "timesteps": t + 1,
            "effective_synaptic_operations": accumulates[t],
            "effective_macs": macs[t],
            "other_operations": {k: n * elapsed[t] for k, n in metrics["other_operations"].items()},
        }

    with_memory = [energy_with_memory(after(t), prices) for t in range(steps)]
    shifts = accumulates if graph.is_graded else np.zeros(steps)
    neurons = sum(counts.size for counts in test.evaluation.activity)
    return {
        "agreement_by_step": test.agreement_by_step.tolist(),
        "spikes_by_step": (spikes_so_far[:, 1:].sum(1) / neurons).tolist(),
        "effective_energy_pj_by_step": list(map(energy_pj, accumulates, macs, shifts)),
        "energy_with_memory_pj_by_step": with_memory,
    }


def _senders(graph: Graph) -> list[frozenset[int]]:
    """For each layer of neurons and the readout, whose output its own operations carry."""
    if not graph.is_graded:
        ends = [*(graph.nodes[place].inputs[0] for place in graph.neurons), graph.output]
        return [graph.sources[end] for end in ends]
    senders: list[frozenset[int]] = [frozenset()] * (len(graph.neurons) + 1)
    owners = costs.owners(graph)
    for layer in graph.weighted_layers:
        senders[owners[layer]] |= graph.sources[layer]
    return senders


def _of_outputs(network: Network, split: Split, test: SnnTest) -> Metrics:
    """What goes beside the accuracy, or takes its place."""
    metrics: Metrics = {}
    curves = {"agreement": test.agreement_by_step, **test.errors_by_step}
    if not fidelity.may_be_scores(network, split):
        metrics["agreement_by_step"] = None
        del curves["agreement"], curves["kl_divergence"]
    for name, curve in curves.items():
        metrics |= {name: float(curve[-1]), f"{name}_by_step": curve.tolist()}
    return metrics


def _mean_over_neurons(layers: Sequence[np.ndarray]) -> float:
    return float(sum(x.sum() for x in layers) / sum(x.size for x in layers))
