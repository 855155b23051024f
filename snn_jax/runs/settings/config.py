"""Configs: the fields of `fields.py` as a checked ConfigDict."""

import ast
import re
from collections.abc import Mapping
from typing import Any

from flax.traverse_util import flatten_dict, unflatten_dict
from ml_collections import ConfigDict

from snn_jax.data.augmentation import check_for_frames
from snn_jax.data.scaling import check_mean
from snn_jax.errors import InputError
from snn_jax.kinds import FLAG, MAX_TIMESTEPS, TEXT, nearest
from snn_jax.methods.encoders import ENCODERS
from snn_jax.models.vgg import POOL
from snn_jax.runs.settings import conflicts, fields
from snn_jax.runs.settings.fields import CATALOGUES, DEFAULTS, FIELDS, FITTED
from snn_jax.simulation.options import Rule, check_reset, check_settling, check_window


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
    values = DEFAULTS | fields.check("", **given)
    if takes_frames(values["snn.encoding"]):
        values["data.values"] = "real"
        check_for_frames(values["data.augmentation"])
    else:
        conflicts.check_still_input(values, left_to_data)
    steps = MAX_TIMESTEPS if "snn.timesteps" in left_to_data else values["snn.timesteps"]
    check_window(values["finetune.window"], steps)
    shortest = min(steps, values["conversion.long_timesteps"] or steps)
    check_settling(values["snn.settling"], shortest)
    conflicts.check_per_channel(values["conversion.per_channel"], values["conversion.method"])
    conflicts.check_trained(values["conversion.method"], values["ann.levels"])
    conflicts.check_start(*(values[f"ann.{k}"] for k in ("checkpoint", "init", "dense_as_conv")))
    Rule(**{key: values[f"finetune.{key}"] for key in ("gradient", "window", "learn_leaks")})
    check_mean(values["data.mean"], values["data.values"])
    check_reset(values["snn.reset"], values["snn.neuron"])
    leaky = values["snn.leak"] != 1 or values["finetune.learn_leaks"]
    conflicts.check_weight_bits(values["finetune.weight_bits"], leaky)
    return _nested(values | left_to_data)


def takes_frames(encoding: Any) -> bool:
    """Whether `snn.encoding` is for input that changes in time."""
    if isinstance(encoding, str):
        return ENCODERS.name(encoding) == "frames"
    return getattr(encoding, "takes_frames", False)


def parse_value(name: str, text: str) -> Any:
    """The value of field `name` that a command line means by `text`."""
    kind = FIELDS[name].kind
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
