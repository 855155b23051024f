"""MkDocs hooks. Equations become MathML as the site is built, so pages need no script."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

NOTEBOOK = Path(__file__).parents[2] / "notebooks" / "tutorial.ipynb"
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: Any) -> Files:
    files.append(File.generated(config, NOTEBOOK.name, abs_src_path=str(NOTEBOOK)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    # A search should put the pages that explain a term before those that only mention it.
    if page.file.src_uri.startswith(("api", "changelog")):
        page.meta["search"] = {"boost": 0.2}
    return markdown.replace("](../notebooks/", "](")


def on_page_content(content: str, **_: Any) -> str:
    def as_mathml(match: re.Match) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return EQUATION.sub(as_mathml, content)
