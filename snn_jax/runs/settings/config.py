"""Configs: the fields of `fields.py` as a checked ConfigDict."""

import ast
import re
from collections.abc import Collection, Mapping
from typing import Any, TypeVar

from flax.traverse_util import flatten_dict, unflatten_dict
from ml_collections import ConfigDict

from snn_jax.data.augmentation import check_for_frames
from snn_jax.data.scaling import check_mean
from snn_jax.errors import InputError
from snn_jax.kinds import MAX_TIMESTEPS, TEXT, Options, nearest
from snn_jax.methods.encoders import ENCODERS
from snn_jax.models.vgg import POOL
from snn_jax.runs.settings.fields import CATALOGUES, DEFAULTS, FIELDS, FITTED, StartOptions
from snn_jax.simulation.options import Rule, check_reset, check_settling, check_window
from snn_jax.stages.convert import ConversionOptions
from snn_jax.stages.finetune import check_weight_bits
from snn_jax.stages.train_ann import check_start

SomeOptions = TypeVar("SomeOptions", bound=Options)
_FLAGS = {"true": True, "1": True, "false": False, "0": False}


def default_config() -> ConfigDict:
    """Every field at its default, for a config file or a notebook to change.

    Returns:
        A config that refuses unknown fields.

    Examples:
        >>> snn_jax.default_config().snn.timesteps
        100
    """
    return _nested(DEFAULTS)


def flatten(config: ConfigDict | Mapping[str, Any]) -> dict[str, Any]:
    """The values by dotted name."""
    nested = config.to_dict() if isinstance(config, ConfigDict) else dict(config)
    return flatten_dict(nested, sep=".")


def keywords(config: ConfigDict | Mapping[str, Any], options: type[Options]) -> dict[str, Any]:
    """The config's values for the fields of `options`."""
    values = flatten(config)
    return {name.rpartition(".")[2]: values[name] for name in options.settings()}


def options_of(config: ConfigDict | Mapping[str, Any], options: type[SomeOptions]) -> SomeOptions:
    return options(**keywords(config, options))


def as_stored(config: ConfigDict | Mapping[str, Any]) -> dict[str, Any]:
    """Nested plain data, with a user's neuron, encoder or loss as its name and fields."""
    values = flatten(config)
    for name, catalogue in CATALOGUES.items():
        values[name] = catalogue.text(values[name])
    return unflatten_dict(values, sep=".")


def resolve(config: ConfigDict | Mapping[str, Any]) -> ConfigDict:
    """A checked copy of `config`, with defaults for the fields that it lacks."""
    if not isinstance(config, ConfigDict | Mapping):
        raise InputError(
            f"The config is a {type(config).__name__}; start from snn_jax.load_config(preset) "
            "or snn_jax.default_config()."
        )
    given = flatten(config)
    for name in given.keys() - FIELDS.keys():
        raise InputError(f"There is no config field {name}; did you mean {nearest(name, FIELDS)}?")
    left_to_data = {name: given.pop(name) for name in FITTED if given.get(name, 0) is None}
    values = DEFAULTS | {name: FIELDS[name].check(name, x) for name, x in given.items()}
    if takes_frames(values["snn.encoding"]):
        values["data.values"] = "real"
        check_for_frames(values["data.augmentation"])
    else:
        _check_still_input(values, left_to_data)
    steps = MAX_TIMESTEPS if "snn.timesteps" in left_to_data else values["snn.timesteps"]
    check_window(values["finetune.window"], steps)
    shortest = min(steps, values["conversion.long_timesteps"] or steps)
    check_settling(values["snn.settling"], shortest)
    options_of(values, ConversionOptions).check_levels(values["ann.levels"])
    options_of(values, StartOptions)
    options_of(values, Rule)
    check_start(values["ann.init"] is not None, values["ann.dense_as_conv"])
    check_mean(values["data.mean"], values["data.values"])
    check_reset(values["snn.reset"], values["snn.neuron"])
    leaky = values["snn.leak"] != 1 or values["finetune.learn_leaks"]
    check_weight_bits(values["finetune.weight_bits"], leaky)
    return _nested(values | left_to_data)


def takes_frames(encoding: Any) -> bool:
    """Whether `snn.encoding` is for input that changes in time."""
    if isinstance(encoding, str):
        return ENCODERS.name(encoding) == "frames"
    return getattr(encoding, "takes_frames", False)


def _check_still_input(values: Mapping[str, Any], left_to_data: Collection[str]) -> None:
    """Refuse what only frames or real values have a use for."""
    if "snn.timesteps" in left_to_data:
        raise InputError("snn.timesteps is None, which only snn.encoding=frames takes; set it.")
    for name in "data.mean", "data.std":
        if name in left_to_data and values["data.values"] != "real":
            raise InputError(f"{name} is None, which only data.values=real takes; give a number.")
    for name in "data.time_bins", "data.frame_ms", "data.sensor_size":
        if values[name]:
            raise InputError(f"{name} needs snn.encoding=frames; set that too, or leave it unset.")


def parse_value(name: str, text: str) -> Any:
    """The value of field `name` that a command line means by `text`."""
    kind = FIELDS[name].kind
    if text == "None":
        return None
    if name == "snn.neuron":  # a neuron for each layer: (adlif,adaptive(jump=0.3))
        return _names_in(text)
    if kind is TEXT or kind.choices:
        return text
    if kind.accepts(True) and text.lower() in _FLAGS:
        return _FLAGS[text.lower()]
    try:  # a shell takes the quotes off 'A'
        value = ast.literal_eval(re.sub(rf"['\"]?\b{POOL}\b['\"]?", repr(POOL), text))
    except (SyntaxError, ValueError):
        return text
    return (value,) if kind.accepts((value,)) else value


def _names_in(text: str) -> str | tuple[str, ...]:
    try:
        parsed = ast.parse(text, mode="eval").body
    except SyntaxError:
        return text
    if not isinstance(parsed, ast.Tuple | ast.List):
        return text
    return tuple(ast.unparse(entry).strip("'\"") for entry in parsed.elts)


def _nested(values: dict[str, Any]) -> ConfigDict:
    sections = unflatten_dict(values, sep=".")
    sections["data"] = _DataSection(sections["data"], type_safe=False)
    return ConfigDict(sections, type_safe=False).lock()


class _DataSection(ConfigDict):
    """Here `values` is the field, where any other ConfigDict has a method of that name."""

    @property
    def values(self) -> str:  # type: ignore[override]
        return self["values"]

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "values":
            self[name] = value
        else:
            super().__setattr__(name, value)
