"""The simulator: a whole network over time (Algorithm 3), a block of steps at once.

Inside a block the network runs layer by layer with time folded into the batch, so convolutions
are large, and only the cheap neuron update goes step by step.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Shaped

from snn_jax.graph.network import Images, Keys, Network
from snn_jax.graph.running import run
from snn_jax.simulation.snn import SNN, Rule, Simulation
from snn_jax.spiking import bits, encodings, neurons, pooling

# The input at the steps that it is asked for, or a single step if the input is constant.
Inputs = Callable[[Int[Array, " block"]], Float[Array, "block batch ..."]]


class Carry(NamedTuple):
    layers: tuple[neurons.State, ...]
    readout: Float[Array, "batch classes"]  # U of Eq. 4
    pools: dict[int, pooling.State]  # by place in the graph


class Block(NamedTuple):
    """What happened in one block. Each array is [block, batch, ...]."""

    currents: list[Array]  # of each layer; zero at steps that it does not take in
    spikes: list[Array]
    potentials: list[Callable[[], Array]]  # u before the reset, worked out if it is asked for
    pooled: list[Array]  # the output of each max pool that works over time
    readouts: Array  # U after each step


def encode(network: Network, simulation: Simulation, images: Images, keys: Keys) -> Inputs:
    """Each image has a key, so its batch does not matter."""
    pixels = network.scale(images)
    if simulation.encoding == "direct":
        return lambda steps: pixels[None].astype(simulation.precision)
    poisson = jax.vmap(partial(encodings.poisson, gain=simulation.input_gain), (0, 0, None), 1)
    return lambda steps: poisson(keys, pixels, steps).astype(simulation.precision)


def input_scale(network: Network, simulation: Simulation) -> float:
    """What makes whole numbers of the input: ±1 of Poisson spikes, and 8 bits of pixels."""
    if simulation.encoding == "poisson":
        return simulation.input_gain
    mean, std = np.asarray(network.mean), np.asarray(network.std)
    return float(127 / np.max(np.maximum(mean, 1 - mean) / std))


def at_rest(network: Network, simulation: Simulation, batch: int) -> Carry:
    """Algorithm 2."""
    signed, nodes = simulation.neuron == "signed", network.graph.nodes
    layers = tuple(neurons.resting_state((batch, *layer.shape), signed) for layer in network.layers)
    pools = {
        i: pooling.State(*(jnp.zeros((batch, *nodes[j].shape)) for j in (nodes[i].inputs[0], i)))
        for i in network.graph.pools_over_time(simulation.encoding)
    }
    return Carry(layers, jnp.zeros((batch, network.classes)), pools)


def first_step(layer: int, layers: int, settling: int) -> int:
    """When a layer begins to take in its current. The readout counts as the layer after the last.

    A layer's first spikes are a poor estimate of its rates, and the next would keep their error.

    >>> [first_step(layer, layers=4, settling=6) for layer in range(5)]
    [0, 1, 3, 4, 6]
    """
    return settling * layer // layers


def unroll(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    inputs: Inputs,
    carry: Carry,
    rule: Rule = Rule(),  # noqa: B008 (it is frozen)
    *,
    start: Array | int = 0,
    masks: Sequence[Array] = (),
    replay: Mapping[int, Array] | None = None,
    observe: Callable[[Block], Any] = lambda block: None,
    longest_block: int = neurons.MAX_BLOCK,
) -> tuple[Carry, Any]:
    """Simulate from step `start` to the end of `rule`'s window, or to T.

    Dropout `masks` hold for all steps. A layer in `replay` is not simulated, but fires the words of
    spikes [blocks, batch, ...] given for it. Returns the new carry, and what `observe` made of each
    block, stacked. The compiler drops whatever neither depends on.
    """
    steps = rule.window or simulation.timesteps
    blocks, block = neurons.split_steps(steps, longest_block)
    stop, batch = jnp.minimum(simulation.timesteps, start + steps), len(carry.readout)
    thresholds = snn.thresholds if rule.learn_thresholds else lax.stop_gradient(snn.thresholds)
    leaks = snn.leaks if rule.learn_leaks else lax.stop_gradient(snn.leaks)
    worth = [theta * masks[layer] if masks else theta for layer, theta in enumerate(thresholds)]
    integers = snn.integer_thresholds
    # On an integer grid the neurons count in its steps, so that a tie with the threshold is exact.
    levels = thresholds if integers is None else tuple(integers[:-1])
    # Under jit, layers of one shape are traced and differentiated once.
    how: Any = {"surrogate": rule.surrogate, "gate": rule.gate, "reset": simulation.reset}
    spike = jax.jit(partial(neurons.spike, **how))

    def potentials(layer: int, state: neurons.State, drive: Array, live: Array) -> Array:
        u = neurons.integrate(state, drive, levels[layer], leaks[layer], live, simulation.reset)[2]
        theta = lax.broadcast_to_rank(thresholds[layer], u.ndim)
        return u if integers is None else u / levels[layer] * theta

    def advance(carry: Carry, part: tuple[Array, Mapping[int, Array]]) -> tuple[Carry, Any]:
        (first, words), states, pools = part, list(carry.layers), dict(carry.pools)
        now, live = first + jnp.arange(block), jnp.clip(stop - first, 0, block)
        x, seen = fold(inputs(now)), Block([], [], [], [], carry.readout)
        if integers is not None and simulation.encoding == "direct":
            scale = input_scale(network, simulation)
            x = jnp.round(x * scale) / scale

        def heard(layer: int, currents: Array) -> Array:
            currents = _unfold(currents, block, batch)
            wait = first_step(layer, len(states), simulation.settling)
            return _only_at(now >= wait, currents) if wait else currents

        def activate(layer: int, currents: Array) -> Array:
            drive = currents = heard(layer, currents).astype(jnp.float32)
            if integers is not None:
                drive *= lax.broadcast_to_rank(levels[layer] / thresholds[layer], drive.ndim)
                drive = lax.stop_gradient(jnp.round(drive)) + (drive - lax.stop_gradient(drive))
            seen.potentials.append(partial(potentials, layer, states[layer], drive, live))
            if layer in words:
                spikes = bits.unpack(words[layer], block).astype(jnp.float32)
            else:
                cell = levels[layer], leaks[layer]
                states[layer], spikes = spike(states[layer], drive, *cell, live)
            seen.currents.append(_only_at(now < stop, currents))
            seen.spikes.append(spikes)
            # Broadcast in full, it would be kept outside the scan, as large as a block of spikes.
            return fold(spikes * lax.broadcast_to_rank(worth[layer], spikes.ndim)).astype(x.dtype)

        def pool(place: int, inputs: Array) -> Array:
            inputs = _only_at(now < stop, _unfold(inputs, block, batch)).astype(jnp.float32)
            maximum: Any = partial(network.graph.nodes[place].layer.apply, {})
            pools[place], outputs = pooling.max_pool(pools[place], inputs, maximum)
            seen.pooled.append(outputs)
            return fold(outputs).astype(x.dtype)

        counting = {place: partial(pool, place) for place in pools}
        currents = run(network.graph, snn.weights, x, activate, instead=counting)
        currents = _only_at(now < stop, heard(len(states), currents))
        seen = seen._replace(readouts=carry.readout[None] + jnp.cumsum(currents, 0))
        return Carry(tuple(states), carry.readout + currents.sum(0), pools), observe(seen)

    fraction = simulation.initial_potential * (start == 0)
    starts = [leak * fraction * level for leak, level in zip(leaks, levels, strict=True)]
    charged = tuple(
        state._replace(charge=state.charge + (u if integers is None else jnp.round(u)))
        for state, u in zip(carry.layers, starts, strict=True)
    )
    keep_bits = jax.checkpoint_policies.save_only_these_names(neurons.STORED)
    return lax.scan(
        jax.checkpoint(advance, policy=keep_bits, prevent_cse=False),
        carry._replace(layers=charged),
        (start + block * jnp.arange(blocks), dict(replay or {})),
    )


def fold(x: Shaped[Array, "block batch ..."]) -> Shaped[Array, "block*batch ..."]:
    return x.reshape(-1, *x.shape[2:])


def _unfold(x: Float[Array, "rows ..."], block: int, batch: int) -> Float[Array, "block batch ..."]:
    """Undo `fold`. What was computed once for a constant input is repeated for every step."""
    x = x.reshape(-1, batch, *x.shape[1:])
    return jnp.broadcast_to(x, (block, *x.shape[1:]))


def _only_at(steps: Array, x: Float[Array, "block ..."]) -> Float[Array, "block ..."]:
    return jnp.where(steps.reshape(-1, *[1] * (x.ndim - 1)), x, 0.0)
