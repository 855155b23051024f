"""How an SNN runs, and how it learns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from snn_jax import kinds
from snn_jax.core.surrogates import STDB, SURROGATES, Surrogate
from snn_jax.errors import InputError
from snn_jax.kinds import STEPS
from snn_jax.methods.encoders import ENCODERS
from snn_jax.methods.encoders.base import Encoder, FromFunction
from snn_jax.methods.neurons import NEURONS
from snn_jax.methods.neurons.base import Neuron
from snn_jax.methods.neurons.binary import RESET

GRADIENT = kinds.choice(("bptt", "rate"))
SURROGATE = kinds.choice(SURROGATES)


@dataclass(frozen=True)
class Simulation:
    """How an SNN runs.

    Attributes:
        timesteps: The number of time steps, T.
        encoding: `poisson` rate coding, `direct` for the values themselves at every step,
            `latency`, `frames` for input that changes in time, or your own function
            `encode(key, x, t)` or `Encoder`.
        initial_potential: The membrane potential u[0], as a share of the threshold.
        precision: `float32`, or `bfloat16` for the products.
        settling: Over this many first steps the layers begin one after another, the readout last.
        input_gain: Poisson input fires this many times as often, with spikes as many times smaller.
        neuron: `binary`, `signed`, `adaptive`, `synaptic`, `recurrent`, or any `Neuron`.
        reset: For binary neurons, `subtract` (soft reset) or `zero` (hard reset).

    Examples:
        >>> snn_jax.Simulation(4, "direct", initial_potential=0.5).reset
        'subtract'
    """

    timesteps: int
    encoding: str | Callable[..., Any] = "poisson"
    initial_potential: float = 0.0
    precision: str = "float32"
    settling: int = 0
    input_gain: float = 1.0
    neuron: str | Neuron = "binary"
    reset: str = "subtract"

    def __post_init__(self) -> None:
        kinds.PRECISION.check("precision", self.precision)
        _check_fields(
            self,
            "snn",
            timesteps=STEPS,
            encoding=ENCODERS.kind,
            initial_potential=kinds.SHARE,
            settling=kinds.whole(0),
            input_gain=kinds.AT_LEAST_ONE,
            neuron=NEURONS.kind,
            reset=RESET,
        )
        check_settling(self.settling, self.timesteps)
        check_reset(self.reset, self.neuron)
        for value in self.neuron_model, self.encoder:
            _check_hashable(value)

    @cached_property
    def neuron_model(self) -> Neuron:
        """`neuron` as a value."""
        return NEURONS.value(self.neuron, reset=self.reset)

    @cached_property
    def encoder(self) -> Encoder:
        """`encoding` as a value."""
        found = ENCODERS.value(self.encoding, gain=self.input_gain, steps=self.timesteps)
        return found if isinstance(found, Encoder) else FromFunction(found)


@dataclass(frozen=True)
class Rule:
    """How an SNN learns.

    Fine-tuning adds this penalty to the loss:

        spike_penalty · max(0, spikes per neuron − spike_budget) / T

    Attributes:
        surrogate: The surrogate gradient: a function of (z, Δt), or the name of one of ours.
        gate: Stops the gradient at saturated neurons.
        window: Truncates backpropagation through time to this many steps.
        spike_penalty: The weight of the penalty on spikes.
        spike_budget: The spikes per neuron that an example may use free of that penalty.
        learn_thresholds: Gives the thresholds a gradient.
        learn_leaks: Gives the leaks a gradient.
        gradient: `bptt` goes through time. `rate` goes through firing rates, and has no use for a
            surrogate or the gate.

    Examples:
        >>> snn_jax.Rule(snn_jax.surrogates.linear(), gate=True).gradient
        'bptt'
    """

    surrogate: Surrogate = STDB
    gate: bool = False
    window: int | None = None
    spike_penalty: float = 0.0
    spike_budget: float = 0.0
    learn_thresholds: bool = False
    learn_leaks: bool = False
    gradient: str = "bptt"

    def __post_init__(self) -> None:
        if self.surrogate in SURROGATES.values():
            raise InputError(f"Call the surrogate to make one: {self.surrogate.__name__}().")
        if not callable(self.surrogate):
            name = SURROGATE.check("finetune.surrogate", self.surrogate)
            vars(self)["surrogate"] = SURROGATES[name]()
        if self.window is not None:
            _check_fields(self, "finetune", window=STEPS)
        _check_fields(
            self,
            "finetune",
            gate=kinds.FLAG,
            spike_penalty=kinds.NOT_NEGATIVE,
            spike_budget=kinds.NOT_NEGATIVE,
            learn_thresholds=kinds.FLAG,
            learn_leaks=kinds.FLAG,
            gradient=GRADIENT,
        )
        if self.gradient == "rate" and (self.window or self.learn_leaks):
            raise InputError(
                f"finetune.{'window' if self.window else 'learn_leaks'} needs a gradient through "
                "time; leave it at its default, or set finetune.gradient=bptt."
            )


def check_settling(settling: int, timesteps: int) -> None:
    if settling >= timesteps:
        raise InputError(f"snn.settling leaves no step to read; choose less than {timesteps}.")


def check_window(window: int | None, timesteps: int) -> None:
    if window and window > timesteps:
        raise InputError(
            f"finetune.window is {window}, above snn.timesteps; choose at most {timesteps}, "
            "or leave it unset for full BPTT."
        )


def check_reset(reset: str, neuron: str | Neuron) -> None:
    if reset != "subtract" and not NEURONS.takes(neuron, "reset"):
        raise InputError(
            f"The {NEURONS.name(neuron)} neuron has a reset of its own, which snn.reset cannot "
            "change; set snn.neuron=binary, or snn.reset=subtract."
        )


def _check_fields(options: Any, section: str, **kind_of: kinds.Kind) -> None:
    """Refuse a field that is not of its kind, and make the others plain data."""
    for name, kind in kind_of.items():
        vars(options)[name] = kind.check(f"{section}.{name}", getattr(options, name))


def _check_hashable(value: Any) -> None:
    """Compiled programs are looked up by it, so it must not change either."""
    try:
        hash(value)
    except TypeError as error:
        raise InputError(
            f"{type(getattr(value, 'function', value)).__name__} can change ({error}); declare it "
            "with @dataclasses.dataclass(frozen=True), and give it tuples in place of lists."
        ) from error
