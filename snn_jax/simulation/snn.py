"""A spiking network's parameters, how it runs, and how it learns."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from snn_jax import conflicts, fields
from snn_jax.errors import InputError
from snn_jax.fields import DEFAULTS
from snn_jax.graph.running import Weights
from snn_jax.spiking import neurons
from snn_jax.spiking.surrogates import SURROGATES, Surrogate

INTEGERS = "integer_thresholds"  # among the weights, if they lie on an integer grid


class SNN(NamedTuple):
    """The parameters of a spiking network.

    Thresholds are in the ANN's units, and a spike reaches the next layer weighted by its own
    layer's threshold. So for the paper's thresholds v, which reports show,

        θ[l] = v[1]·…·v[l]

    On a chain of layers this gives the paper's spikes. Across a shortcut it keeps the two paths in
    the ANN's proportion.

    Attributes:
        weights: Nested dicts of arrays, as the ANN has them.
        thresholds: θ of each layer, one value or one per channel.
        leaks: λ of each layer.
        log_scale: log s, where the loss sees s·U[t]/T. 0 is the ANN's own scale.
    """

    weights: Weights
    thresholds: tuple[Array, ...]
    leaks: tuple[Array, ...]
    log_scale: Float[Array, ""]

    @property
    def integer_thresholds(self) -> Array | None:
        """With `weight_bits`: each layer's threshold in steps of its grid, and then the readout's
        steps per unit of current."""
        found = self.weights.get(INTEGERS)
        return None if found is None else lax.stop_gradient(jnp.asarray(found))

    @classmethod
    def from_paper_thresholds(
        cls, weights: Weights, v: ArrayLike, leak: float = DEFAULTS["snn.leak"]
    ) -> "SNN":
        """Make an SNN from thresholds in the paper's units: θ[l] = v[1]·…·v[l].

        Args:
            weights: The ANN's weights.
            v: One threshold per layer, as `balance_thresholds` finds them.
            leak: λ of every layer.

        Returns:
            The SNN.

        Examples:
            >>> made = snn_jax.SNN.from_paper_thresholds({}, [2.0, 0.25, 3.0])
            >>> [float(theta) for theta in made.thresholds]
            [2.0, 0.5, 1.5]
        """
        theta = np.cumprod(fields.THRESHOLDS.check("v", v))
        leaks = (jnp.float32(fields.check("snn", leak=leak)["leak"]),) * len(theta)
        return cls(weights, tuple(map(jnp.float32, theta)), leaks, jnp.zeros(()))


@dataclass(frozen=True)
class Simulation:
    """How an SNN runs.

    Attributes:
        timesteps: T.
        encoding: `poisson` rate coding, or `direct`: the pixels themselves at every step.
        initial_potential: The membrane potential u[0], as a share of the threshold.
        precision: `float32`, or `bfloat16` for the products.
        settling: Over this many first steps the layers begin one after another, the readout last.
        input_gain: Multiplies the rates of Poisson input, and divides its spikes' worth.
        neuron: `binary`, or `signed`, which may take a spike back with a negative one.
        reset: `subtract` (soft reset) or `zero` (hard reset).

    Examples:
        >>> snn_jax.Simulation(4, "direct", initial_potential=0.5).reset
        'subtract'
    """

    timesteps: int
    encoding: str = DEFAULTS["snn.encoding"]
    initial_potential: float = DEFAULTS["snn.initial_potential"]
    precision: str = DEFAULTS["precision"]
    settling: int = DEFAULTS["snn.settling"]
    input_gain: float = DEFAULTS["snn.input_gain"]
    neuron: str = DEFAULTS["snn.neuron"]
    reset: str = DEFAULTS["snn.reset"]

    def __post_init__(self) -> None:
        values = vars(self)
        fields.check("", precision=self.precision)
        values.update(fields.check("snn", **{k: v for k, v in values.items() if k != "precision"}))
        conflicts.check_settling(self.settling, self.timesteps)
        conflicts.check_reset(self.reset, self.neuron)


@dataclass(frozen=True)
class Rule:
    """How an SNN learns.

    The loss is the cross-entropy, plus

        spike_penalty · max(0, spikes per neuron − spike_budget) / T

    Attributes:
        surrogate: A function of (z, Δt), or the name of one of ours.
        gate: Stops the gradient at saturated neurons.
        window: Truncates backpropagation through time to this many steps.
        spike_penalty: See above.
        spike_budget: See above.
        learn_thresholds: Gives the thresholds a gradient.
        learn_leaks: Gives the leaks a gradient.
        gradient: `bptt` goes through time. `rate` goes through firing rates, and has no use for a
            surrogate or the gate.

    Examples:
        >>> snn_jax.Rule(snn_jax.surrogates.linear(), gate=True).gradient
        'bptt'
    """

    surrogate: Surrogate = neurons.STDB
    gate: bool = DEFAULTS["finetune.gate"]
    window: int | None = DEFAULTS["finetune.window"]
    spike_penalty: float = DEFAULTS["finetune.spike_penalty"]
    spike_budget: float = DEFAULTS["finetune.spike_budget"]
    learn_thresholds: bool = DEFAULTS["finetune.learn_thresholds"]
    learn_leaks: bool = DEFAULTS["finetune.learn_leaks"]
    gradient: str = DEFAULTS["finetune.gradient"]

    def __post_init__(self) -> None:
        values = vars(self)
        if self.surrogate in SURROGATES.values():
            raise InputError(f"Call the surrogate to make one: {self.surrogate.__name__}().")
        named = {k: v for k, v in values.items() if not (k == "surrogate" and callable(v))}
        values.update(fields.check("finetune", **named))
        conflicts.check_gradient(self.gradient, self.window, self.learn_leaks)
        if "surrogate" in named:
            values["surrogate"] = SURROGATES[named["surrogate"]]()
