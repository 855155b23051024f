"""Rewrite the tables of docs/configuration.md from the code: python -m docs.site.fields"""

import re
from pathlib import Path

from snn_jax.runs.settings.fields import FIELDS

PAGE = Path(__file__).parents[1] / "configuration.md"
TABLE = re.compile(r"<!-- fields of (\w+) -->\n(?:\n(?:\|.*\n)+)?")


def table(section: str) -> str:
    rows = ["| field | default | meaning |", "|---|---|---|"]
    for name, (default, kind, meaning, *_) in FIELDS.items():
        if (name.rpartition(".")[0] or "general") == section:
            choices = ", ".join(f"`{choice}`" for choice in kind.choices)
            takes = f"{choices}:<br>" if choices else ""
            rows.append(f"| `{name}` | `{default}` | {takes}{meaning} |")
    return f"<!-- fields of {section} -->\n\n" + "\n".join(rows) + "\n"


def rewritten(text: str) -> str:
    return TABLE.sub(lambda match: table(match[1]), text)


if __name__ == "__main__":
    PAGE.write_text(rewritten(PAGE.read_text("utf-8")), "utf-8")
