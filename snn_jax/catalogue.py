"""Neurons, encoders and losses by name: ours, and a user's own.

A run stores such a value as text, like `Adaptive(jump=0.2)`: a name, and fields of plain data. The
name is looked up among what the user has already imported, so reading it imports no code.
"""

import ast
import dataclasses
import functools
import inspect
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from snn_jax.errors import InputError
from snn_jax.kinds import Kind, nearest, plain

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_described: dict[str, Any] = {}  # the users' classes and functions that this process has stored


@dataclasses.dataclass(frozen=True)
class Catalogue:
    """What one config field may hold: a name of ours, a value, or a value's text.

    Attributes:
        field: The config field.
        ours: Our classes and functions, by name.
        is_value: Whether something is a value of the right kind.
        own: How a message speaks of a user's value.
    """

    field: str
    ours: Mapping[str, Any]
    is_value: Callable[[Any], bool]
    own: str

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
        maker = self.ours.get(name) or self._find(name, given)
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
        if isinstance(given, str):
            return given.partition("(")[0]
        return _take_apart(given)[0].__name__

    def text(self, given: Any) -> str:
        """`given` as a run stores it."""
        if isinstance(given, str):
            return given
        maker, fields = _take_apart(given)
        name = next((name for name, ours in self.ours.items() if ours is maker), None)
        arguments = ", ".join(f"{key}={plain(value)!r}" for key, value in fields.items())
        text = f"{name or maker.__name__}({arguments})"
        is_rebuildable = inspect.isfunction(maker) or dataclasses.is_dataclass(maker) or not fields
        if not (is_rebuildable and _parse(text)) or (not name and maker.__name__ in self.ours):
            raise InputError(
                f"A run cannot store {self.field}={' '.join(text.split()):.80}. Write it with "
                "`def`, or as a frozen dataclass whose fields are numbers, text or tuples, under "
                f"a name other than {', '.join(self.ours)}."
            )
        if not name:
            _described[maker.__name__] = maker
        return text

    def _accepts(self, given: Any) -> bool:
        if isinstance(given, str):
            return given in self.ours or _parse(given) is not None
        return not inspect.isclass(given) and self.is_value(given)

    def _find(self, name: str, text: str) -> Any:
        for found in _users_definitions(name):
            if inspect.isfunction(found) and self.is_value(found):
                return found
            if inspect.isclass(found) and self.is_value(object.__new__(found)):
                return found
        raise InputError(
            f"{self.field} is {text:.80}, which is not ours (the nearest is "
            f"{nearest(name, self.ours)}) and has not been imported. Import {name} first; a "
            "command takes --import=FILE, with the file that defines it."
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
    """Whatever has this name in the user's own modules. Libraries are not searched."""
    if name in _described:
        yield _described[name]
    for module in reversed(list(sys.modules.values())):
        names = getattr(module, "__dict__", {})
        file = str(names.get("__file__") or "")
        is_own = file and not file.startswith(_INSTALLED)
        is_ours = str(names.get("__name__")).partition(".")[0] == "snn_jax"
        if name in names and not is_ours and (is_own or names.get("__name__") == "__main__"):
            found = inspect.unwrap(names[name])
            home = str(getattr(found, "__module__", "")).partition(".")[0]
            if home not in sys.stdlib_module_names:
                yield found
