"""Spikes as JAX can differentiate them: one layer, a whole network, or a network step by step."""

from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from snn_jax.core.neurons import LIF, Cell
from snn_jax.core.simulation import Output, State, forward, run
from snn_jax.core.surrogates import STDB, Surrogate
from snn_jax.errors import InputError
from snn_jax.fast.rate_gradient import through_rates
from snn_jax.graph.network import Examples, Keys, Network
from snn_jax.graph.running import Weights
from snn_jax.graph.snn import NEURON_PARAMETERS, SNN
from snn_jax.kinds import COUNT
from snn_jax.methods.neurons.zero_reset import ZeroReset
from snn_jax.simulation import checks
from snn_jax.simulation.cells import hold_fixed
from snn_jax.simulation.inputs import is_sequence, mean_input
from snn_jax.simulation.options import RESET, Rule, Simulation
from snn_jax.simulation.trials import trial_of


def simulate(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    images: Examples,
    key: PRNGKeyArray | None = None,
    *,
    rule: Rule | None = None,
    dropout: bool = False,
) -> Output:
    """Run T steps on a batch. This works under `jax.jit` and `jax.grad`.

    Each layer's neurons fire on its current. The readout adds its current up, and does not fire:

        U[t] = U[t−1] + I[t]

    The whole batch runs at once, so memory grows with it.

    Args:
        network: The layers, and the input that they take.
        snn: Its weights, thresholds and leaks.
        simulation: Its time steps, encoding and neuron.
        images: Raw input [batch, H, W, C]: uint8 pixels, or floats for a network of real values.
            Gradients reach floats. Under `frames` a time axis follows the batch's.
        key: One key or one per example, for a random encoding and the dropout masks.
        rule: Sets the gradient. None is STDB, with thresholds and leaks held fixed.
        dropout: Drops neurons as in training, with one mask for all steps.

    Returns:
        The logits and the spike counts. Graded neurons send each value once, so their logits are
        not divided by T. A network that returns no classes has its own shape in their place,
        and one with several outputs has a tuple.

    Examples:
        >>> def spikes(snn):
        ...     return snn_jax.simulate(network, snn, simulation, images).spike_counts[0].mean()
        >>> jax.jit(jax.grad(spikes))(snn).weights["Conv_0"]["kernel"].shape
        (3, 3, 1, 4)
    """
    network, rule = _checked(network, snn, simulation, rule)
    x = checks.as_input(network, simulation, images)
    keys = checks.as_keys(key, len(x))
    masks = []
    if dropout:
        keys, dropout_keys = split_keys(keys)
        masks = network.dropout_masks(dropout_keys)
    trial = trial_of(
        network, _trainable(network, snn, simulation), simulation, x, keys, rule, masks
    )
    if rule.gradient == "bptt":
        return _with_answers(network, forward(trial))
    state, readouts = run(trial, observe=lambda block: block.readouts)
    thresholds, mean = hold_fixed(snn, rule).thresholds, mean_input(network, simulation, x, keys)
    output = through_rates(trial, thresholds, simulation.settling, mean, state, readouts)
    return _with_answers(network, output)


def _with_answers(network: Network, output: Output) -> Output:
    logits, by_step = network.answers(output.logits), network.answers(output.logits_by_step)
    return output._replace(logits=logits, logits_by_step=by_step)


def init_state(
    network: Network, snn: SNN, simulation: Simulation, batch_size: int, *, rule: Rule | None = None
) -> State:
    """The state of a network before its first `step`.

    Args:
        network: The layers, and the input that they take.
        snn: Its weights, thresholds and leaks.
        simulation: Its time steps, encoding and neuron.
        batch_size: How many examples run side by side.
        rule: Says whether thresholds and leaks get a gradient through the first potentials.

    Returns:
        A tree of arrays, whose size stays the same from step to step.

    Examples:
        >>> snn_jax.init_state(network, snn, simulation, batch_size=4).readout.shape
        (4, 10)
    """
    network, rule = _checked(network, snn, simulation, rule)
    blank = jnp.zeros((COUNT.check("batch_size", batch_size), *network.input_shape))
    return trial_of(network, snn, simulation, blank, checks.as_keys(None, len(blank)), rule).rest


