"""The pieces of HTML that the page is made from. Each escapes the text that it is given."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 52rem; margin: 2rem auto; padding: 0 1rem; }
h1, li { overflow-wrap: anywhere; }
h2 { margin-top: 2.2rem; font-size: 1.25rem; }
img { display: block; width: 100%; max-width: 38rem; margin: 1rem auto; }
.table { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { padding: 0.3rem 0.6rem; border-bottom: 1px solid #ddd; }
th { border-bottom-color: #1a1a1a; vertical-align: bottom; }
th, td { text-align: right; }
td { white-space: nowrap; }
th:first-child, td:first-child, #config th, #config td { text-align: left; }
#config td { font: 0.85rem ui-monospace, monospace; }
#config td:last-child { white-space: pre-wrap; overflow-wrap: anywhere; }
#warnings ul { background: #fff6e0; border-left: 4px solid #e69f00; padding: 0.6rem 2rem; }
@media (max-width: 40rem) {
  body { margin: 1rem auto; padding: 0 0.5rem; }
  table, #config td { font-size: 0.75rem; }
  h1 { font-size: 1.4rem; }
  th, td { padding: 0.3rem 0.25rem; }
  td.long { white-space: normal; }
  #spikes-by-layer td:first-child { overflow-wrap: anywhere; min-width: 6.5rem; }
}
"""


def document(title: str, sections: Sequence[str]) -> str:
    """A whole page, in ASCII so that it reads the same in whatever encoding it is saved."""
    page = (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{element('title', title)}\n<style>{STYLE}</style>\n</head>\n<body>\n"
        f"{element('h1', title)}\n{''.join(sections)}</body>\n</html>\n"
    )
    return page.encode("ascii", "xmlcharrefreplace").decode()


def section(heading: str, *parts: str) -> str:
    """A heading over `parts`, which are HTML already."""
    name = escape(heading.lower().replace(" ", "-"))
    return "\n".join([f'<section id="{name}">', element("h2", heading), *parts, "</section>\n"])


def element(tag: str, text: str) -> str:
    return f"<{tag}>{escape(text)}</{tag}>"


def bullets(items: Sequence[str]) -> str:
    return f"<ul>{''.join(element('li', item) for item in items)}</ul>"


def table(rows: Sequence[Sequence[str]]) -> str:
    """The first row is the header."""
    header = "".join(element("th", cell) for cell in rows[0])
    body = ("".join(map(_cell, row)) for row in rows[1:])
    lines = (f"<tr>{cells}</tr>\n" for cells in (header, *body))
    return f'<div class="table"><table>\n{"".join(lines)}</table></div>'


def _cell(text: str) -> str:
    """On a narrow screen a long cell may wrap, but a number stays with its unit."""
    return f'<td class="long">{escape(text)}</td>' if len(text) > 9 else element("td", text)


def image(figure: Figure, description: str) -> str:
    """The figure as an embedded SVG, the same bytes for the same figure."""
    import matplotlib

    svg = io.BytesIO()
    settings: dict = {"svg.fonttype": "none", "svg.hashsalt": "snn-jax"}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        # The browser draws the text, and has fonts for the scripts that matplotlib's lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(svg, format="svg", metadata={"Date": None})
    data = base64.b64encode(svg.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{data}">'
