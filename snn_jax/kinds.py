"""The kinds of value that a setting can take, and the refusal of any other."""

import difflib
import math
import os
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from snn_jax.errors import InputError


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


def per_channel(kind: Kind) -> Kind:
    def accepts(x: Any) -> bool:
        return all(map(kind.accepts, x)) if type(x) is tuple and x else kind.accepts(x)

    return Kind(f"{kind.description}, or one per channel", accepts)


TEXT = Kind("some text", lambda x: type(x) is str and x != "")
FLAG = Kind("True or False", lambda x: type(x) is bool)
COUNT = whole(1)
POSITIVE = number("above 0", lambda x: x > 0)
NOT_NEGATIVE = number("of at least 0", lambda x: x >= 0)
SHARE = number("from 0 to 1", lambda x: 0 <= x <= 1)
BELOW_ONE = number("of at least 0 and below 1", lambda x: 0 <= x < 1)
AT_LEAST_ONE = number("of at least 1", lambda x: x >= 1)
SEED = whole(0, 2**31 - 1)
PRECISION = choice(("float32", "bfloat16"))
MAX_TIMESTEPS = 30_000  # a signed neuron counts its spikes in 16 bits
STEPS = whole(1, MAX_TIMESTEPS)
