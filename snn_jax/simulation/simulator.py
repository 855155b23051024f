"""The simulator: a whole network over time (Algorithm 3), a block of steps at once.

Inside a block the network runs layer by layer with time folded into the batch, so convolutions
are large, and only the cheap neuron update goes step by step.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Shaped

from snn_jax.fast import bits
from snn_jax.graph.input_scaling import factor_and_offset
from snn_jax.graph.network import Network
from snn_jax.graph.running import run
from snn_jax.graph.snn import SNN
from snn_jax.methods import differential, max_pooling
from snn_jax.printing import brief
from snn_jax.simulation.cells import cells_of, hold_fixed
from snn_jax.simulation.inputs import Inputs, integer_scale
from snn_jax.simulation.options import Rule, Simulation
from snn_jax.spiking.state import LayerState, before_first_spike

DEFAULT_RULE = Rule()


class State(NamedTuple):
    """A network between two steps: what `init_state` and `step` return. It is a tree of arrays.

    Attributes:
        time: How many steps have been taken.
        layers: For each layer, its `neuron`'s own state and its `spike_count`, each [batch, ...].
        readout: The sum of the readout's currents, U of Eq. 4, [batch, classes].
    """

    time: Int[Array, ""]
    layers: tuple[LayerState, ...]
    readout: Float[Array, "batch ..."]
    pools: dict[int, max_pooling.State]  # the max pools that work over time, by place in the graph
    sums: tuple[differential.Sums, ...] = ()  # for each layer, under the differential code

    def __repr__(self) -> str:
        layers = f"<{len(self.layers)} layers>"
        return f"State(time={brief(self.time)}, layers={layers}, readout={brief(self.readout)})"


class Block(NamedTuple):
    """What happened in one block. Each array is [block, batch, ...]."""

    currents: list[Array]  # of each layer; zero at the steps that it does not take in
    spikes: list[Array]
    potentials: list[Callable[[], Array]]  # u before the reset, worked out if it is asked for
    pooled: list[Array]  # the output of each max pool that works over time
    readouts: Array  # U after each step


def at_rest(
    network: Network, snn: SNN, simulation: Simulation, batch_size: int, rule: Rule = DEFAULT_RULE
) -> State:
    """The state before the first step (Algorithm 2)."""

    def for_each_example(x: Any) -> Array:
        return jnp.broadcast_to(x, (batch_size, *jnp.shape(x)))

    layers = []
    sums = []
    cells = cells_of(network, hold_fixed(snn, rule), simulation)
    for layer, cell in zip(network.layers, cells, strict=True):
        neuron = simulation.neuron_model.init(cell, layer.shape)
        if snn.integer_thresholds is not None:
            neuron = jax.tree.map(jnp.round, neuron)
        neuron = jax.tree.map(for_each_example, neuron)
        layers.append(before_first_spike(neuron, (batch_size, *layer.shape)))
        if simulation.neuron_model.is_differential:
            baseline = jnp.broadcast_to(simulation.neuron_model.baseline(cell), layer.shape)
            sums.append(differential.Sums(*[for_each_example(baseline)] * 2))

    pools = {}
    nodes = network.graph.nodes
    for place in network.graph.pools_over_time(simulation.encoder.constant):
        pools[place] = max_pooling.State(
            total=jnp.zeros((batch_size, *nodes[nodes[place].inputs[0]].shape)),
            spike_count=jnp.zeros((batch_size, *nodes[place].shape)),
        )
    readout = jnp.zeros((batch_size, *network.output_shape))
    return State(jnp.zeros((), jnp.int32), tuple(layers), readout, pools, tuple(sums))


def advance(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    state: State,
    inputs: Inputs,
    steps: Array | int,
    rule: Rule = DEFAULT_RULE,
    *,
    most_steps: int | None = None,
    dropout_masks: Sequence[Array] = (),
    replay: Mapping[int, Array] | None = None,
    observe: Callable[[Block], Any] = lambda block: None,
    longest_block: int = bits.MAX_BLOCK,
) -> tuple[State, Any]:
    """Simulate some steps, from `state` on.

    Args:
        network: The layers, and the input that they take.
        snn: Its weights, thresholds and leaks.
        simulation: Its neuron, its precision and its settling.
        state: Where to begin.
        inputs: The encoded input.
        steps: How many steps to take.
        rule: Sets the gradient.
        most_steps: If `steps` is traced, the most that it can be.
        dropout_masks: One for each layer, which holds for all steps.
        replay: By layer, spikes as words [blocks, batch, ...], which it fires without simulating.
        observe: What to keep of each block. The compiler drops whatever is not kept.
        longest_block: Bounds the memory, and changes no result.

    Returns:
        The new state, and what `observe` gave, stacked over the blocks.
    """
    blocks, block_length = bits.split_steps(most_steps or int(steps), longest_block)
    end = state.time + steps
    run_block = _block_runner(network, hold_fixed(snn, rule), simulation, rule, dropout_masks)

    def scan_block(state: State, replayed: Mapping[int, Array]) -> tuple[State, Any]:
        times = state.time + jnp.arange(block_length)
        valid_steps = jnp.clip(end - state.time, 0, block_length)  # The last block may be padded.
        state, block = run_block(state, inputs(times), times, valid_steps, replayed)
        return state, observe(block)

    # The backward pass keeps each block's first state and its spikes as bits, and repeats the rest.
    keep_bits = jax.checkpoint_policies.save_only_these_names(bits.STORED)
    scan_block = jax.checkpoint(scan_block, policy=keep_bits, prevent_cse=False)
    return lax.scan(scan_block, state, dict(replay or {}), length=blocks)


def first_step(layer: int, layers: int, settling: int) -> int:
    """When a layer begins to take in its current. The readout counts as the layer after the last.

    A layer's first spikes are a poor estimate of its rates, and the next would keep their error.

    >>> [first_step(layer, layers=4, settling=6) for layer in range(5)]
    [0, 1, 3, 4, 6]
    """
    return settling * layer // layers


def _block_runner(
    network: Network, snn: SNN, simulation: Simulation, rule: Rule, dropout_masks: Sequence[Array]
) -> Callable[..., tuple[State, Block]]:
    """The function that takes the whole network through one block."""
    neuron = simulation.neuron_model
    cells = cells_of(network, snn, simulation)
    layer_count = len(cells)
    spike_weights = list(snn.thresholds)
    for layer, mask in enumerate(dropout_masks):
        spike_weights[layer] = snn.thresholds[layer] * mask
    on_grid = snn.integer_thresholds is not None
    dtype = "float32" if on_grid else simulation.precision
    # Under jit, layers of one shape are traced and differentiated once.
    integrate = jax.jit(partial(neuron.integrate, surrogate=rule.surrogate, gate=rule.gate))

    def run_block(
        state: State, x: Array, times: Array, valid_steps: Array, replayed: Mapping[int, Array]
    ) -> tuple[State, Block]:
        block_length = len(times)
        is_valid = jnp.arange(block_length) < valid_steps
        layers = list(state.layers)
        pools = dict(state.pools)
        sums = list(state.sums)
        block = Block([], [], [], [], state.readout)

        def by_step(rows: Array) -> Array:
            return _unfold(rows, block_length, len(state.readout)).astype(jnp.float32)

        def once_settled(layer: int, currents: Array) -> Array:
            start = first_step(layer, layer_count, simulation.settling)
            return _only_at(times >= start, currents) if start else currents

        def activate(layer: int, rows: Array) -> Array:
            cell = cells[layer]
            currents = once_settled(layer, by_step(rows))
            if neuron.is_differential:
                activations = currents
                currents = differential.changes(sums[layer].received, activations)
            block.currents.append(_only_at(is_valid, currents))
            grid_steps = jnp.ones(())  # per unit of current
            if on_grid:
                grid_steps = _per_channel(cell.threshold / snn.thresholds[layer], currents)
                currents = _rounded(currents * grid_steps)
            arguments = cell, layers[layer], currents, valid_steps
            block.potentials.append(lambda: neuron.potentials(*arguments) / grid_steps)
            if layer in replayed:
                spikes = bits.unpack(replayed[layer], block_length).astype(jnp.float32)
            else:
                layers[layer], spikes = integrate(*arguments)
            block.spikes.append(spikes)
            sent = spikes * _per_channel(spike_weights[layer], spikes)
            if neuron.is_differential:
                sent = differential.running_sums(sums[layer].sent, sent)
                sums[layer] = differential.Sums(activations[valid_steps - 1], sent[-1])
            return fold(sent).astype(dtype)

        def max_pool(place: int, rows: Array) -> Array:
            maximum: Any = partial(network.graph.nodes[place].layer.apply, {})
            arriving = _only_at(is_valid, by_step(rows))
            pools[place], leaving = max_pooling.max_pool(pools[place], arriving, maximum)
            block.pooled.append(leaving)
            return fold(leaving).astype(dtype)

        if on_grid and (scale := integer_scale(network, simulation)):
            # What reaches the first weights is whole, after any shift that the graph begins with.
            _, offset = factor_and_offset(network.graph, snn.weights)
            offset = _per_channel(offset, x)
            x = _rounded((x + offset) * scale) / scale - offset
        pooling_over_time = {place: partial(max_pool, place) for place in pools}
        # GPUs and TPUs round a product's factors by default, which would move an integer's spikes.
        with jax.default_matmul_precision("highest") if on_grid else nullcontext():
            rows = fold(x).astype(dtype)
            rows = run(network.graph, snn.weights, rows, activate, instead=pooling_over_time)

        currents = once_settled(layer_count, by_step(rows))
        if neuron.is_differential:
            currents = differential.changes(state.readout, currents)
        currents = _only_at(is_valid, currents)
        block = block._replace(readouts=state.readout[None] + jnp.cumsum(currents, 0))
        readout = state.readout + currents.sum(0)
        return State(state.time + valid_steps, tuple(layers), readout, pools, tuple(sums)), block

    return run_block


def fold(x: Shaped[Array, "block batch ..."]) -> Shaped[Array, "block*batch ..."]:
    return x.reshape(-1, *x.shape[2:])


def _unfold(x: Float[Array, "rows ..."], block: int, batch: int) -> Float[Array, "block batch ..."]:
    """Undo `fold`. What was computed once for a constant input is repeated for every step."""
    x = x.reshape(-1, batch, *x.shape[1:])
    return jnp.broadcast_to(x, (block, *x.shape[1:]))


def _only_at(steps: Array, x: Float[Array, "block ..."]) -> Float[Array, "block ..."]:
    return jnp.where(steps.reshape(-1, *[1] * (x.ndim - 1)), x, 0.0)


def _per_channel(values: Any, like: Array) -> Array:
    """Broadcast in full, `values` would be kept outside the scan, as large as a block of spikes."""
    return lax.broadcast_to_rank(jnp.asarray(values), like.ndim)


def _rounded(x: Array) -> Array:
    """The nearest whole number. The gradient passes straight through."""
    return lax.stop_gradient(jnp.round(x)) + (x - lax.stop_gradient(x))
