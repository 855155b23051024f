"""A spiking network's parameters, how it runs, and how it learns."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from snn_jax import fields
from snn_jax.errors import InputError
from snn_jax.fields import DEFAULTS
from snn_jax.graph.running import Weights
from snn_jax.spiking import neurons
from snn_jax.spiking.surrogates import SURROGATES, Surrogate


class SNN(NamedTuple):
    """The parameters of a spiking network.

    `thresholds` are in the ANN's units, and a spike reaches the next layer weighted by its own
    layer's threshold. So θ[l] = v[1]·…·v[l] for the paper's v. On a chain of layers this gives the
    paper's spikes; across a shortcut it keeps the two paths in proportion.
    """

    weights: Weights
    thresholds: tuple[Array, ...]  # θ of each layer, one value or one per channel
    leaks: tuple[Array, ...]  # λ of each layer
    log_scale: Float[Array, ""]  # the loss sees exp(log_scale)·U[t]/T; 0 is the ANN's own scale

    @classmethod
    def from_paper_thresholds(
        cls, weights: Weights, v: ArrayLike, leak: float = DEFAULTS["snn.leak"]
    ) -> "SNN":
        """The SNN whose layers have the paper's thresholds v, as `balance_thresholds` finds them.

        >>> [float(theta) for theta in SNN.from_paper_thresholds({}, [2.0, 0.25, 3.0]).thresholds]
        [2.0, 0.5, 1.5]
        """
        theta = np.cumprod(fields.THRESHOLDS.check("v", v))
        leaks = (jnp.float32(fields.check("snn", leak=leak)["leak"]),) * len(theta)
        return cls(weights, tuple(map(jnp.float32, theta)), leaks, jnp.zeros(()))


@dataclass(frozen=True)
class Simulation:
    """How an SNN runs: T steps on `poisson` or `direct` input, from u[0] = initial_potential·v.

    Over the first `settling` steps the layers begin one after another, and the readout last.
    `input_gain` multiplies the rates of Poisson input, and divides its spikes' worth.
    A `neuron` is `binary`, or `signed`: it may then take a spike back with a negative one.
    """

    timesteps: int
    encoding: str = DEFAULTS["snn.encoding"]
    initial_potential: float = DEFAULTS["snn.initial_potential"]
    precision: str = DEFAULTS["precision"]
    settling: int = DEFAULTS["snn.settling"]
    input_gain: float = DEFAULTS["snn.input_gain"]
    neuron: str = DEFAULTS["snn.neuron"]

    def __post_init__(self) -> None:
        values = vars(self)
        fields.check("", precision=self.precision)
        values.update(fields.check("snn", **{k: v for k, v in values.items() if k != "precision"}))
        fields.check_settling(self.settling, self.timesteps)


@dataclass(frozen=True)
class Rule:
    """How an SNN learns. `surrogate` is a function of (z, Δt), or the name of one of ours.

    `gate` stops the gradient at saturated neurons, and `window` truncates BPTT. The loss gains
    spike_penalty·max(0, spikes per neuron − spike_budget)/T. With `gradient="rate"` the backward
    pass goes through firing rates, not through time, and has no use for a surrogate or the gate.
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
        fields.check_gradient(self.gradient, self.window, self.learn_leaks)
        if "surrogate" in named:
            values["surrogate"] = SURROGATES[named["surrogate"]]()
