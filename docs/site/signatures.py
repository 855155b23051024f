"""A Griffe extension that shows what the source only names: defaults, and a stage's settings."""

import dataclasses
import inspect
import pkgutil
from typing import Any

import griffe


class Signatures(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        if func.docstring and "Args:" in func.docstring.value:
            function = pkgutil.resolve_name(func.path)
            if "settings" in func.parameters:
                del func.parameters["settings"]
                func.docstring.value = function.__doc__
            for name, given in inspect.signature(function).parameters.items():
                if name not in func.parameters:
                    annotation = inspect.formatannotation(given.annotation)
                    kind = griffe.ParameterKind.keyword_only
                    func.parameters.add(griffe.Parameter(name, annotation=annotation, kind=kind))
                if isinstance(given.default, int | float | str | None):
                    func.parameters[name].default = repr(given.default)

    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        """Griffe reads the source, where it cannot see that a Flax module is a dataclass."""
        made = pkgutil.resolve_name(cls.path)
        if cls.docstring and dataclasses.is_dataclass(made):
            fields = (x for x in dataclasses.fields(made) if x.name not in ("parent", "name"))
            arguments = ", ".join(map(_with_default, fields))
            cls.docstring.value = f"`{cls.name}({arguments})`\n\n{cls.docstring.value}"


def _with_default(field: dataclasses.Field) -> str:
    if field.default is dataclasses.MISSING:
        return field.name
    return f"{field.name}={'...' if callable(field.default) else repr(field.default)}"
