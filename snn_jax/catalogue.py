"""Neurons, encoders and losses by name: ours, and a user's own.

A run stores such a value as text, like `Adaptive(jump=0.2)`: a name, and fields of plain data. The
name is looked up among what the user has given, named or subclassed, so reading it imports no code.
"""

import ast
import contextlib
import dataclasses
import functools
import inspect
import itertools
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from snn_jax.errors import InputError
from snn_jax.kinds import Kind, nearest, plain

# The users' values that this process has stored, and what the files that it has run define.
_definitions: dict[str, Any] = {}


def remember(names: Mapping[str, Any]) -> None:
    _definitions.update(names)


@dataclasses.dataclass(frozen=True)
class Catalogue:
    """What one config field may hold: a name of ours, a value, or a value's text.

    Attributes:
        field: The config field.
        ours: Our classes and functions, by name.
        is_value: Whether something is a value of the right kind.
        own: How a message speaks of a user's value.
        base: The class that such values subclass, if there is one.
    """

    field: str
    ours: Mapping[str, Any]
    is_value: Callable[[Any], bool]
    own: str
    base: type | None = None

    @property
    def kind(self) -> Kind:
        description = f"one of {', '.join(self.ours)}, or {self.own}"
        return Kind(description, self._accepts, tuple(self.ours))

    def value(self, given: Any, **defaults: Any) -> Any:
        """The value that `given` stands for. One of ours gets those `defaults` that it takes."""
        self.kind.check(self.field, given)
        if not isinstance(given, str):
            return given
        name, fields = _parse(given) or (given, {})
        maker = self.ours.get(name) or self._find(name, fields, given)
        fields = {key: x for key, x in defaults.items() if self.takes(name, key)} | fields
        try:
            if inspect.isclass(maker):
                return maker(**fields)
            inspect.signature(maker).bind_partial(**fields)
        except TypeError as error:
            raise InputError(f"{self.field} is {given:.80}, but {error}.") from error
        return functools.partial(maker, **fields) if fields else maker

    def takes(self, given: Any, field: str) -> bool:
        """Whether `given` is the name of one of ours that has this field."""
        is_ours = isinstance(given, str) and given in self.ours
        return is_ours and field in inspect.signature(self.ours[given]).parameters

    def name(self, given: Any) -> str:
        """What a message calls `given`."""
        if isinstance(given, tuple):
            return " and ".join(dict.fromkeys(map(self.name, given)))
        if isinstance(given, str):
            return given.partition("(")[0]
        return _take_apart(given)[0].__name__

    def text(self, given: Any) -> Any:
        """`given` as a run stores it. A tuple stays one."""
        if isinstance(given, tuple):
            return tuple(map(self.text, given))
        if isinstance(given, str):
            return given
        maker, fields = _take_apart(given)
        name = next((name for name, ours in self.ours.items() if ours is maker), None)
        arguments = ", ".join(f"{key}={plain(value)!r}" for key, value in fields.items())
        text = f"{name or maker.__name__}({arguments})"
        hides_ours = not name and maker.__name__ in self.ours
        if hides_ours or not _is_rebuildable(maker, fields) or not _parse(text):
            raise InputError(
                f"A run cannot store {self.field}={' '.join(text.split()):.80}. Write it with "
                "`def`, or as a frozen dataclass whose fields are numbers, text or tuples, under "
                f"a name other than {', '.join(self.ours)}."
            )
        if not name:
            _definitions[maker.__name__] = maker
        return text

    def _accepts(self, given: Any) -> bool:
        if isinstance(given, str):
            return given in self.ours or _parse(given) is not None
        return not inspect.isclass(given) and self.is_value(given)

    def _find(self, name: str, fields: Mapping[str, Any], text: str) -> Any:
        subclasses = (kind for kind in _subclasses(self.base) if kind.__name__ == name)
        for found in itertools.chain(_users_definitions(name), subclasses):
            if inspect.isfunction(found) and self.is_value(found):
                return found
            if inspect.isclass(found) and _is_rebuildable(found, fields):
                with contextlib.suppress(TypeError):  # a class that is not written in Python
                    if self.is_value(object.__new__(found)):
                        return found
        raise InputError(
            f"{self.field} is {text:.80}, which is not ours (the nearest is "
            f"{nearest(name, self.ours)}) and has not been imported. Write `from MODULE import "
            f"{name}` in your script; a command takes --import=FILE, with the file that defines it."
        )


def _take_apart(value: Any) -> tuple[Any, dict[str, Any]]:
    """The class or function behind `value`, and the fields that make `value` of it."""
    if isinstance(value, functools.partial) and not value.args:
        return inspect.unwrap(value.func), value.keywords
    if inspect.isfunction(function := inspect.unwrap(value)):  # perhaps under jax.jit
        return function, {}
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.init]
        return type(value), {name: getattr(value, name) for name in names}
    return type(value), getattr(value, "__dict__", {}) or {}


def _is_rebuildable(maker: Any, fields: Mapping[str, Any]) -> bool:
    """Any other class might do anything with the arguments that a stored text gives it."""
    return inspect.isfunction(maker) or dataclasses.is_dataclass(maker) or not fields


def _parse(text: str) -> tuple[str, dict[str, Any]] | None:
    """The name and the fields, if `text` has the form name(field=value, ...).

    >>> _parse("Adaptive(jump=0.2)"), _parse("Adaptive(jump=exit())")
    (('Adaptive', {'jump': 0.2}), None)
    """
    try:
        call = ast.parse(text, mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)) or call.args:
            return None
        return call.func.id, {str(word.arg): ast.literal_eval(word.value) for word in call.keywords}
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        return None


def _users_definitions(name: str) -> Iterator[Any]:
    """Whatever has this name in the user's script or notebook, or among the `_definitions`."""
    namespaces = vars(sys.modules["__main__"]), _definitions
    for found in (inspect.unwrap(names[name]) for names in namespaces if name in names):
        if _package(getattr(found, "__module__", "")) not in sys.stdlib_module_names:
            yield found


def _subclasses(base: type | None) -> Iterator[type]:
    """Those of other packages too, which need only have been imported."""
    children: list[type] = base.__subclasses__() if base else []
    for kind in reversed(children):
        if _package(kind.__module__) != "snn_jax":
            yield kind
        yield from _subclasses(kind)


def _package(module: Any) -> str:
    return str(module).partition(".")[0]
