"""Count what one image costs a network, as an SNN and as an ANN.

The module is run once with its layers intercepted. Instead of a batch of values it carries a
tally of three rows, which its own reshapes, concatenations and shortcuts move as they would values:

    SPIKES     how many spikes pass through each element, over all T steps
    CONSTANT   positive where the element is an analog value, the same at every step
    CHANGING   positive where it is an analog value that changes from step to step
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import flax.linen as nn
import jax
import numpy as np
from jaxtyping import Float

from snn_jax.errors import InputError
from snn_jax.graph.network import Network
from snn_jax.models.layers import AvgPool, Conv, Dense, MaxPool
from snn_jax.simulation.energy import energy_pj
from snn_jax.simulation.running import Simulation

SPIKES, CONSTANT, CHANGING = range(3)
Tally = Float[np.ndarray, "3 ..."]
Counts = dict[str, float]


def costs(
    network: Network,
    simulation: Simulation,
    input_spikes: Float[np.ndarray, "height width channels"],
    spike_counts: Sequence[np.ndarray],
) -> dict[str, Any]:
    """The SNN's operations and energy an image. Synaptic operations are Σ spikes · fan-out.

    `spike_counts[l]`, of shape `network.layers[l].shape`, holds each neuron's mean number of spikes
    over all T steps. `input_spikes` is the same for Poisson input, and ignored for direct input.
    """
    shapes = [np.shape(counts) for counts in spike_counts]
    expected = [layer.shape for layer in network.layers]
    if shapes != expected:
        raise InputError(f"Spike counts have shapes {shapes}: give one array a layer, {expected}.")
    direct = simulation.encoding == "direct"
    inputs = _tally(network.image_shape, *((CONSTANT, 1) if direct else (SPIKES, input_spikes)))
    outputs = (_tally(np.shape(counts), SPIKES, counts) for counts in spike_counts)
    result = _count(network, inputs, outputs, simulation.timesteps)
    return {**result, "energy_delay_pj_steps": result["energy_pj"] * simulation.timesteps}


def ann_costs(network: Network) -> dict[str, Any]:
    """The ANN's operations and energy an image. Zero activations are not skipped; padding is."""
    outputs = (_tally(layer.shape, CONSTANT) for layer in network.layers)
    return _count(network, _tally(network.image_shape, CONSTANT), outputs, steps=1)


def reach(length: int, size: int, stride: int) -> Float[np.ndarray, " length"]:
    """How many outputs of a convolution each position along one axis feeds.

    >>> reach(4, size=3, stride=1).tolist(), reach(4, size=3, stride=2).tolist()
    ([2, 3, 3, 2], [1, 2, 1, 1])
    """
    distance = np.arange(length)[:, None] - np.arange(0, length, stride)
    return (abs(distance) <= size // 2).sum(1)


def _count(network: Network, inputs: Tally, outputs: Iterable[Tally], steps: int) -> dict[str, Any]:
    """Pass `inputs` through the module, whose layers of neurons answer with `outputs` in turn."""
    totals: Counts = defaultdict(float)
    answers = iter(outputs)

    def intercept(call: Callable, args: Any, kwargs: Any, context: Any) -> Any:
        layer = context.module
        counted = isinstance(layer, Conv | Dense | AvgPool | MaxPool)
        if not counted or context.method_name != "__call__":
            return call(*args, **kwargs)
        x = np.asarray(args[0] if args else kwargs["x"], np.float64)
        if isinstance(layer, Conv | Dense):
            y, counts = _synapses(layer, x, steps)
        else:
            y, counts = _pool(layer, np.asarray(call(x), np.float64), steps)
        for kind, count in counts.items():
            totals[kind] += float(count)
        return y

    def activate(currents: Tally, dropout: float = 0.0) -> Tally:
        # Spikes that no weights have consumed came by an identity shortcut: one accumulate each.
        totals["synaptic_operations"] += float(np.asarray(currents[SPIKES], np.float64).sum())
        totals["neuron_updates"] += steps * currents[SPIKES].size
        return next(answers)

    with nn.intercept_methods(intercept):
        network.module.init(jax.random.key(0), inputs, activate)
    accumulates, macs = totals.pop("synaptic_operations", 0.0), totals.pop("macs", 0.0)
    return {
        "synaptic_operations": accumulates,
        "macs": macs,
        "other_operations": {kind: count for kind, count in sorted(totals.items()) if count},
        "energy_pj": energy_pj(accumulates, macs),
    }


def _synapses(layer: Conv | Dense, x: Tally, steps: int) -> tuple[Tally, Counts]:
    """A spike costs an accumulate at each synapse that it reaches, and an analog value a MAC."""
    fan_out, shape = _wiring(layer, x.shape[1:])
    changing = bool(x[SPIKES].any() or x[CHANGING].any() or not x[CONSTANT].any())
    counts = {
        "synaptic_operations": (x[SPIKES] * fan_out).sum(),
        "macs": (_evaluations(x, steps) * fan_out).sum(),
        "bias_additions": layer.use_bias * math.prod(shape) * (steps if changing else 1),
    }
    return _tally(shape, CHANGING if changing else CONSTANT), counts


def _wiring(layer: Conv | Dense, shape: tuple[int, ...]) -> tuple[np.ndarray, tuple[int, ...]]:
    """The fan-out of each element of an input of `shape`, and the shape of the output."""
    if isinstance(layer, Dense):
        return np.array(layer.features), (*shape[:-1], layer.features)
    rows, columns = (reach(length, layer.size, layer.stride) for length in shape[:2])
    height, width = (math.ceil(length / layer.stride) for length in shape[:2])
    return layer.features * np.outer(rows, columns)[..., None], (height, width, layer.features)


def _pool(layer: AvgPool | MaxPool, y: Tally, steps: int) -> tuple[Tally, Counts]:
    """Count the pool whose output is y. Only analog values cost anything here."""
    windows = _evaluations(y, steps).sum()
    if isinstance(layer, MaxPool):
        return y, {"max_pool_comparisons": (layer.size**2 - 1) * windows}
    # The division folds into the next weights, so every spike of a window goes on by itself.
    area = math.prod(layer.window)
    return y * area, {"average_pool_additions": (area - 1) * windows}


def _evaluations(x: Tally, steps: int) -> np.ndarray:
    """How often each element has a new analog value: at every step, once, or never."""
    return np.where(x[CHANGING] != 0, steps, x[CONSTANT] != 0)


def _tally(shape: tuple[int, ...], row: int, value: np.ndarray | float = 1) -> Tally:
    tally = np.zeros((3, *shape))
    tally[row] = value
    return tally
