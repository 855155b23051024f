"""A network over time: the forward pass of Algorithm 3.

The network is any function `apply(weights, x, activate)` of a batch. With ReLU as `activate` it is
the ANN. Here each call of `activate` is a layer of neurons, and the readout sums up the result:

    U[t] = U[t−1] + I[t]        (Eq. 4)
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from snn_jax.core.encoders import Encode, Inputs, inputs_of, poisson
from snn_jax.core.neurons import LIF, Cell, NeuronModel, Shape
from snn_jax.core.surrogates import STDB, Surrogate

Apply = Callable[[Any, Array, Callable[[Array], Array]], Array]
Step = Callable[[Any, int], tuple[Any, Any]]  # from a state and a number of steps to (state, seen)
Unroll = Callable[[Step, Any, int], tuple[Any, Any]]  # as `scan`


class Layer(NamedTuple):
    """One call of `activate`."""

    neuron: NeuronModel
    cell: Cell
    spike_weight: Array  # what a spike is multiplied by: θ, times any dropout mask


class State(NamedTuple):
    """A network between two steps. It is a tree of arrays.

    Attributes:
        time: How many steps have been taken.
        layers: For each layer, its `neuron`'s own state and its `spike_count`, each [batch, ...].
        readout: The sum of the readout's currents, U of Eq. 4, [batch, classes].
    """

    time: Array
    layers: tuple[Any, ...]
    readout: Array
    extra: dict[str, Any]  # what variants of `advance` carry, by name

    def __repr__(self) -> str:
        return f"State(<{len(self.layers)} layers>, readout=<{jnp.shape(self.readout)}>)"


class Block(NamedTuple):
    """What happened in some steps. Each array is [steps, batch, ...]."""

    currents: list[Array]  # of each layer
    spikes: list[Array]
    potentials: list[Array]
    readouts: Array
    extra: dict[str, Any]  # what variants of `advance` add, by name


class Output(NamedTuple):
    """What a simulation gives, and what a loss is given. s is the scale of the logits.

    Attributes:
        logits: s·U[T]/T, [batch, classes].
        logits_by_step: s·U[t]/T, [T, batch, classes].
        spike_counts: For each layer [batch, ...], over all T steps and of either sign.
    """

    logits: Array
    logits_by_step: Array
    spike_counts: tuple[Array, ...]

    def __repr__(self) -> str:
        shapes = jax.tree.map(jnp.shape, self.logits)
        return f"Output(logits=<{shapes}>, <{len(self.spike_counts)} layers>)"


def advance(trial: "Trial", state: State, steps: int) -> tuple[State, Block]:
    """Take the whole network through some steps.

    A spike reaches the next layer in its own step, and none goes back. So a layer can take all of
    these steps before the next one begins, with time folded into the batch for the weights.
    """
    batch = len(state.readout)
    states: list[Any] = []
    currents, spikes, potentials = [], [], []

    def activate(rows: Array) -> Array:
        number = len(states)
        neuron, cell, spike_weight = trial.layers[number]
        current = unfold(rows, steps, batch)
        after, fired, potential = neuron.integrate(
            cell, state.layers[number], current, trial.surrogate
        )
        states.append(after)
        currents.append(current)
        spikes.append(fired)
        potentials.append(potential)
        return fold(fired * spike_weight)

    x = trial.inputs(state.time + jnp.arange(steps))
    readout_current = unfold(trial.apply(trial.weights, fold(x), activate), steps, batch)
    readouts = state.readout + jnp.cumsum(readout_current, axis=0)
    state = state._replace(time=state.time + steps, layers=tuple(states), readout=readouts[-1])
    return state, Block(currents, spikes, potentials, readouts, extra={})


def fold(x: Array) -> Array:
    """[steps, batch, ...] to [steps·batch, ...]."""
    return x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])


def unfold(rows: Array, steps: int, batch: int) -> Array:
    """Undo `fold`. What was computed once, for a constant input, is repeated at every step."""
    x = rows.reshape(-1, batch, *rows.shape[1:]).astype(jnp.float32)
    return jnp.broadcast_to(x, (steps, *x.shape[1:]))


def scan(step: Step, state: Any, timesteps: int, block: int = 1) -> tuple[Any, Any]:
    """The plain unroll: `step` on one `block` of steps after another. What it saw is joined up."""
    block = min(block, timesteps)
    blocks, left_over = divmod(timesteps, block)
    state, seen = lax.scan(lambda state, _: step(state, block), state, length=blocks)
    seen = jax.tree.map(fold, seen)
    if left_over > 0:
        state, last = step(state, left_over)
        seen = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), seen, last)
    return state, seen


class Trial(NamedTuple):
    """A spiking network with one batch of input, ready to run.

    A method beyond the paper's is a function from one trial to another: it wraps `advance`, or
    `unroll`, or the `inputs`.
    """

    apply: Apply
    weights: Any
    layers: tuple[Layer, ...]
    inputs: Inputs
    rest: State  # before the first step
    timesteps: int
    logit_scale: Any  # s/T, the logits for a readout of 1
    surrogate: Surrogate = STDB
    advance: Callable[["Trial", State, int], tuple[State, Block]] = advance
    unroll: Unroll = scan


def at_rest(layers: Sequence[Layer], shapes: Sequence[Shape], readout_shape: Shape) -> State:
    """The state before the first step (Algorithm 2). Each shape begins with the batch."""
    pairs = zip(layers, shapes, strict=True)
    states = tuple(layer.neuron.at_rest(layer.cell, shape) for layer, shape in pairs)
    return State(jnp.zeros((), jnp.int32), states, jnp.zeros(readout_shape), extra={})


def run(trial: Trial, observe: Callable[[Block], Any]) -> tuple[State, Any]:
    """All steps: the last state, and what `observe` kept. The compiler drops the rest."""

    def step(state: State, steps: int) -> tuple[State, Any]:
        state, block = trial.advance(trial, state, steps)
        return state, observe(block)

    return trial.unroll(step, trial.rest, trial.timesteps)


def forward(trial: Trial) -> Output:
    state, readouts = run(trial, observe=lambda block: block.readouts)
    return output_of(trial, state, readouts)


def output_of(trial: Trial, state: State, readouts: Array) -> Output:
    return Output(
        logits=trial.logit_scale * state.readout,
        logits_by_step=trial.logit_scale * readouts,
        spike_counts=tuple(layer.spike_count for layer in state.layers),
    )


def simulate(
    apply: Apply,
    weights: Any,
    thresholds: Sequence[ArrayLike] | Array,
    x: ArrayLike,
    key: Array,
    timesteps: int,
    *,
    encode: Encode = poisson,
    leak: ArrayLike = 1.0,
    surrogate: Surrogate = STDB,
) -> Array:
    """Run a network as an SNN. This works under `jax.jit`, `jax.grad` and `jax.pmap`.

    A spike reaches the next layer multiplied by its threshold θ, so that θ times a neuron's rate
    stands for the ReLU of its mean current.

    Args:
        apply: The network, as `apply(weights, x, activate)`.
        weights: Whatever `apply` takes.
        thresholds: θ for each call of `activate`: one value, or one per channel.
        x: A batch, [batch, ...]. Poisson input needs it in [−1, 1].
        key: A random key, for the input spikes.
        timesteps: T.
        encode: Gives step t of one example, as `encode(key, example, t)`.
        leak: λ, the share of the membrane potential that a step keeps.
        surrogate: What stands in for the slope of a spike.

    Returns:
        The readout's mean over the steps, U[T]/T, [batch, classes].
    """
    trial = lif_trial(apply, weights, x, key, timesteps, encode, leak)
    if len(thresholds) != len(trial.layers):
        raise ValueError(
            f"`apply` calls activate {len(trial.layers)} times, and there are {len(thresholds)} "
            "thresholds; give one for each call, as balance_thresholds does."
        )
    trial = with_thresholds(trial, thresholds)
    return forward(trial._replace(surrogate=surrogate)).logits


def lif_trial(
    apply: Apply,
    weights: Any,
    x: ArrayLike,
    key: Array,
    timesteps: int,
    encode: Encode,
    leak: ArrayLike,
) -> Trial:
    """A trial with LIF neurons of threshold 1, wherever `apply` calls `activate`."""
    if timesteps < 1:
        raise ValueError(f"timesteps is {timesteps}; give at least 1.")
    x = jnp.asarray(x)
    inputs = inputs_of(encode, x, jax.random.split(key, len(x)))
    shapes = []

    def note_shape(current: Array) -> Array:
        shapes.append(current.shape)
        return current

    readout = jax.eval_shape(lambda: apply(weights, inputs(jnp.arange(1))[0], note_shape))
    layers = (Layer(LIF(), Cell(threshold=1.0, leak=leak), jnp.ones(())),) * len(shapes)
    rest = at_rest(layers, shapes, readout.shape)
    return Trial(apply, weights, layers, inputs, rest, timesteps, logit_scale=1 / timesteps)


def with_thresholds(trial: Trial, thresholds: Sequence[ArrayLike] | Array) -> Trial:
    """Set the thresholds of as many first layers as there are `thresholds`."""
    layers = list(trial.layers)
    for number, threshold in enumerate(thresholds):
        theta = jnp.asarray(threshold)
        neuron, cell, _ = layers[number]
        layers[number] = Layer(neuron, cell._replace(threshold=theta), spike_weight=theta)
    return trial._replace(layers=tuple(layers))
