"""The ANN to set beside an SNN on sequences: two layers of gated recurrent units (GRU).

    r, z = σ(x·W + b + h·U)                each gate has its own columns of W, b and U
    n    = tanh(x·W + b + r·(h·U))
    h    = z·h + (1 − z)·n

That is the form of Cho et al. (2014) that PyTorch and Flax have. A dense readout gives the answer
at each step, and their mean is the answer for a whole example.
"""

from collections import Counter
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from snn_jax.core.neurons import scan_neurons
from snn_jax.core.simulation import Output
from snn_jax.core.training import train_step
from snn_jax.data import Dataset, Split
from snn_jax.data.frames import padding_of
from snn_jax.data.targets import BY_STEP
from snn_jax.energy import FULL_BITS, Prices, energy_pj, energy_with_memory
from snn_jax.fast.stored_bits import scan_on_bits
from snn_jax.graph.network import Examples, Keys, Network
from snn_jax.graph.running import Weights
from snn_jax.methods.losses import loss_for
from snn_jax.runtime.checkpoints import Checkpoints
from snn_jax.runtime.probes import Measured, Probe, by_layer
from snn_jax.simulation.inputs import events_of
from snn_jax.stages.measures import metrics, scores
from snn_jax.stages.measures.costs import Counts
from snn_jax.stages.measures.neurobench import FLOAT_BYTES
from snn_jax.stages.train_ann import AnnOptions
from snn_jax.stages.training import batches, loop, optimizers, steps

LAYERS = "first", "second"
GATES = 3
EXAMPLES_AT_ONCE = 32


def init(inputs: int, outputs: int, parameters: int, seed: int) -> Weights:
    """Random weights, of the width whose count of parameters is nearest to `parameters`."""
    # The count is 9w² + (3·inputs + 6 + outputs)·w + outputs.
    root = np.roots([3 * GATES, GATES * (inputs + 2) + outputs, outputs - parameters]).real.max()
    width, keys = max(1, round(root)), iter(jax.random.split(jax.random.key(seed), 5))

    def dense(rows: int, columns: int) -> Weights:
        kernel = jax.nn.initializers.lecun_normal()(next(keys), (rows, columns))
        return {"kernel": kernel, "bias": jnp.zeros(columns)}

    def layer(rows: int) -> Weights:
        recurrent = jax.nn.initializers.orthogonal()(next(keys), (width, GATES * width))
        return {**dense(rows, GATES * width), "recurrent": recurrent}

    return {"first": layer(inputs), "second": layer(width), "readout": dense(width, outputs)}


def step(recurrent: Array, h: Array, fed: Array) -> tuple[Array, Array]:
    """The equations above, where `fed` is x·W + b."""
    fed_r, fed_z, fed_n = jnp.split(fed, GATES, axis=-1)
    own_r, own_z, own_n = jnp.split(h @ recurrent, GATES, axis=-1)
    r, z = jax.nn.sigmoid(fed_r + own_r), jax.nn.sigmoid(fed_z + own_z)
    h = z * h + (1 - z) * jnp.tanh(fed_n + r * own_n)
    return h, h


def apply(network: Network, weights: Weights, frames: Examples) -> Output:
    """For raw frames [batch, F, H, W, C], as `network` scales them. Padding counts for nothing."""
    x = network.scale_frames(frames).reshape(*frames.shape[:2], -1).swapaxes(0, 1)

    def advance(state: tuple[Array, list[Array]], steps: int) -> tuple[tuple, Array]:
        time, hidden = state
        y, hidden = lax.dynamic_slice_in_dim(x, time, steps), list(hidden)
        for number, layer in enumerate(weights[name] for name in LAYERS):
            fed = y @ layer["kernel"] + layer["bias"]
            hidden[number], y = scan_neurons(partial(step, layer["recurrent"]), hidden[number], fed)
        return (time + steps, hidden), y @ weights["readout"]["kernel"] + weights["readout"]["bias"]

    rest = [jnp.zeros((len(frames), len(weights[name]["recurrent"]))) for name in LAYERS]
    _, by_step = scan_on_bits(advance, (jnp.array(0), rest), len(x))
    goes_on = ~padding_of(frames).T[..., None]
    return Output(by_step.mean(0, where=goes_on), by_step, spike_counts=())


