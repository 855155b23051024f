"""Which of a network's outputs each class of some data belongs to."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from snn_jax.errors import InputError
from snn_jax.kinds import nearest


class Match(NamedTuple):
    outputs: tuple[int, ...]  # one for each class
    assumed: str = ""  # what the names left open


def match_classes(classes: Sequence[str], names: Sequence[str], count: int) -> Match | None:
    """Match by the `names` of the `count` outputs, if there are any, or by number, or by order.

    None if nothing tells. Names that match only in part are refused, unless one place is left.

    >>> match_classes(["Cat", "car"], ["automobile", "cat"], 2)
    Match(outputs=(1, 0), assumed="The class 'car' is taken to be the network's 'automobile'.")
    """
    found = _by_name(classes, names)
    if len(found) == len(classes):
        return Match(tuple(found.values()))
    if set(classes) <= set(map(str, range(count))):
        return Match(tuple(map(int, classes)))
    unknown = [name for name in classes if name not in found]
    if len(classes) == count and found and len(unknown) == 1:
        (free,) = set(range(count)) - set(found.values())
        assumed = f"The class {unknown[0]!r} is taken to be the network's {names[free]!r}."
        return Match(tuple(found.get(name, free) for name in classes), assumed)
    if len(classes) == count and all(classes[output] == name for name, output in found.items()):
        order = ", ".join(f"{name!r:.40}" for name in classes[:3]) + ", …" * (count > 3)
        return Match(tuple(range(count)), f"The outputs are taken to be in the order {order}.")
    if not found:
        return None
    raise InputError(
        f"The network has no class of its own for {_listed(unknown, names)}; rename each as the "
        "network does, or leave its images out, or name every class by the number of its output, "
        "from 0."
    )


def outputs_by_name(classes: Sequence[str], names: Sequence[str], path: str) -> list[int]:
    """The place in `names` of each of the `classes` at `path`."""
    found = _by_name(classes, names)
    if unknown := [name for name in classes if name not in found]:
        raise InputError(
            f"{path} has classes that the network was not trained on: {_listed(unknown, names)}; "
            "give them the network's class names, with _ for any /, or remove them."
        )
    return [found[name] for name in classes]


def _listed(unknown: Sequence[str], names: Sequence[str]) -> str:
    listed = ", ".join(f"{name!r} (nearest: {nearest(name, names)!r})" for name in unknown[:5])
    return f"{listed} and {len(unknown) - 5} more" if unknown[5:] else listed


def _by_name(classes: Sequence[str], names: Sequence[str]) -> dict[str, int]:
    """The classes that fit one output: exactly, or loosely, or as one of its synonyms."""
    exact, loose, synonyms = (defaultdict[str, set[int]](set) for _ in range(3))
    for output, name in enumerate(names):
        exact[name].add(output)
        loose[_loosely(name)].add(output)
        for synonym in name.split(","):  # ImageNet has "tench, Tinca tinca"
            synonyms[_loosely(synonym)].add(output)
    found = {}
    for name in classes:
        outputs = exact[name] or loose[_loosely(name)] or synonyms[_loosely(name)]
        if len(outputs) == 1:
            found[name] = min(outputs)
    # Of several classes that fit the same output, only one of its very name keeps it.
    taken = list(found.values())
    return {name: i for name, i in found.items() if taken.count(i) == 1 or name == names[i]}


def _loosely(name: str) -> str:
    """A folder's name may differ in case, and cannot hold the slash of "T-shirt/top"."""
    return re.sub(r"[\s_/-]+", " ", unicodedata.normalize("NFC", name).casefold()).strip()
