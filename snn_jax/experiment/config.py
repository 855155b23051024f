"""Every config field, with its default and the values that it takes."""

import ast
import difflib
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from flax.traverse_util import flatten_dict, unflatten_dict
from ml_collections import ConfigDict

from snn_jax.conversion.convert import METHODS
from snn_jax.data.augmentation import AUGMENTATIONS
from snn_jax.errors import InputError
from snn_jax.models.catalogue import MODELS
from snn_jax.models.vgg import POOL
from snn_jax.simulation.running import PRECISIONS
from snn_jax.spiking.encodings import ENCODINGS
from snn_jax.spiking.neurons import MAX_TIMESTEPS
from snn_jax.spiking.surrogates import SURROGATES
from snn_jax.training.optimizers import ANN_OPTIMIZERS


class Kind(NamedTuple):
    description: str
    accepts: Callable[[Any], bool]
    choices: tuple[str, ...] = ()


def _whole(low: int, high: float = math.inf) -> Kind:
    span = f"from {low} to {high}" if high < math.inf else f"of at least {low}"
    return Kind(f"a whole number {span}", lambda x: type(x) is int and low <= x <= high)


def _number(span: str, within: Callable[[float], bool]) -> Kind:
    def accepts(x: Any) -> bool:
        return type(x) in (int, float) and math.isfinite(x) and within(x)

    return Kind(f"a number {span}".strip(), accepts)


def _choice(names: Iterable[str]) -> Kind:
    choices = tuple(names)
    return Kind(f"one of {', '.join(choices)}", lambda x: x in choices, choices)


def _tuple(example: str, accepts: Callable[[Any], bool]) -> Kind:
    return Kind(f"a tuple like {example}", lambda x: type(x) is tuple and all(map(accepts, x)))


def _per_channel(kind: Kind) -> Kind:
    def accepts(x: Any) -> bool:
        return all(map(kind.accepts, x)) and len(x) == 3 if type(x) is tuple else kind.accepts(x)

    return Kind(f"{kind.description}, or three of them", accepts)


TEXT = Kind("some text", lambda x: type(x) is str and x != "")
FLAG = Kind("True or False", lambda x: type(x) is bool)
COUNT, STEPS = _whole(1), _whole(1, MAX_TIMESTEPS)
POSITIVE = _number("above 0", lambda x: x > 0)
NOT_NEGATIVE = _number("of at least 0", lambda x: x >= 0)
SHARE = _number("from 0 to 1", lambda x: 0 <= x <= 1)
BELOW_ONE = _number("of at least 0 and below 1", lambda x: 0 <= x < 1)
FEATURES = _tuple("(32,'A',64,'A')", lambda x: x == POOL or COUNT.accepts(x))

# The defaults are the paper's. A field whose default is None may be left unset.
FIELDS: dict[str, tuple[Any, Kind]] = {
    "seed": (0, _whole(0, 2**31 - 1)),
    "precision": ("float32", _choice(PRECISIONS)),
    "save_seconds": (120, NOT_NEGATIVE),
    "data.name": (None, TEXT),
    "data.path": (None, TEXT),
    "data.image_size": (None, COUNT),
    "data.crop_fraction": (1.0, _number("above 0 and at most 1", lambda x: 0 < x <= 1)),
    "data.augmentation": ("crop_flip", _choice(AUGMENTATIONS)),
    "data.mean": (0.5, _per_channel(SHARE)),
    "data.std": (0.5, _per_channel(POSITIVE)),
    "data.train_examples": (None, COUNT),
    "data.test_examples": (None, COUNT),
    "data.validation_examples": (1000, COUNT),
    "model.name": ("vgg16", _choice(MODELS)),
    "model.features": (None, FEATURES),
    "model.hidden": (None, _tuple("(256,)", COUNT.accepts)),
    "model.widths": (None, _tuple("(16,32,64,128)", COUNT.accepts)),
    "model.dropout": (0.2, BELOW_ONE),
    "model.dense_dropout": (0.5, BELOW_ONE),
    "ann.epochs": (250, NOT_NEGATIVE),
    "ann.batch_size": (64, COUNT),
    "ann.optimizer": ("sgd", _choice(ANN_OPTIMIZERS)),
    "ann.learning_rate": (0.01, POSITIVE),
    "ann.weight_decay": (5e-4, NOT_NEGATIVE),
    "ann.noise_steps": (None, STEPS),
    "ann.label_smoothing": (0.0, BELOW_ONE),
    "ann.dense_as_conv": (False, FLAG),
    "ann.checkpoint": (None, TEXT),
    "snn.timesteps": (100, STEPS),
    "snn.leak": (1.0, SHARE),
    "snn.encoding": ("poisson", _choice(ENCODINGS)),
    "snn.input_gain": (1.0, _number("of at least 1", lambda x: x >= 1)),
    "snn.initial_potential": (0.0, SHARE),
    "snn.settling": (0, _whole(0)),
    "conversion.method": (None, _choice(METHODS)),
    "conversion.scale": (None, POSITIVE),
    "conversion.examples": (512, COUNT),
    "conversion.percentile": (99.9, _number("above 0 and at most 100", lambda x: 0 < x <= 100)),
    "conversion.per_channel": (False, FLAG),
    "conversion.long_timesteps": (None, STEPS),
    "finetune.epochs": (20, NOT_NEGATIVE),
    "finetune.batch_size": (32, COUNT),
    "finetune.learning_rate": (1e-4, POSITIVE),
    "finetune.surrogate": ("stdb", _choice(SURROGATES)),
    "finetune.alpha": (0.3, POSITIVE),
    "finetune.beta": (None, NOT_NEGATIVE),
    "finetune.gate": (False, FLAG),
    "finetune.window": (None, STEPS),
    "finetune.spike_penalty": (0.0, NOT_NEGATIVE),
    "finetune.spike_budget": (0.0, NOT_NEGATIVE),
    "finetune.learn_thresholds": (False, FLAG),
    "finetune.learn_leaks": (False, FLAG),
    "finetune.distillation": (0.0, SHARE),
}


