"""Accuracy and activity over a split, and logits for examples."""

from functools import lru_cache
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snn_jax.core.simulation import Block, run
from snn_jax.data import Split
from snn_jax.data.frames import padding_of
from snn_jax.data.targets import BY_STEP
from snn_jax.graph import capacity
from snn_jax.graph.ann import run_ann
from snn_jax.graph.checks import check_finite
from snn_jax.graph.network import Examples, Keys, Network
from snn_jax.graph.running import Weights
from snn_jax.graph.snn import SNN
from snn_jax.kinds import PRECISION, SEED
from snn_jax.methods.max_pooling import pool_spikes
from snn_jax.printing import brief
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.runtime.probes import Measured, Probe, by_layer
from snn_jax.simulation import checks
from snn_jax.simulation.inputs import encode, input_spikes
from snn_jax.simulation.options import Simulation
from snn_jax.simulation.trials import trial_of
from snn_jax.stages.labelled import Arrays, as_split, check_by_example
from snn_jax.stages.measures import fidelity, neurobench, scores

ANN_STEPS = 8  # an ANN's batch is sized like that of an SNN with this many steps


class Evaluation(NamedTuple):
    """Means over the examples of a split.

    Attributes:
        accuracy_by_step: [T], the accuracy if the readout is taken after each step; [1] for an ANN.
            With classes by step, it is that of all steps so far that have one.
        activity: For each layer, each neuron's spikes in T steps, or its ReLU's output.
        input_spikes: [H, W, C], each input's spikes in T steps. For Poisson input, and under direct
            input too, it is what Poisson input gives in expectation. For frames it is their events,
            or NaN if they are no counts or have a mean taken off.
        accuracy: The accuracy after the last step.
    """

    accuracy_by_step: np.ndarray
    activity: tuple[np.ndarray, ...]
    input_spikes: np.ndarray

    @property
    def accuracy(self) -> float:
        return float(self.accuracy_by_step[-1])

    def __repr__(self) -> str:
        return (
            f"Evaluation(accuracy={self.accuracy:.4f}, accuracy_by_step="
            f"{brief(self.accuracy_by_step)}, activity=<{len(self.activity)} layers>)"
        )


class Fit(NamedTuple):
    """What `evaluate` gives in place of an `Evaluation`, where the targets are values.

    Attributes:
        r2: The coefficient of determination, as the mean over the outputs.
        target_error: ‖outputs − targets‖ / ‖targets‖.
        activity: As an `Evaluation` has it.
        input_spikes: Likewise.
    """

    r2: float
    target_error: float
    activity: tuple[np.ndarray, ...]
    input_spikes: np.ndarray

    def __repr__(self) -> str:
        return f"Fit(r2={self.r2:.4f}, target_error={self.target_error:.4f})"


class AnnTest(NamedTuple):
    """All that one pass measures of an ANN."""

    evaluation: Evaluation
    figures: dict[str, Any]  # its accuracy, or what `scores` has in place of that
    answers: np.ndarray  # [N]
    nonzero: dict[int, np.ndarray]  # how often each value is not 0, by its node's place
    reference: fidelity.Reference | None = None  # for graded neurons, and where labels are missing


class SnnTest(NamedTuple):
    """All that one simulation measures of an SNN."""

    evaluation: Evaluation
    figures: dict[str, Any]
    answers: np.ndarray  # [N], or the outputs themselves where the split has `targets`
    pooled: tuple[np.ndarray, ...]  # the spikes of the max pools that work over time
    agreement_by_step: np.ndarray  # [T], with the answers that were given to compare with
    spikes_by_step: np.ndarray  # [T, 1 + layers]: the input's in each step, then each layer's
    errors_by_step: dict[str, np.ndarray]  # `fidelity.figures`, if the ANN's test had a reference
    nonzero: dict[int, np.ndarray]  # what `neurobench.snn_operations` needs to be measured


