"""Checks that a network, its parameters, its neuron, its encoder and its input fit each other."""

from functools import lru_cache
from itertools import cycle
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from snn_jax.core.encoders import at_step
from snn_jax.core.neurons import Cell
from snn_jax.core.simulation import Output
from snn_jax.core.training import Loss
from snn_jax.data import Split
from snn_jax.data.frames import are_counts
from snn_jax.data.targets import BY_STEP
from snn_jax.errors import InputError
from snn_jax.graph.checks import check_convertible
from snn_jax.graph.input_scaling import shifts_input
from snn_jax.graph.network import Network
from snn_jax.graph.snn import NEURON_PARAMETERS, SNN
from snn_jax.methods.encoders import ENCODERS
from snn_jax.methods.losses import tet
from snn_jax.methods.neurons.base import Neuron
from snn_jax.simulation.cells import draw_neuron_parameters
from snn_jax.simulation.inputs import integer_scale
from snn_jax.simulation.options import DEFAULT_RULE, NEURONS, Rule, Simulation, check_window

_MAKERS: dict[type, str] = {
    Network: "snn_jax.Network(module, image_shape)",
    Simulation: "snn_jax.Simulation(timesteps)",
    Rule: "snn_jax.Rule(surrogate)",
    SNN: "the `snn` that convert returns, or the first result of finetune",
}
_ROUNDING = 1e-6
_SURVEYED_EXAMPLES = 500
_SURVEYED_FRAMES = 1000


