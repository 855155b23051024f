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

from snn_jax import fields
from snn_jax.errors import InputError
from snn_jax.fields import DEFAULTS
from snn_jax.graph.ann import run_ann
from snn_jax.graph.network import Images, Network
from snn_jax.kinds import nearest
from snn_jax.simulation import arguments, batching, unroll
from snn_jax.simulation.snn import SNN, Simulation
from snn_jax.simulation.sweep import image_keys

MAX_BYTES = 4 * 10**9
GLIMPSE_LAYERS, GLIMPSE_NEURONS = 8, 100


@dataclasses.dataclass(frozen=True, eq=False)
class Recording:
    """What `record` returns. Each tuple has one entry per recorded layer.

    Attributes:
        names: The layers' names.
        spikes: o[t], [T, N, ...]: 0 or 1, and from signed neurons also −1.
        potentials: u[t] before the reset, [T, N, ...], in the units of `SNN.thresholds`.
        thresholds: Each neuron's θ, [...].
        activations: What the ANN with the same weights computes there, [N, ...].
        simulation: How the network ran.
    """

    names: tuple[str, ...]
    spikes: tuple[np.ndarray, ...] = dataclasses.field(repr=False)
    potentials: tuple[np.ndarray, ...] = dataclasses.field(repr=False)
    thresholds: tuple[np.ndarray, ...] = dataclasses.field(repr=False)
    activations: tuple[np.ndarray, ...] = dataclasses.field(repr=False)
    simulation: Simulation


def record(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    images: ArrayLike,
    *,
    layers: Sequence[int | str] | None = None,
    seed: int = DEFAULTS["seed"],
) -> Recording:
    """Record spikes and membrane potentials at every step, where o[t] = [u[t] > θ].

    Args:
        network: The network.
        snn: Its weights, thresholds and leaks.
        simulation: How it runs.
        images: uint8 [N, H, W, C].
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
    arguments.check_simulation(network, simulation)
    arguments.check_snn(network, snn)
    fields.check("", seed=seed)
    pixels, chosen = np.asarray(arguments.as_images(network, images)), _numbers(network, layers)
    neurons = sum(math.prod(network.layers[layer].shape) for layer in chosen)
    per_image = neurons * (8 * simulation.timesteps + 4)
    if (size := len(pixels) * per_image) > MAX_BYTES:
        fit = MAX_BYTES // per_image
        fix = f"record at most {fit:,} images at once, or" if fit else "use fewer steps, or"
        raise InputError(
            f"This recording would take {size / 1e9:,.1f} GB, and the limit is "
            f"{MAX_BYTES / 1e9:g} GB; {fix} name fewer layers, as in layers=[0, -1]."
        )
    return _record(network, snn, simulation, pixels, dict.fromkeys(chosen), seed)


def glimpse(
    network: Network, snn: SNN, simulation: Simulation, images: np.ndarray, seed: int
) -> Recording:
    """A recording that is small for any network: random neurons of evenly spaced layers."""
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
    steps = simulation.timesteps

    def pick(layer: int, x: Any) -> Any:
        if neurons[layer] is None:
            return x
        return x.reshape(*x.shape[: -len(network.layers[layer].shape)], -1)[..., neurons[layer]]

    def observe(block: unroll.Block) -> list[list[Array]]:
        spikes = [pick(layer, block.spikes[layer]) for layer in neurons]
        return [spikes, [pick(layer, block.potentials[layer]()) for layer in neurons]]

    @jax.jit
    def run(snn: SNN, images: Images, keys: Array) -> list[list[Array]]:
        inputs = unroll.encode(network, simulation, images, jax.random.wrap_key_data(keys))
        rest = unroll.at_rest(network, simulation, len(images))
        _, seen = unroll.unroll(network, snn, simulation, inputs, rest, observe=observe)
        _, ann = run_ann(network, snn.weights, network.scale(images), simulation.precision)
        activations = [pick(layer, ann[layer])[None].astype(jnp.float32) for layer in neurons]
        return [*jax.tree.map(lambda x: unroll.fold(x)[:steps], seen), activations]

    size, whole = min(len(images), batching.images_at_once(network, steps)), None
    for first in range(0, len(images), size):
        batch = images[np.arange(first, first + size) % len(images)]
        part = jax.device_get(run(snn, batch, image_keys(batch, seed)))
        whole = whole or jax.tree.map(
            lambda x: np.empty((len(x), len(images), *x.shape[2:]), x.dtype), part
        )
        for into, x in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            into[:, first : first + size] = x[:, : len(images) - first]
    assert whole is not None
    spikes, potentials, activations = whole
    return Recording(
        tuple(network.layers[layer].name for layer in neurons),
        tuple(spikes),
        tuple(potentials),
        tuple(
            pick(i, np.broadcast_to(snn.thresholds[i], network.layers[i].shape)) for i in neurons
        ),
        tuple(x[0] for x in activations),
        simulation,
    )