def evaluate(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    split: Split | Arrays,
    *,
    seed: int = 0,
    title: str | None = None,
    checkpoints: Checkpoints | None = None,
) -> Any:
    """Simulate every image once. An image's class after t steps is the argmax of U[t].

    Args:
        network: The layers, and the input that they take.
        snn: Its weights, thresholds and leaks.
        simulation: Its time steps, encoding and neuron.
        split: A split, or arrays (x, y). A network with `class_names`, as a loaded one has,
            matches classes by name.
        seed: Decides the input spikes, with each image's pixels.
        title: Of a progress bar; None shows none.
        checkpoints: For the command alone; it is not public.

    Returns:
        An `Evaluation` of accuracy and spike counts, or for values a `Fit`.

    Examples:
        >>> snn_jax.evaluate(network, snn, simulation, dataset.test).accuracy_by_step.shape
        (8,)
    """
    network = checks.check_snn(network, snn, simulation)
    check_finite(snn)
    split = as_split(network, split)
    checks.check_range(network, simulation, split)
    seed = SEED.check("seed", seed)
    return _shown(measure_snn(network, snn, simulation, split, seed, None, title, checkpoints))


def evaluate_ann(
    network: Network,
    weights: Weights,
    split: Split | Arrays,
    *,
    precision: str = "float32",
    title: str | None = None,
    checkpoints: Checkpoints | None = None,
) -> Any:
    """Run every image once through the ANN.

    Args:
        network: The layers, and the input that they take.
        weights: The ANN's weights, as `train_ann` or `import_network` gives them.
        split: A split, or arrays (x, y). A network with `class_names`, as a loaded one has,
            matches classes by name.
        precision: `float32`, or `bfloat16` for the products.
        title: Of a progress bar; None shows none.
        checkpoints: For the command alone; it is not public.

    Returns:
        An `Evaluation` of accuracy and mean activations, or for values a `Fit`.

    Examples:
        >>> snn_jax.evaluate_ann(network, weights, dataset.test).accuracy > 0.5
        True
    """
    checks.check_type("network", network, Network)
    network.check_weights(weights)
    check_finite(weights)
    PRECISION.check("precision", precision)
    split = as_split(network, split)
    check_by_example(split)
    return _shown(measure_ann(network, weights, split, precision, title, checkpoints))


def _shown(test: AnnTest | SnnTest) -> Evaluation | Fit:
    if "r2" not in test.figures:
        return test.evaluation
    return Fit(test.figures["r2"], test.figures["target_error"], *test.evaluation[1:])


def measure_snn(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    split: Split,
    seed: int,
    compare_with: AnnTest | None = None,
    title: str | None = None,
    checkpoints: Checkpoints | None = None,
) -> SnnTest:
    """`evaluate`, on checked arguments. `compare_with` is the ANN on the same examples."""
    others = compare_with.answers if compare_with else split.labels
    reference = compare_with.reference if compare_with else None
    has_targets = split.targets is not None
    answers, means = by_layer(
        _snn_probe(network, simulation, split.target_kind in BY_STEP),
        snn,
        split,
        seed=seed,
        given=(split.labels, others, reference),
        keep=(lambda each: (each["logits"],)) if has_targets else itemgetter("answers"),
        title=title,
        checkpoints=checkpoints,
    )
    figures = {"accuracy": float(means["scores"][-1]) if split.has_labels else None}
    if has_targets:
        answers = network.unscaled(*answers)
        figures = scores.figures(split, answers)
    by_step = np.array(figures.get("accuracy_by_step", means["scores"]))
    evaluation = Evaluation(by_step, means["activity"], means["input_spikes"])
    errors = fidelity.figures(means["distances"], reference) if reference else {}
    curves = means["agreement"], means["spikes"], errors
    return SnnTest(evaluation, figures, answers, means["pooled"], *curves, means["nonzero"])


def measure_ann(
    network: Network,
    weights: Weights,
    split: Split,
    precision: str,
    title: str | None = None,
    checkpoints: Checkpoints | None = None,
) -> AnnTest:
    """`evaluate_ann`, on checked arguments."""
    keeps_outputs = fidelity.compares_outputs(network, split)
    each, means = by_layer(
        _ann_probe(network, precision),
        weights,
        split,
        given=split.labels,
        keep=lambda each: each if keeps_outputs else each["answers"],
        title=title,
        checkpoints=checkpoints,
    )
    evaluation = Evaluation(means["scores"], means["activity"], np.zeros(network.input_shape))
    figures = {"accuracy": evaluation.accuracy if split.has_labels else None}
    if not keeps_outputs:
        return AnnTest(evaluation, figures, each, means["nonzero"])
    reference = fidelity.Reference(network.unscaled(each["outputs"]), split.targets)
    if split.targets is not None:
        figures = scores.figures(split, reference.outputs)
    return AnnTest(evaluation, figures, each["answers"], means["nonzero"], reference)


