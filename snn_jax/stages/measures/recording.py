"""Spikes and membrane potentials over time, as the simulator computes them."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from snn_jax.core.simulation import Block, run
from snn_jax.errors import InputError
from snn_jax.graph import capacity
from snn_jax.graph.ann import run_ann
from snn_jax.graph.network import Examples, Keys, Network
from snn_jax.graph.snn import SNN
from snn_jax.kinds import SEED, nearest
from snn_jax.methods.settling import first_step
from snn_jax.runtime.probes import Measured, Probe, by_layer
from snn_jax.simulation import checks
from snn_jax.simulation.inputs import encode, steps_for
from snn_jax.simulation.options import Simulation
from snn_jax.simulation.trials import trial_of

MAX_BYTES = 4 * 10**9
GLIMPSE_LAYERS, GLIMPSE_NEURONS = 8, 100


@dataclasses.dataclass(frozen=True, eq=False)
class Recording:
    """What `record` returns. Each tuple has one entry per recorded layer.

    Attributes:
        names: The layers' names.
        spikes: o[t], [T, N, ...]: 0 or 1, from signed neurons also −1, and from graded ones any
            power of two, of either sign.
        potentials: u[t] before the reset, [T, N, ...], in the units of `SNN.thresholds`. For
            a neuron of your own it is θ·(z + 1), from its first call of `fire(z)`.
        thresholds: Each neuron's θ, [...].
        activations: What the ANN with the same weights computes there, [N, ...]. For graded
            neurons that is less their channel's baseline.
        simulation: The time steps, encoding and neuron that it ran with.
        inputs: Under `frames`, what the first layer got at each step, [T, N, H, W, C].
        network_layers: How many layers of neurons the network has, recorded or not.
        first_steps: How many steps each layer waits for the earlier ones to settle.
    """

    names: tuple[str, ...]
    spikes: tuple[np.ndarray, ...] = dataclasses.field(repr=False)
    potentials: tuple[np.ndarray, ...] = dataclasses.field(repr=False)
    thresholds: tuple[np.ndarray, ...] = dataclasses.field(repr=False)
    activations: tuple[np.ndarray, ...] = dataclasses.field(repr=False)
    simulation: Simulation
    inputs: np.ndarray | None = dataclasses.field(default=None, repr=False)
    network_layers: int | None = None
    first_steps: tuple[int, ...] | None = None


def record(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    images: ArrayLike,
    *,
    layers: Sequence[int | str] | None = None,
    seed: int = 0,
) -> Recording:
    """Record spikes and membrane potentials at every step, where o[t] = [u[t] > θ].

    Args:
        network: The layers, and the input that they take.
        snn: Its weights, thresholds and leaks.
        simulation: Its time steps, encoding and neuron.
        images: Raw input [N, H, W, C], as `simulate` takes it.
        layers: The numbers or names of the layers to record; None is all.
        seed: Decides the input spikes, as in `evaluate`.

    Returns:
        The recording. One of more than 4 GB, at 8 bytes per neuron, image and step, is refused.

    Examples:
        >>> recording = snn_jax.record(network, snn, simulation, images)
        >>> recording.spikes[0].shape
        (8, 4, 28, 28, 4)
        >>> bool(np.all(recording.spikes[0] == (recording.potentials[0] > snn.thresholds[0])))
        True
    """
    network = checks.check_snn(network, snn, simulation)
    seed = SEED.check("seed", seed)
    x = np.asarray(checks.as_input(network, simulation, images))
    chosen = _numbers(network, layers)
    neurons = sum(math.prod(network.layers[layer].shape) for layer in chosen)
    steps = steps_for(network, simulation, x.shape[1:])
    per_image = neurons * (8 * steps + 4)
    if simulation.encoder.takes_frames:
        per_image += 4 * steps * x[0, 0].size
    if (size := len(x) * per_image) > MAX_BYTES:
        fit = MAX_BYTES // per_image
        fix = f"record at most {fit:,} images at once, or" if fit else "use fewer steps, or"
        raise InputError(
            f"This recording would take {size / 1e9:,.1f} GB, and the limit is "
            f"{MAX_BYTES / 1e9:g} GB; {fix} name fewer layers, as in layers=[0, -1]."
        )
    return _record(network, snn, simulation, x, dict.fromkeys(chosen), seed)


def glimpse(
    network: Network, snn: SNN, simulation: Simulation, images: np.ndarray, seed: int
) -> Recording:
    """A recording that is small for any network: random neurons of evenly spaced layers."""
    network = checks.check_simulation(network, simulation)
    random = np.random.default_rng(0)
    neurons = {
        int(layer): random.permutation(math.prod(network.layers[layer].shape))[:GLIMPSE_NEURONS]
        for layer in spread(len(network.layers), GLIMPSE_LAYERS)
    }
    return _record(network, snn, simulation, images, neurons, seed)


def spread(count: int, most: int) -> np.ndarray:
    """At most `most` of the numbers below `count`, evenly spaced, with the first and the last.

    >>> spread(9, most=3).tolist(), spread(2, most=3).tolist()
    ([0, 4, 8], [0, 1])
    """
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _numbers(network: Network, layers: Any) -> list[int]:
    names = [layer.name for layer in network.layers]

    def number(layer: Any) -> int:
        if isinstance(layer, int | np.integer) and -len(names) <= layer < len(names):
            return int(layer) % len(names)
        if layer in names:
            return names.index(layer)
        raise InputError(
            f"There is no layer {layer!r:.40}; give numbers from 0 to {len(names) - 1}, "
            f"or names such as {nearest(str(layer), names)!r}."
        )

    layers = range(len(names)) if layers is None else layers
    chosen = [number(layer) for layer in (layers if np.ndim(layers) else [layers])]
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError("`layers` must name at least one layer, and each only once.")
    return chosen


def _record(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    images: np.ndarray,
    neurons: Mapping[int, np.ndarray | None],
    seed: int,
) -> Recording:
    """`neurons` has, by layer, places in its flattened map, or None for the whole map."""
    steps = steps_for(network, simulation, images.shape[1:])

    def pick(layer: int, x: Any) -> Any:
        if neurons[layer] is None:
            return x
        return x.reshape(*x.shape[: -len(network.layers[layer].shape)], -1)[..., neurons[layer]]

    def observe(block: Block) -> tuple[list[Array], list[Array]]:
        spikes = [pick(layer, block.spikes[layer]) for layer in neurons]
        return spikes, [pick(layer, block.potentials[layer]) for layer in neurons]

    def measure(snn: SNN, x: Examples, keys: Keys, given: None) -> Measured:
        trial = trial_of(network, snn, simulation, x, keys)
        _, seen = run(trial, observe)
        spikes, potentials = jax.tree.map(lambda x: x.swapaxes(0, 1), seen)
        ann = run_ann(network.graph, snn.weights, network.scale(x), simulation.precision)
        activations = [a.astype(jnp.float32) for a in ann.activations]
        for layer, baseline in enumerate(trial.rest.extra.get("sums", ())):
            activations[layer] -= baseline
        activations = [pick(layer, activations[layer]) for layer in neurons]
        fed = None
        if simulation.encoder.takes_frames:
            fed = encode(network, simulation, x, keys)(jnp.arange(steps)).swapaxes(0, 1)
        return Measured(each=(spikes, potentials, activations, fed))

    def thresholds_of(layer: int) -> np.ndarray:
        return pick(layer, np.broadcast_to(snn.thresholds[layer], network.layers[layer].shape))

    probe = Probe(measure, min(len(images), capacity.examples_at_once(network, steps)))
    spikes, potentials, activations, fed = by_layer(probe, snn, images, seed=seed).each
    return Recording(
        names=tuple(network.layers[layer].name for layer in neurons),
        spikes=tuple(x.swapaxes(0, 1) for x in spikes),
        potentials=tuple(x.swapaxes(0, 1) for x in potentials),
        thresholds=tuple(map(thresholds_of, neurons)),
        activations=tuple(activations),
        simulation=simulation,
        inputs=None if fed is None else fed.swapaxes(0, 1),
        network_layers=len(network.layers),
        first_steps=tuple(first_step(i, len(network.layers), simulation.settling) for i in neurons),
    )
