"""Settings: the kinds of value that one can take, and how a dataclass declares one.

A setting is declared once, with `setting`, in the `Options` of the stage that reads it. The config,
the command line, the checks and docs/configuration.md all follow from that.
"""

import dataclasses
import difflib
import inspect
import math
import os
import re
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple, TypeVar

from snn_jax.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])


class Kind(NamedTuple):
    description: str
    accepts: Callable[[Any], bool]
    choices: tuple[str, ...] = ()

    def check(self, name: str, value: Any) -> Any:
        """`value` as plain data, if it is of this kind."""
        if self.accepts(value := plain(value)):
            return value
        guess = f" Did you mean {nearest(str(value), self.choices)}?" if self.choices else ""
        shown = " ".join(repr(value).split())
        raise InputError(f"{name} is {shown:.80}, but must be {self.description}.{guess}")


class Setting(NamedTuple):
    default: Any  # A setting whose default is None may be left unset.
    kind: Kind
    meaning: str  # as docs/configuration.md shows it
    fitted: bool  # A config may set it to None, and the data then decides it.
    section: str | None  # of the config, if that is not its class's

    def check(self, name: str, value: Any) -> Any:
        if value is None and self.default is None:
            return None
        return self.kind.check(name, value)


def setting(
    default: Any,
    kind: Kind,
    meaning: str,
    *,
    fitted: bool = False,
    section: str | None = None,
    required: bool = False,
) -> Any:
    """A field of `Options`. One that is `required` has its default only in a config."""
    metadata = {"setting": Setting(default, kind, meaning, fitted, section)}
    if required:
        return dataclasses.field(metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


@dataclasses.dataclass(frozen=True)
class Options:
    """Settings that are checked, and turned into plain data, when they are given."""

    section: ClassVar[str]  # of the config

    def __post_init__(self) -> None:
        for name, declared in self.settings().items():
            field = name.rpartition(".")[2]
            vars(self)[field] = declared.check(name, getattr(self, field))

    @classmethod
    def settings(cls) -> dict[str, Setting]:
        """Each setting, by its dotted name in a config."""
        found = {}
        for field in dataclasses.fields(cls):
            if declared := field.metadata.get("setting"):
                section = cls.section if declared.section is None else declared.section
                found[f"{section}.{field.name}".lstrip(".")] = declared
        return found


def with_keywords_of(options: type[Options]) -> Callable[[Function], Function]:
    """Spell out a function's `**settings` as the fields of `options`, for `help` and the manual."""

    def decorate(function: Function) -> Function:
        signature, fields = inspect.signature(function), inspect.signature(options).parameters
        *parameters, _ = signature.parameters.values()
        entries = []
        for dotted, declared in options.settings().items():
            if (name := dotted.rpartition(".")[2]) not in signature.parameters:
                parameters.append(fields[name].replace(kind=inspect.Parameter.KEYWORD_ONLY))
                meaning = re.sub(r"\[([^][]*)\]\(.*?\)", r"\1", declared.meaning)  # without links
                entries.append(f"{name}: {meaning[0].upper()}{meaning[1:]}.")
        vars(function)["__signature__"] = signature.replace(parameters=parameters)
        text = inspect.getdoc(function) or ""
        function.__doc__ = re.sub(r"\*\*settings: .*", "\n    ".join(entries), text)
        return function

    return decorate


def plain(value: Any) -> Any:
    """`value` in Python's own numbers and strings, with tuples for lists and arrays."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return tuple(map(plain, value)) if isinstance(value, list | tuple) else value


def nearest(word: str, known: Iterable[str]) -> str:
    return difflib.get_close_matches(word.lower(), list(known), n=1, cutoff=0)[0]


def whole(low: int, high: float = math.inf) -> Kind:
    span = f"from {low} to {high}" if high < math.inf else f"of at least {low}"
    return Kind(f"a whole number {span}", lambda x: type(x) is int and low <= x <= high)


def number(span: str, within: Callable[[float], bool]) -> Kind:
    def accepts(x: Any) -> bool:
        return type(x) in (int, float) and math.isfinite(x) and within(x)

    return Kind(f"a number {span}".strip(), accepts)


def choice(names: Iterable[str]) -> Kind:
    choices = tuple(names)
    return Kind(f"one of {', '.join(choices)}", lambda x: x in choices, choices)


def tuple_like(example: str, accepts: Callable[[Any], bool]) -> Kind:
    return Kind(f"a tuple like {example}", lambda x: type(x) is tuple and all(map(accepts, x)))


def per_channel(kind: Kind, each: str = "channel") -> Kind:
    def accepts(x: Any) -> bool:
        return all(map(kind.accepts, x)) if type(x) is tuple and x else kind.accepts(x)

    return Kind(f"{kind.description}, or one per {each}", accepts, kind.choices)


def per_layer(kind: Kind) -> Kind:
    return per_channel(kind, "layer")


TEXT = Kind("some text", lambda x: type(x) is str and x != "")
FLAG = Kind("True or False", lambda x: type(x) is bool)
COUNT = whole(1)
POSITIVE = number("above 0", lambda x: x > 0)
NOT_NEGATIVE = number("of at least 0", lambda x: x >= 0)
SHARE = number("from 0 to 1", lambda x: 0 <= x <= 1)
BELOW_ONE = number("of at least 0 and below 1", lambda x: 0 <= x < 1)
AT_LEAST_ONE = number("of at least 1", lambda x: x >= 1)
SEED = whole(0, 2**31 - 1)
CHANNEL_ORDER = choice(("rgb", "bgr"))
PRECISION = choice(("float32", "bfloat16"))
MAX_TIMESTEPS = 30_000  # a signed neuron counts its spikes in 16 bits
STEPS = whole(1, MAX_TIMESTEPS)
