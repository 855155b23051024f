"""A table as CSV and as LaTeX, in which a user's names stay text."""

import csv
import io
from collections.abc import Sequence
from typing import Any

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
}
_LETTERS_THAT_LATEX_HAS = {chr(code) for code in range(0xC0, 0x100)} - set("ÐðÞþ×÷")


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
