"""Spiking layers for a model of Flax's own layers, and what such a model costs.

The layers take [batch, time, ...], and each call begins at rest. To go on from the last call, as
for a stream, apply the model with `mutable="state"`, and hand it that collection at the next call.
"""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from snn_jax.core.neurons import LIF, Cell, NeuronModel
from snn_jax.core.surrogates import Surrogate
from snn_jax.energy import energy_pj
from snn_jax.errors import InputError
from snn_jax.kinds import POSITIVE, SHARE
from snn_jax.methods.leaky_readout import leaky_sums
from snn_jax.methods.neurons.recurrent import WithRecurrence
from snn_jax.methods.surrogates import arctan

__all__ = ["Leaky", "Spiking", "costs"]

STATE = "state"  # the collection that carries the neurons from one call to the next
ARCTAN = arctan(alpha=1.0)


class Spiking(nn.Module):
    """A layer of neurons, from currents [batch, time, ...] to spikes of the same shape.

        u[t] = λ·u[t−1] − θ·o[t−1] + I[t] + o[t−1]·R
        o[t] = [u[t] > θ]

    Attributes:
        neuron: The paper's LIF neuron, as above, or any `snn_jax.Neuron`. Its own parameters are
            the Flax parameter `neuron`.
        threshold: θ, one value or one per channel. The spikes are 0 and 1 whatever it is.
        leak: λ, the share of the membrane potential that a step keeps.
        surrogate: A function of (z, Δt). The default, `arctan(alpha=1)`, reads the potential,
            because STDB cannot wake a neuron that has never fired.
        recurrent: Adds R, the parameter `recurrent_kernel`, which starts orthogonal. It is
            [channels, channels], and in a map joins the channels at each place.

    Examples:
        >>> snn_jax.nn.Spiking().apply({}, jnp.full((1, 6), 0.375)).tolist()
        [[0.0, 0.0, 1.0, 0.0, 0.0, 1.0]]
    """

    neuron: NeuronModel = LIF()
    threshold: ArrayLike = 1.0
    leak: ArrayLike = 1.0
    surrogate: Surrogate = ARCTAN
    recurrent: bool = False

    @nn.compact
    def __call__(self, x: Array) -> Array:
        currents = _by_step(self, x, least_axes=3 if self.recurrent else 2)
        shape = currents.shape[1:]
        cell = self._cell(shape[1:])
        neuron = self.neuron
        if self.recurrent:
            kernel = self.param("recurrent_kernel", nn.initializers.orthogonal(), shape[-1:] * 2)
            kernel /= jnp.reshape(cell.threshold, (-1, 1))  # Here a spike is 1, and not θ.
            neuron = WithRecurrence(neuron)
            cell = cell._replace(parameters={"kernel": kernel, "neuron": cell.parameters})
        state = _resumed(self, neuron.at_rest(cell, shape))
        state, spikes, _ = neuron.integrate(cell, state, currents, self.surrogate)
        _keep(self, state)
        return spikes.swapaxes(0, 1)

    @nn.nowrap
    def _cell(self, shape: tuple[int, ...]) -> Cell:
        if not isinstance(self.neuron, NeuronModel) or not callable(self.surrogate):
            raise InputError(
                "Give Spiking an instance of a neuron and a surrogate function, as in "
                "Spiking(snn_jax.neurons.Adaptive(), surrogate=snn_jax.surrogates.linear())."
            )
        if isinstance(self.threshold, int | float):
            POSITIVE.check("threshold", self.threshold)
        parameters = jax.eval_shape(lambda: self.neuron.parameters(jax.random.key(0), shape))
        if jax.tree.leaves(parameters):
            parameters = self.param("neuron", self.neuron.parameters, shape)
        return Cell(jnp.asarray(self.threshold, jnp.float32), _leak(self.leak), 0.0, parameters)


class Leaky(nn.Module):
    """An integrator that never fires, from currents [batch, time, ...] to U at each step.

        U[t] = λ·U[t−1] + I[t]

    Attributes:
        leak: λ. With 1 this is the paper's readout, which sums over all steps.

    Examples:
        >>> snn_jax.nn.Leaky(leak=0.5).apply({}, jnp.ones((1, 3))).tolist()
        [[1.0, 1.5, 1.75]]
    """

    leak: ArrayLike = 1.0

    def __call__(self, x: Array) -> Array:
        currents = _by_step(self, x, least_axes=2)
        start = _resumed(self, jnp.zeros(currents.shape[1:]))
        potentials = leaky_sums(start, currents, _leak(self.leak))
        _keep(self, potentials[-1])
        return potentials.swapaxes(0, 1)