def ann_logits(network: Network, weights: Weights, x: np.ndarray, precision: str) -> np.ndarray:
    """[N, classes], for raw examples [N, H, W, C]."""
    probe, no_labels = _ann_probe(network, precision), np.zeros(len(x), np.int32)
    return by_layer(probe, weights, x, given=no_labels, keep=itemgetter("outputs")).each


def snn_logits(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    x: np.ndarray,
    seed: int = 0,
    by_step: bool = False,
) -> np.ndarray:
    """s·U[T]/T, [N, classes], for raw examples. `by_step` it is [N, F, classes], or NaN."""
    probe, no_labels = _snn_probe(network, simulation, by_step), np.zeros(len(x), np.int32)
    given = no_labels, no_labels, None
    return by_layer(probe, snn, x, seed=seed, given=given, keep=itemgetter("logits")).each


@lru_cache(maxsize=4)
def _snn_probe(network: Network, simulation: Simulation, by_step: bool) -> Probe:
    def measure(snn: SNN, x: Examples, keys: Keys, given: tuple) -> Measured:
        labels, others, reference = given
        trial = trial_of(network, snn, simulation, x, keys)

        def observe(block: Block) -> tuple:
            answers = _by_example(block.readouts).argmax(2)
            spikes = [_by_example(layer != 0).sum(2, jnp.float32) for layer in block.spikes]
            distances = {}
            if reference:
                outputs = network.unscaled(trial.logit_scale * block.readouts)
                distances = fidelity.distances(outputs, reference)
            pooled = block.extra.get("pooled", [])
            merged = neurobench.nonzero_merged(
                network.graph, snn.weights, simulation, block.spikes, pooled
            )
            return answers, jnp.stack(spikes, -1), distances, merged, block.readouts

        state, (answers, layer_spikes, distances, merged, readouts) = run(trial, observe)
        readout = state.readout
        if by_step:
            readout = jnp.where(padding_of(x)[..., None], jnp.nan, readouts.swapaxes(0, 1))
        inputs = encode(network, simulation, x, keys)
        graph, steps = network.graph, trial.timesteps
        nonzero = neurobench.nonzero_inputs(graph, snn.weights, simulation, inputs, steps)
        nonzero |= {place: counts.sum(0) for place, counts in merged.items()}
        input_counts, input_by_step = input_spikes(network, simulation, x, keys)
        return Measured(
            each={"answers": answers[-1], "logits": trial.logit_scale * readout},
            mean={
                "scores": (answers == labels).T,
                "agreement": (answers == others).T,
                "activity": tuple(layer.spike_count for layer in state.layers),
                "distances": jax.tree.map(jnp.transpose, distances),
                "pooled": pool_spikes(state),
                "input_spikes": input_counts,
                "nonzero": nonzero,
                "spikes": jnp.dstack([input_by_step, layer_spikes.swapaxes(0, 1)]),
            },
        )

    return Probe(measure, capacity.examples_at_once(network, simulation.timesteps))


def _by_example(x: Array) -> Array:
    """[steps, batch, ...] to [steps, batch, values]."""
    return x.reshape(*x.shape[:2], -1)


@lru_cache(maxsize=4)
def _ann_probe(network: Network, precision: str) -> Probe:
    graph = network.graph
    watched = {*graph.neurons, *(graph.nodes[i].inputs[0] for i in graph.weighted_layers)}

    def measure(weights: Weights, x: Examples, keys: Keys, labels: Array) -> Measured:
        logits, activations, values = run_ann(graph, weights, network.scale(x), precision)
        answers = logits.reshape(len(x), -1).argmax(1)
        return Measured(
            each={"answers": answers, "outputs": logits.astype(jnp.float32)},
            mean={
                "scores": (answers == labels)[:, None],
                "activity": tuple(activations),
                "nonzero": {place: values[place] != 0 for place in watched},
            },
        )

    return Probe(measure, capacity.examples_at_once(network, ANN_STEPS))