def train(
    network: Network,
    dataset: Dataset,
    parameters: int,
    options: AnnOptions,
    augmentation: str,
    seed: int,
    checkpoints: Checkpoints,
) -> tuple[Weights, loop.Log]:
    """A GRU with the input and the outputs of `network`, and about this many `parameters`."""
    plan = batches.plan("Training the GRU", dataset, options.epochs, options.batch_size)
    rates = options.learning_rate, options.weight_decay, plan.steps
    optimizer = optimizers.clipped(optimizers.for_ann(options.optimizer, *rates), norm=1.0)
    criterion = loss_for(dataset.train.target_kind)

    def loss(weights: Weights, batch: steps.Batch) -> Array:
        return criterion(apply(network, weights, batch.images), jnp.asarray(batch.targets)).mean()

    def validate(weights: Weights, part: Checkpoints) -> float:
        return scores.score(_measure(network, weights, dataset.validation)[0])

    feed = network, dataset, options.batch_size, augmentation, seed, options.label_smoothing
    return loop.fit(
        init(int(np.prod(network.input_shape)), network.classes, parameters, seed),
        optimizer,
        train_step(jax.value_and_grad(loss), optimizer),
        partial(batches.batches, *feed),
        validate,
        plan,
        checkpoints,
    )


def test(
    network: Network, weights: Weights, split: Split, prices: Prices
) -> tuple[dict[str, Any], np.ndarray]:
    """Its entry of results.json, counted as an ANN's is, and its outputs."""
    figures, outputs, means = _measure(network, weights, split)
    steps_taken, width = float(means["steps"]), len(weights["first"]["recurrent"])
    dense: list[Counts] = [Counter() for _ in weights]
    for counts, name in zip(dense, (*LAYERS, "readout"), strict=True):
        matrices = sum(w.size for w in weights[name].values() if w.ndim == 2)
        counts.update(macs=steps_taken * matrices)
        counts.update(bias_additions=steps_taken * weights[name]["bias"].size)
        if name in LAYERS:  # an activation for each gate, and the three products that mix them
            counts.update(neuron_updates=steps_taken * GATES * width)
            counts.update(function_operations=steps_taken * GATES * width)

    # Of the input, zeros cost nothing, and events only additions.
    effective = [counts.copy() for counts in dense]
    effective[0].subtract(macs=steps_taken * weights["first"]["kernel"].size)
    kind = "synaptic_operations" if means["events"] == means["nonzero"] else "macs"
    effective[0].update({kind: float(means["nonzero"]) * GATES * width})
    entry = figures | metrics.of_named_counts([*LAYERS, "readout"], dense, effective)
    operations = entry["effective_synaptic_operations"], entry["effective_macs"]
    entry |= {
        "activation_bits": float(FULL_BITS),
        "neurobench_accumulates": operations[0],
        "neurobench_macs": operations[1],
        "neurobench_energy_pj": energy_pj(*operations),
        "parameters": metrics.count_parameters(weights),
        "footprint_bytes": FLOAT_BYTES * (metrics.count_parameters(weights) + len(LAYERS) * width),
        "connection_sparsity": 0.0,
        "activation_sparsity": 0.0,
    }
    return {**entry, "energy_with_memory_pj": energy_with_memory(entry, prices)}, outputs


def _measure(network: Network, weights: Weights, split: Split) -> tuple[dict, np.ndarray, dict]:
    outputs, means = by_layer(_probe(network, split.target_kind in BY_STEP), weights, split)
    return scores.figures(split, outputs), outputs, means


@lru_cache(maxsize=2)
def _probe(network: Network, by_step: bool) -> Probe:
    def measure(weights: Weights, x: Examples, keys: Keys, given: None) -> Measured:
        output = apply(network, weights, x)
        logits = output.logits_by_step.swapaxes(0, 1) if by_step else output.logits
        means = {
            "steps": jnp.sum(~padding_of(x), axis=1),
            "nonzero": jnp.count_nonzero(network.scale_frames(x), axis=(1, 2, 3, 4)),
            "events": events_of(network, x).sum((1, 2, 3, 4)),
        }
        return Measured(network.unscaled(logits), means)

    return Probe(measure, EXAMPLES_AT_ONCE)