def default_config() -> ConfigDict:
    """The paper's settings, for a config file or a notebook to change."""
    return _nested({name: default for name, (default, _) in FIELDS.items()})


def flatten(config: ConfigDict | Mapping[str, Any]) -> dict[str, Any]:
    """The values by dotted name."""
    nested = config.to_dict() if isinstance(config, ConfigDict) else dict(config)
    return flatten_dict(nested, sep=".")


def resolve(config: ConfigDict | Mapping[str, Any]) -> ConfigDict:
    """A checked copy of `config`, with defaults for the fields that it lacks."""
    values = flatten(default_config())
    for name, value in flatten(config).items():
        values[name] = _checked(name, _plain(value))
    steps, window = values["snn.timesteps"], values["finetune.window"]
    if window and window > steps:
        raise InputError(
            f"finetune.window is {window}, above snn.timesteps; choose at most {steps}, "
            "or leave it unset for full BPTT."
        )
    shortest = min(steps, values["conversion.long_timesteps"] or steps)
    if values["snn.settling"] >= shortest:
        raise InputError(f"snn.settling leaves no step to read; choose less than {shortest}.")
    if values["conversion.per_channel"] and values["conversion.method"] != "percentile":
        raise InputError("conversion.per_channel needs conversion.method=percentile; set that too.")
    return _nested(values)


def parse_value(name: str, text: str) -> Any:
    """The value of field `name` that a command line means by `text`."""
    kind = _field(name)[1]
    if text == "None":
        return None
    if kind is TEXT or kind.choices:
        return text
    if kind is FLAG:
        return {"true": True, "1": True, "false": False, "0": False}.get(text.lower(), text)
    try:  # a shell takes the quotes off 'A'
        value = ast.literal_eval(re.sub(rf"['\"]?\b{POOL}\b['\"]?", repr(POOL), text))
    except (SyntaxError, ValueError):
        return text
    return (value,) if kind.accepts((value,)) else value


def nearest(word: str, known: Iterable[str]) -> str:
    return difflib.get_close_matches(word.lower(), list(known), n=1, cutoff=0)[0]


def _nested(values: dict[str, Any]) -> ConfigDict:
    return ConfigDict(unflatten_dict(values, sep="."), type_safe=False).lock()


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(map(_plain, value))
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.item() if getattr(value, "shape", None) == () else value


def _field(name: str) -> tuple[Any, Kind]:
    if name not in FIELDS:
        raise InputError(f"There is no config field {name}; did you mean {nearest(name, FIELDS)}?")
    return FIELDS[name]


def _checked(name: str, value: Any) -> Any:
    default, kind = _field(name)
    if (value is None and default is None) or kind.accepts(value):
        return value
    guess = f" Did you mean {nearest(str(value), kind.choices)}?" if kind.choices else ""
    raise InputError(f"{name} is {value!r}, but must be {kind.description}.{guess}")