def step(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    state: State,
    x: Examples,
    key: PRNGKeyArray | None = None,
    *,
    rule: Rule | None = None,
) -> tuple[State, Any]:
    """Run one time step. This works under `jax.jit`, `jax.grad` and `jax.lax.scan`.

    T steps on the same input and key give `simulate`'s logits. The input may also change from step
    to step, and the steps may go on past T.

    Args:
        network: The layers, and the input that they take.
        snn: Its weights, thresholds and leaks.
        simulation: Its time steps, encoding and neuron.
        state: What `init_state` or the last step gave.
        x: This step's raw input, as `simulate` takes it. Under `frames` it may also be this step's
            frame alone, [batch, H, W, C] or [batch, channels], as a live stream gives it.
        key: One key or one per example, for a random encoding. Each step draws anew from it.
        rule: Sets the gradient. None is STDB, with thresholds and leaks held fixed.

    Returns:
        The next state, and the logits so far, s·U[t]/T, [batch, classes].

    Examples:
        >>> state = snn_jax.init_state(network, snn, simulation, len(images))
        >>> for _ in range(simulation.timesteps):
        ...     state, logits = snn_jax.step(network, snn, simulation, state, images)
        >>> whole = snn_jax.simulate(network, snn, simulation, images)
        >>> bool(np.allclose(logits, whole.logits, atol=1e-4))
        True
    """
    network, rule = _checked(network, snn, simulation, rule)
    if rule.gradient == "rate":
        raise InputError("The rate gradient needs all steps at once; use simulate, or bptt.")
    x = checks.as_input(network, simulation, x, one_step=True)
    if not isinstance(state, State) or len(state.readout) != len(x):
        raise InputError(
            f"Give `state` as init_state(network, snn, simulation, {len(x)}) or the last step "
            f"returned it, for these {len(x)} examples."
        )
    if is_sequence(x) and x.shape[1] == 1:
        x = x[:, 0]
    snn = _trainable(network, snn, simulation)
    return _one_step(network, simulation, rule, snn, state, x, checks.as_keys(key, len(x)))


def split_keys(keys: Keys) -> Array:
    """From one key per example, [2, batch]: those of its input, and those of its dropout masks."""
    return jax.vmap(jax.random.split, out_axes=1)(keys)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _one_step(
    network: Network,
    simulation: Simulation,
    rule: Rule,
    snn: SNN,
    state: State,
    x: Examples,
    keys: Keys,
) -> tuple[State, Any]:
    trial = trial_of(network, snn, simulation, x, keys, rule)
    state, _ = trial.advance(trial, state, 1)
    return state, network.answers(trial.logit_scale * state.readout)


def _trainable(network: Network, snn: SNN, simulation: Simulation) -> SNN:
    """A neuron without its parameters runs on new ones, which a gradient would pass by."""
    if NEURON_PARAMETERS in snn.weights or not checks.neuron_parameter_shapes(network, simulation):
        return snn
    return snn._replace(weights=_without_gradient(snn.weights))


@jax.custom_jvp
def _without_gradient(weights: Weights) -> Weights:
    return weights


@_without_gradient.defjvp
def _refuse_gradient(primals: tuple, tangents: tuple) -> NoReturn:
    raise InputError(
        "The neuron has parameters of its own, and `snn` lacks them, so they would never train; "
        "first set snn = snn_jax.with_neuron_parameters(network, snn, simulation)."
    )


def _checked(
    network: Network, snn: SNN, simulation: Simulation, rule: Rule | None
) -> tuple[Network, Rule]:
    network = checks.check_snn(network, snn, simulation)
    rule = checks.check_rule(rule, simulation)
    if rule.window or rule.spike_penalty:
        raise InputError(
            "A rule's window and spike_penalty belong to finetune's loss; leave them out, and "
            "build your own loss from logits_by_step and spike_counts."
        )
    return network, rule


def lif(
    currents: Float[ArrayLike, "T *neurons"],
    threshold: ArrayLike = 1.0,
    leak: ArrayLike = 1.0,
    surrogate: Surrogate = STDB,
    reset: str = "subtract",
) -> Float[Array, "T *neurons"]:
    """Leaky integrate-and-fire neurons that start at rest (the paper's Eq. 2 and 3).

        u[t] = λ·u[t−1] + I[t] − v·o[t−1]
        o[t] = [u[t] > v]

    The spikes are differentiable in the currents, the threshold and the leak.

    Args:
        currents: The input currents I, [T, ...].
        threshold: The threshold v, one value or one per neuron.
        leak: The leak λ, one value or one per neuron; 1 is no leak.
        surrogate: What stands in for ∂o/∂z, with z = u/v − 1.
        reset: `subtract` takes the threshold off. `zero` is u[t] = λ·u[t−1]·(1 − o[t−1]) + I[t].

    Returns:
        The spikes o, [T, ...].

    Examples:
        >>> snn_jax.lif(jnp.full(6, 0.375), threshold=1.0).tolist()
        [0.0, 0.0, 1.0, 0.0, 0.0, 1.0]
    """
    drive = jnp.asarray(currents, jnp.float32)
    if drive.ndim == 0 or len(drive) == 0:
        raise InputError("Give `currents` with at least one step on axis 0.")
    if not callable(surrogate):
        raise InputError("`surrogate` must be a function, such as snn_jax.surrogates.stdb().")
    neuron = {"subtract": LIF(), "zero": ZeroReset()}[RESET.check("reset", reset)]
    cell = Cell(jnp.asarray(threshold, jnp.float32), jnp.asarray(leak, jnp.float32))
    batch_of_one = drive[:, None]
    rest = neuron.at_rest(cell, batch_of_one.shape[1:])
    _, spikes, _ = neuron.integrate(cell, rest, batch_of_one, surrogate)
    return spikes[:, 0]
