"""Numbers, names and tables as text. In CSV and LaTeX, a user's names stay text."""

import csv
import io
import math
from collections.abc import Sequence
from typing import Any

PREFIXES = ("p", "n", "µ", "m", "", "k", "M", "G", "T", "P")
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*`"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "…": r"\dots{}",
}
_LETTERS_THAT_LATEX_HAS = {chr(code) for code in range(0xC0, 0x100)} - set("ÐðÞþ×÷")


def rounded(value: float, digits: int = 3) -> str:
    """To so many significant digits, with an exponent only for tiny values.

    >>> rounded(0.04567), rounded(2.0), rounded(1234.5)
    ('0.0457', '2', '1,230')
    """
    text = f"{value:.{digits}g}"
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


def times(ratio: float | None) -> str:
    """A ratio of energies. Two digits are all that such an estimate can claim.

    >>> times(9.46), times(0.997), times(123), times(None)
    ('9.5', '1', '120', '-')
    """
    return "-" if ratio is None else rounded(ratio, digits=2)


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


def as_csv(rows: Sequence[Sequence[Any]]) -> str:
    """Text that a spreadsheet would take for a formula gets an apostrophe in front.

    >>> as_csv([["=A1", -1.5, None]])
    "'=A1,-1.5,"
    """

    def inert(cell: Any) -> Any:
        is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if is_formula else cell

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(inert, row) for row in rows)
    return text.getvalue().removesuffix("\n")


def as_latex(rows: Sequence[Sequence[str]], left_columns: int) -> str:
    """A `tabular` that needs no package. The first row is the header."""
    header, *body = (" & ".join(map(_escaped, row)) + r" \\" for row in rows)
    columns = "l" * left_columns + "r" * (len(rows[0]) - left_columns)
    begin, rule = rf"\begin{{tabular}}{{{columns}}}", r"\hline"
    return "\n".join([begin, rule, header, rule, *body, rule, r"\end{tabular}"])


def _escaped(text: str) -> str:
    """A character that pdfLaTeX has no glyph for is given by its code."""

    def escape(character: str) -> str:
        has_glyph = " " <= character <= "~" or character in _LETTERS_THAT_LATEX_HAS
        return _LATEX.get(character, character if has_glyph else f"U+{ord(character):04X}")

    return "".join(map(escape, text))
