"""How an SNN runs, and how it learns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from snn_jax.catalogue import Catalogue
from snn_jax.core.neurons import LIF, NeuronModel
from snn_jax.core.surrogates import STDB, Surrogate
from snn_jax.errors import InputError
from snn_jax.fast.fused import Fused
from snn_jax.kinds import (
    AT_LEAST_ONE,
    FLAG,
    NOT_NEGATIVE,
    PRECISION,
    SHARE,
    STEPS,
    Options,
    choice,
    per_layer,
    setting,
    whole,
)
from snn_jax.methods.encoders import ENCODERS, Encoder, FromFunction
from snn_jax.methods.neurons import Adaptive, AdLIF, Recurrent, Synaptic
from snn_jax.methods.neurons.base import Neuron
from snn_jax.methods.neurons.graded import Graded, SigmaDelta
from snn_jax.methods.neurons.recurrent import WithRecurrence
from snn_jax.methods.neurons.signed import Signed
from snn_jax.methods.neurons.zero_reset import ZeroReset
from snn_jax.methods.surrogates import SURROGATES

SURROGATE = choice(SURROGATES)
RESET = choice(("subtract", "zero"))
PAPERS_NEURON = "binary", "fused"
NEURONS = Catalogue(
    "snn.neuron",
    {
        "binary": LIF,
        "fused": Fused,
        "signed": Signed,
        "graded": Graded,
        "sigma_delta": SigmaDelta,
        "adaptive": Adaptive,
        "adlif": AdLIF,
        "synaptic": Synaptic,
        "recurrent": Recurrent,
    },
    is_value=lambda value: isinstance(value, NeuronModel),
    own="an instance of your own snn_jax.Neuron",
    base=Neuron,
)


@dataclass(frozen=True)
class Simulation(Options):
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
        neuron: `binary`, which is the paper's; `fused`, which is the same and fine-tunes faster;
            `signed`, `graded`, `sigma_delta`, `adaptive`, `adlif`, `synaptic`, `recurrent`, or any
            `Neuron`. A tuple has one for each layer.
        reset: For the paper's neuron, `subtract` (soft reset) or `zero` (hard reset).
        recurrent: Each layer also gets its own last spikes. A tuple says so of each.
        readout_leak: The share of the readout that a step keeps. 1 sums over all steps.

    Examples:
        >>> snn_jax.Simulation(4, "direct", initial_potential=0.5).reset
        'subtract'
    """

    section = "snn"

    timesteps: int = setting(
        100,
        STEPS,
        "T, the number of time steps; under `frames`, `None` is one for each frame",
        fitted=True,
        required=True,
    )
    encoding: str | Callable[..., Any] = setting(
        "poisson",
        ENCODERS.kind,
        "`poisson` is rate coding; `direct` feeds the values themselves at every step, "
        "`latency` one spike each, and [`frames`](events.md) input that changes in time. It may "
        "also be [your own](own-neuron.md#an-encoding)",
    )
    initial_potential: float = setting(
        0.0,
        SHARE,
        "the first membrane potential, as a share of the threshold; 0.5 suits direct input, and "
        "about 0.2 Poisson input",
    )
    precision: str = setting(
        "float32",
        PRECISION,
        "the format of the products; membrane potentials, sums and weights stay in float32",
        section="",
    )
    settling: int = setting(
        0,
        whole(0),
        "over this many first steps the layers [begin one after another](few-steps.md#settling), "
        "the readout last",
    )
    input_gain: float = setting(
        1.0,
        AT_LEAST_ONE,
        "Poisson input fires this many times as often, with spikes as many times smaller; see "
        "[Few steps](few-steps.md)",
    )
    neuron: str | NeuronModel | tuple[str | NeuronModel, ...] = setting(
        "binary",
        per_layer(NEURONS.kind),
        "`binary` is the paper's, and [`fused`](performance.md#binary-and-fused) the same made "
        "fast. A [`signed`](importing.md#signed-neurons) one also fires −1. "
        "A [`graded`](graded.md) one fires powers of two, and carries any network. "
        "`sigma_delta` sends what has changed since the last frame of a [video](video.md). "
        "[The others](own-neuron.md#those-that-come-with-it) take fields, as in "
        "`adaptive(jump=0.3)`. It may also be [your own](own-neuron.md), or a tuple with one for "
        "each layer",
    )
    reset: str = setting(
        "subtract",
        RESET,
        "a spike subtracts the threshold (soft reset), or [sets the membrane potential to "
        "zero](method.md#other-neurons) (hard reset)",
    )
    recurrent: bool | tuple[bool, ...] = setting(
        False,
        per_layer(FLAG),
        "learned weights feed a layer's last spikes back into it, with any neuron",
    )
    readout_leak: float = setting(
        1.0,
        SHARE,
        "the share of [the readout](signals.md#the-network) that a step keeps; 1 sums over all "
        "steps, and `None` suits the targets",
        fitted=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_settling(self.settling, self.timesteps)
        check_reset(self.reset, self.neuron)
        for value in *self.neuron_models, self.encoder:
            _check_hashable(value)
        if self.is_differential and (len(self.neuron_models) > 1 or self.has_memory):
            raise InputError(
                "Graded spikes tell of changes, in every layer and in the readout; give one "
                "snn.neuron, with snn.recurrent=False and snn.readout_leak=1."
            )

    @cached_property
    def neuron_models(self) -> tuple[NeuronModel, ...]:
        """`neuron` as values: one for all layers, or one for each."""
        if self.reset == "zero":
            return (ZeroReset(),)
        return tuple(map(NEURONS.value, _as_tuple(self.neuron)))

    def neurons(self, layers: int) -> tuple[NeuronModel, ...]:
        """What runs each of a network's layers."""
        neurons = _for_each_layer("snn.neuron", self.neuron_models, layers)
        recurrent = _for_each_layer("snn.recurrent", _as_tuple(self.recurrent), layers)
        pairs = zip(neurons, recurrent, strict=True)
        return tuple(WithRecurrence(x) if feeds_back else x for x, feeds_back in pairs)

    @property
    def has_memory(self) -> bool:
        """Whether recurrence or the readout's leak makes the order of the steps matter."""
        return any(_as_tuple(self.recurrent)) or self.readout_leak < 1

    @property
    def is_differential(self) -> bool:
        """Whether the neuron's current and its spikes are changes, and not rates."""
        return any(isinstance(x, Graded) for x in self.neuron_models)

    @property
    def is_sigma_delta(self) -> bool:
        """Whether each step is a frame of a video, whose pixels send only their changes too."""
        return any(isinstance(x, SigmaDelta) for x in self.neuron_models)

    @property
    def is_plain_lif(self) -> bool:
        """Whether the neuron's rate follows its mean current, and whole potentials stay whole."""
        are_plain = all(isinstance(x, LIF | ZeroReset | Signed) for x in self.neuron_models)
        return are_plain and not self.has_memory

    @cached_property
    def encoder(self) -> Encoder:
        """`encoding` as a value."""
        found = ENCODERS.value(self.encoding, gain=self.input_gain, steps=self.timesteps)
        return found if isinstance(found, Encoder) else FromFunction(found)


@dataclass(frozen=True)
class Rule(Options):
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

    section = "finetune"

    surrogate: Surrogate = STDB
    gate: bool = setting(
        False,
        FLAG,
        "no gradient at a saturated neuron, whose membrane potential is at least twice its "
        "threshold; advised for a short T",
    )
    window: int | None = setting(
        None, STEPS, "truncates backpropagation through time to this many steps"
    )
    spike_penalty: float = setting(
        0.0,
        NOT_NEGATIVE,
        "adds this times the mean firing rate, in spikes per neuron and step, to the loss",
    )
    spike_budget: float = setting(
        0.0,
        NOT_NEGATIVE,
        "the spikes per neuron that an image may use before that penalty applies. [Set it with "
        "the penalty](troubleshooting.md#too-many-spikes)",
    )
    learn_thresholds: bool = setting(False, FLAG, "trains the thresholds too")
    learn_leaks: bool = setting(False, FLAG, "trains the leaks too")
    gradient: str = setting(
        "bptt",
        choice(("bptt", "rate")),
        "`bptt` is backpropagation through time, as in the paper; "
        "[`rate`](few-steps.md#the-rate-gradient) goes through firing rates",
    )

    def __post_init__(self) -> None:
        if self.surrogate in SURROGATES.values():
            raise InputError(f"Call the surrogate to make one: {self.surrogate.__name__}().")
        if not callable(self.surrogate):
            name = SURROGATE.check("finetune.surrogate", self.surrogate)
            vars(self)["surrogate"] = SURROGATES[name]()
        super().__post_init__()
        if self.gradient == "rate" and (self.window or self.learn_leaks):
            raise InputError(
                f"finetune.{'window' if self.window else 'learn_leaks'} needs a gradient through "
                "time; leave it at its default, or set finetune.gradient=bptt."
            )


DEFAULT_RULE = Rule()


def check_settling(settling: int, timesteps: int) -> None:
    if settling >= timesteps:
        raise InputError(f"snn.settling leaves no step to read; choose less than {timesteps}.")


def check_window(window: int | None, timesteps: int) -> None:
    if window and window > timesteps:
        raise InputError(
            f"finetune.window is {window}, above snn.timesteps; choose at most {timesteps}, "
            "or leave it unset for full BPTT."
        )


def check_reset(reset: str, neuron: Any) -> None:
    if reset != "subtract" and neuron not in PAPERS_NEURON:
        raise InputError(
            f"The {NEURONS.name(neuron)} neuron has a reset of its own, which snn.reset cannot "
            "change; set snn.neuron=binary, or snn.reset=subtract."
        )


def _as_tuple(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def _for_each_layer(name: str, values: tuple[Any, ...], layers: int) -> tuple[Any, ...]:
    if len(values) not in (1, layers):
        raise InputError(
            f"{name} has {len(values)} entries, and the network {layers} layers of neurons; give "
            "one for all layers, or one for each."
        )
    return values * (layers // len(values))


def _check_hashable(value: Any) -> None:
    """Compiled programs are looked up by it, so it must not change either."""
    try:
        hash(value)
    except TypeError as error:
        raise InputError(
            f"{type(getattr(value, 'function', value)).__name__} can change ({error}); declare it "
            "with @dataclasses.dataclass(frozen=True), and give it tuples in place of lists."
        ) from error