def check_type(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise InputError(f"`{name}` is a {type(value).__name__}; give {_MAKERS[kind]}.")


def check_simulation(network: Network, simulation: Simulation) -> Network:
    """The network with its neurons where this simulation has them, if it can run so."""
    check_type("network", network, Network)
    check_type("simulation", simulation, Simulation)
    network = network.with_graded(simulation.is_differential, simulation.is_sigma_delta)
    _check_simulation(network, simulation)
    return network


@lru_cache(maxsize=16)  # `step` asks at every call
def _check_simulation(network: Network, simulation: Simulation) -> None:
    limit = simulation.encoder.largest_input
    if (network.largest_input or 0) > limit + _ROUNDING:
        raise InputError(
            f"data.mean and data.std scale pixels beyond [-{limit:g}, {limit:g}], which "
            f"{_encoding(simulation)} input cannot carry; set both to 0.5, or set "
            "snn.encoding=direct."
        )
    if simulation.encoder.takes_frames and network.values != "real":
        raise InputError("Frames are real values; give Network(..., values='real', mean=0, std=1).")
    if network.time_bins and not simulation.encoder.takes_frames:
        raise _needs_frames(simulation)
    if network.graded:
        _check_differential(network, simulation)
    else:
        check_convertible(network.graph, simulation.encoder.constant)
    _check_encoder(simulation, network.input_shape)
    simulation.neurons(len(network.layers))  # refuses a tuple of another length
    shapes = (layer.shape for layer in network.layers)
    for neuron, shape in dict.fromkeys(zip(cycle(simulation.neuron_models), shapes)):
        if isinstance(neuron, Neuron):
            _check_neuron(neuron, shape)


def _check_differential(network: Network, simulation: Simulation) -> None:
    if not simulation.encoder.constant or simulation.settling:
        raise InputError(
            f"The {_neuron(simulation)} neuron takes its input once, and all its layers begin "
            "together; set snn.encoding=direct and snn.settling=0."
        )
    if not network.layers:
        raise InputError(
            f"{network.graph.name} has no layer with weights after its first, so nothing in it "
            "could spike; give a network with a hidden layer."
        )


def check_snn(network: Network, snn: SNN, simulation: Simulation | None = None) -> Network:
    """As `check_simulation`, and refuses parameters that are not this network's."""
    check_type("network", network, Network)
    check_type("snn", snn, SNN)
    if simulation is not None:
        network = check_simulation(network, simulation)
    network.check_weights(snn.weights)
    for name, values in ("thresholds", snn.thresholds), ("leaks", snn.leaks):
        if not isinstance(values, tuple | list) or len(values) != len(network.layers):
            raise InputError(
                f"snn.{name} must be a tuple for the network's {len(network.layers)} layers of "
                "neurons; from the paper's v, use SNN.from_paper_thresholds(weights, v)."
            )
    for layer, theta in zip(network.layers, snn.thresholds, strict=True):
        sides = zip(np.shape(theta)[::-1], layer.shape[::-1], strict=False)
        fits = all(own in (1, wanted) for own, wanted in sides)
        is_positive = isinstance(theta, jax.core.Tracer) or np.all(np.asarray(theta) > 0)
        if not (fits and is_positive):
            raise InputError(f"Give {layer.name} a threshold above 0, or one per channel.")
    if simulation is None:
        return network
    if snn.integer_thresholds is not None:
        check_integer_weights(network, simulation)
    stored = snn.weights.get(NEURON_PARAMETERS)
    wanted = stored and neuron_parameter_shapes(network, simulation)
    if wanted and jax.tree.map(jnp.shape, stored) != jax.tree.map(jnp.shape, wanted):
        raise InputError(
            f"snn.weights['{NEURON_PARAMETERS}'] are not those of the {_neuron(simulation)} "
            "neuron; remove that entry to start it with new ones."
        )
    return network


@lru_cache(maxsize=16)
def neuron_parameter_shapes(network: Network, simulation: Simulation) -> dict[str, Any]:
    return jax.eval_shape(lambda: draw_neuron_parameters(network, simulation, seed=0))


def check_rule(rule: Rule | None, simulation: Simulation) -> Rule:
    rule = DEFAULT_RULE if rule is None else rule
    check_type("rule", rule, Rule)
    check_type("simulation", simulation, Simulation)
    check_window(rule.window, simulation.timesteps)
    if rule.gradient == "rate" and not simulation.is_plain_lif:
        raise InputError(
            f"The rate gradient does not know how rates follow currents with {_kind(simulation)}; "
            "set finetune.gradient=bptt."
        )
    return rule


def check_integer_weights(network: Network, simulation: Simulation) -> float:
    """The input's `integer_scale`. Refuses a neuron or an input that would not stay whole."""
    if shifts_input(network.graph) and not simulation.encoder.constant:
        raise InputError(
            f"The network begins by shifting its input, which takes {_encoding(simulation)} input "
            "off whole numbers; leave finetune.weight_bits unset, or set snn.encoding=direct."
        )
    if not simulation.is_plain_lif:
        raise InputError(
            "finetune.weight_bits keeps membrane potentials whole numbers, which "
            f"{_kind(simulation)} may not; leave it unset, or set snn.neuron=binary, "
            "snn.recurrent=False and snn.readout_leak=1."
        )
    if scale := integer_scale(network, simulation):
        return scale
    if simulation.encoder.takes_frames:
        raise _no_counts()
    raise InputError(
        f"finetune.weight_bits needs input in whole numbers, which {_encoding(simulation)} "
        f"input under data.values={network.values} is not; leave it unset, or use Poisson "
        "input, or direct input of pixels."
    )


def check_whole_frames(simulation: Simulation, split: Split) -> None:
    """Refuse frames that would not reach integer weights as whole numbers."""
    if not (frames := split.preprocessing.time_bins):
        return
    if not are_counts(split.first(_SURVEYED_FRAMES // frames + 1)).all():
        raise _no_counts()
    if simulation.timesteps % frames:
        raise InputError(
            f"finetune.weight_bits needs whole counts at every step, and {simulation.timesteps} "
            f"steps would blend these {frames} frames; set snn.timesteps={frames}."
        )


def as_input(network: Network, simulation: Simulation, x: Any, one_step: bool = False) -> Any:
    """`x` as the network takes it, [N, H, W, C] or frames, if the encoder can carry its values.

    For `one_step`, frames may come one at a time.
    """
    if simulation.encoder.takes_frames:
        return network.as_frames(x, may_be_one=one_step)
    x = network.as_examples(x)
    if x.ndim == 5:
        raise _needs_frames(simulation)
    if not isinstance(x, jax.core.Tracer):
        check_range(network, simulation, x)
    return x


def check_range(network: Network, simulation: Simulation, x: Split | Any) -> None:
    """Refuse real values that the encoder would clip. A split is judged by its first examples."""
    if isinstance(x, Split) and x.preprocessing.time_bins:
        _check_frames(network, simulation, x)
    limit = simulation.encoder.largest_input
    if network.largest_input or limit == np.inf:
        return
    x = x.first(_SURVEYED_EXAMPLES) if isinstance(x, Split) else np.asarray(x)
    largest = np.abs(network.scale(x)).max()
    if largest > limit + _ROUNDING:
        raise InputError(
            f"After data.mean and data.std the values reach ±{largest:.4g}, and "
            f"{_encoding(simulation)} input carries only ±{limit:g}; multiply data.std by more "
            f"than {largest / limit:.4g}, or set snn.encoding=direct."
        )


def as_keys(key: Any, examples: int) -> jax.Array:
    """One random key per example."""
    key = jax.random.key(0) if key is None else key
    if getattr(key, "dtype", None) == np.uint32 and key.shape[-1:] == (2,):
        key = jax.random.wrap_key_data(key)
    typed = hasattr(key, "dtype") and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not typed or key.shape not in ((), (examples,)):
        raise InputError("Give `key` as jax.random.key(seed), or as one such key per example.")
    return key if key.shape else jax.random.split(key, examples)


def check_learning(
    network: Network, simulation: Simulation, rule: Rule, loss: Loss, split: Split
) -> None:
    """Refuse a gradient that cannot serve `split`, and trace `loss` so that a fault shows now."""
    by_step = split.target_kind in BY_STEP
    if rule.gradient == "rate" and (by_step or lengths_differ(split)):
        raise InputError(
            "The rate gradient needs examples of one length, with one target each; set "
            "finetune.gradient=bptt, or for events data.frame_ms=relative."
        )
    if loss is tet and (lengths_differ(split) or simulation.readout_leak < 1):
        raise InputError(
            "finetune.loss=tet needs examples of one length, and snn.readout_leak=1; leave it "
            "out, or for events set data.frame_ms=relative."
        )
    batch = 1009  # No other axis is likely to have this length.

    def on_zeros() -> jax.Array:
        logits = jnp.zeros((simulation.timesteps, batch, network.classes))
        counts = tuple(jnp.zeros((batch, *layer.shape)) for layer in network.layers)
        targets = logits.swapaxes(0, 1) if by_step else logits[-1]
        return jnp.asarray(loss(Output(logits[-1], logits, counts), targets))

    try:
        shape = jax.eval_shape(on_zeros).shape
    except Exception as error:  # the user's code may fail in any way
        failure = tracing_failure("finetune.loss", error).replace(str(batch), "batch")
        raise InputError(
            f"{failure} It is given an Output, and targets [batch, classes] of probabilities. "
            "Values come in their place, and targets by step are [batch, T, classes]."
        ) from error
    if shape != (batch,):
        raise InputError(
            f"finetune.loss returns the shape {str(shape).replace(str(batch), 'batch')}; return "
            "one loss per example, [batch], and leave the mean to fine-tuning."
        )


def lengths_differ(split: Split) -> bool:
    """Whether any sequence has other than the nominal length."""
    lengths = split.lengths
    return lengths is not None and bool(np.any(lengths != split.preprocessing.time_bins))


def _check_frames(network: Network, simulation: Simulation, split: Split) -> None:
    if not simulation.encoder.takes_frames:
        raise _needs_frames(simulation)
    frames = network.time_bins or split.example_shape[0]
    if lengths_differ(split) and not network.time_bins:
        raise InputError(
            "The sequences differ in length, so say how many frames take T steps; give "
            f"Network(..., time_bins={split.preprocessing.time_bins})."
        )
    if split.target_kind in BY_STEP and simulation.timesteps != frames:
        raise InputError(
            f"Targets by step need one step for each frame; set snn.timesteps={frames}."
        )


def _check_encoder(simulation: Simulation, shape: tuple[int, ...]) -> None:
    def encode() -> jax.Array:
        x = jnp.zeros((1, *shape) if simulation.encoder.takes_frames else shape)
        return at_step(simulation.encoder, jax.random.key(0), x, jnp.array(0))

    try:
        found = jax.eval_shape(encode).shape
    except Exception as error:  # the user's code may fail in any way
        name = f"The encoder {_encoding(simulation)}(key, x, t)"
        raise InputError(tracing_failure(name, error)) from error
    if found != shape:
        raise InputError(
            f"The encoder {_encoding(simulation)} turns an example of shape {shape} into {found}; "
            "return one step of one example, in the same shape."
        )


def _check_neuron(neuron: Neuron, shape: tuple[int, ...]) -> None:
    """Trace one step, so that a fault in a user's neuron shows before any long work."""
    name = f"The neuron {type(neuron).__name__}"
    fired_shapes = set()

    def fire(z: jax.Array) -> jax.Array:
        fired_shapes.add(z.shape)
        return (z > 0).astype(z.dtype)

    def one_step() -> tuple:
        cell = Cell(jnp.ones(()), jnp.ones(()), 0.0, neuron.parameters(jax.random.key(0), shape))
        before = neuron.init(cell, shape)
        after, spikes = neuron.step(cell, before, jnp.zeros(shape), fire)
        return before, after, jnp.asarray(spikes)

    try:
        before, after, spikes = jax.eval_shape(one_step)
    except Exception as error:  # the user's code may fail in any way
        raise InputError(tracing_failure(name, error)) from error
    before, after = jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", (before, after))
    if before != after:
        raise InputError(
            f"{name} gets the state {before} from init, and {after} from step; return "
            "(state, spikes) from step, with a state of the same shapes and types."
        )
    if spikes.shape != shape or fired_shapes != {shape}:
        raise InputError(
            f"{name} must call fire(z), and return its spikes, on arrays of the layer's shape "
            f"{shape}; only fire has a gradient."
        )


def tracing_failure(what: str, error: Exception) -> str:
    """One sentence on an error in the user's own code."""
    cause = (str(error).splitlines() or [""])[0].rstrip(".")
    return f"{what} fails as JAX traces it: {type(error).__name__}: {cause:.200}."


def _needs_frames(simulation: Simulation) -> InputError:
    return InputError(
        f"The input changes in time, and {_encoding(simulation)} input is for still images; set "
        "snn.encoding=frames, as the presets `events` and `sequences` do."
    )


def _no_counts() -> InputError:
    return InputError(
        "finetune.weight_bits needs frames that are counts of events, with data.mean=0 and one "
        "data.std; leave it unset for other sequences."
    )


def _neuron(simulation: Simulation) -> str:
    return NEURONS.name(simulation.neuron)


def _kind(simulation: Simulation) -> str:
    """What keeps a simulation from being plain LIF."""
    if simulation.has_memory:
        return "recurrence or a leaky readout"
    return f"the {_neuron(simulation)} neuron"


def _encoding(simulation: Simulation) -> str:
    return ENCODERS.name(simulation.encoding).replace("poisson", "Poisson")
