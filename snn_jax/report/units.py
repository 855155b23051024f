"""Numbers to three significant digits, and short names, for tables and figures."""

import math

PREFIXES = ("p", "n", "µ", "m", "", "k", "M", "G", "T", "P")


def rounded(value: float) -> str:
    """Three significant digits, with an exponent only for tiny values.

    >>> rounded(0.04567), rounded(2.0), rounded(1234.5)
    ('0.0457', '2', '1,230')
    """
    text = f"{value:.3g}"
    return f"{float(text):,.0f}" if "e+" in text else text


def prefixed(value: float, unit: str = "") -> str:
    """With an SI prefix.

    >>> prefixed(313e6), prefixed(999_900), prefixed(2.5e-5, "J"), prefixed(0)
    ('313 M', '1 M', '25 µJ', '0')
    """
    value, none = float(f"{value:.3g}"), PREFIXES.index("")
    power = math.floor(math.log10(value) / 3) if 0 < value < math.inf else 0
    power = min(max(power, -none if unit else 0), len(PREFIXES) - none - 1)
    return f"{rounded(value / 1000**power)} {PREFIXES[none + power]}{unit}".strip()


def joules(picojoules: float) -> str:
    return prefixed(picojoules * 1e-12, "J")


def joule_steps(picojoule_steps: float) -> str:
    return f"{joules(picojoule_steps)}·steps"


def ratio(value: float, reference: float) -> str:
    return f"{rounded(value / reference)}×" if reference else "-"


def shortened(name: str, length: int = 32) -> str:
    """Keep the end of a long name, which is what tells nested layers apart."""
    name = "".join(character if character.isprintable() else " " for character in name)
    return name if len(name) <= length else "…" + name[1 - length :]


def aligned(cells: list[list[str]]) -> list[str]:
    """The lines of a table for a terminal. Its first row is the header."""
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    header, *body = (
        "   ".join([head.ljust(first), *map(str.rjust, values, widths)]) for head, *values in cells
    )
    return [header, "-" * len(header), *body]