def _by_step(layer: nn.Module, x: Array, least_axes: int) -> Array:
    """[time, batch, ...], in float32 whatever the products' precision."""
    if jnp.ndim(x) < least_axes or jnp.shape(x)[1] == 0:
        raise InputError(
            f"{type(layer).__name__} gets the shape {jnp.shape(x)}; give it [batch, time, ...]. "
            "A still input can be repeated over time, as by jnp.repeat(x[:, None], steps, 1)."
        )
    return jnp.asarray(x, jnp.float32).swapaxes(0, 1)


def _leak(leak: ArrayLike) -> Array:
    if isinstance(leak, int | float):
        SHARE.check("leak", leak)
    return jnp.asarray(leak, jnp.float32)


def _resumed(layer: nn.Module, at_rest: Any) -> Any:
    return layer.get_variable(STATE, "neurons", at_rest)


def _keep(layer: nn.Module, state: Any) -> None:
    """`init` keeps none, so that the variables that it gives begin at rest."""
    if layer.is_mutable_collection(STATE) and not layer.is_initializing():
        layer.put_variable(STATE, "neurons", state)


def costs(model: nn.Module, variables: Any, x: ArrayLike, **options: Any) -> dict[str, float]:
    """A model's operations for each example, as NeuroBench counts them (Yik et al., 2025).

    A product counts if neither its weight nor its input is zero. It is a synaptic operation, which
    only adds, if all that its layer gets is −1, 0 or 1, and otherwise a multiply-accumulate. Every
    module with a `kernel` counts, and so do recurrent weights. Biases and batch norm do not.

    Args:
        model: Any Flax module. Its layers with weights must not be inside `nn.scan` or `nn.vmap`.
        variables: As `model.apply` takes them.
        x: A batch, as `model.apply` takes it.
        **options: For `model.apply`, such as `train=False`.

    Returns:
        The means over the batch of `effective_synaptic_operations`, `effective_macs`, and their
        `effective_energy_pj` in float32, which leaves memory out.

    Examples:
        >>> import flax.linen as nn
        >>> model = nn.Sequential([snn_jax.nn.Spiking(), nn.Dense(5)])
        >>> x = jnp.full((1, 6, 2), 0.375)
        >>> snn_jax.nn.costs(model, model.init(jax.random.key(0), x), x)
        {'effective_synaptic_operations': 20.0, 'effective_macs': 0.0, 'effective_energy_pj': 18.0}
    """
    weighted, additions, macs = [], 0.0, 0.0

    def watch(call: Callable, args: tuple, kwargs: dict, context: Any) -> Any:
        nonlocal additions
        layer, output = context.module, call(*args, **kwargs)
        if context.method_name != "__call__" or layer.scope is None:
            return output
        weights = nn.unbox(layer.variables.get("params", {}))
        if isinstance(layer, Spiking):
            additions += float(_recurrent_operations(layer, weights, _concrete(layer, output)))
        elif "kernel" in weights:
            given = _concrete(layer, (*args, *kwargs.values())[0])
            weighted.append((layer.clone(parent=None), weights, given))
        return output

    with nn.intercept_methods(watch):
        model.apply(variables, x, **options)
    for layer, weights, given in weighted:
        if jnp.isin(given, jnp.array([-1, 0, 1])).all():
            additions += _products(layer, weights, given)
        else:
            macs += _products(layer, weights, given)
    examples = jnp.shape(x)[0]
    return {
        "effective_synaptic_operations": additions / examples,
        "effective_macs": macs / examples,
        "effective_energy_pj": energy_pj(additions, macs) / examples,
    }


def _products(layer: nn.Module, weights: dict[str, Array], x: Array) -> float:
    """The layer's own sums, over ones in place of all inputs and weights that are not zero."""
    counting = jax.tree.map(jnp.zeros_like, dict(weights))
    counting["kernel"] = jnp.float32(weights["kernel"] != 0)
    sums = layer.apply({"params": counting}, jnp.float32(x != 0))
    return float(np.sum(np.asarray(sums), dtype=np.float64))


def _recurrent_operations(layer: Spiking, weights: dict[str, Any], spikes: Array) -> Array:
    """The last step's spikes reach no later step."""
    fed_back = jnp.float32(spikes[:, :-1] != 0)
    operations = fed_back.sum() * layer.neuron.synapses_per_spike(spikes.shape[2:])
    if layer.recurrent:
        operations += (fed_back @ jnp.float32(weights["recurrent_kernel"] != 0)).sum()
    return operations


def _concrete(layer: nn.Module, x: Array) -> Array:
    if isinstance(x, jax.core.Tracer):
        raise InputError(
            f"{'/'.join(layer.path)} runs under a transformation such as jit, scan or vmap, where "
            "its input cannot be counted; call costs on a model without that."
        )
    return x
