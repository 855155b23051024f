import ast
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "snn_jax"
# From the bottom up. A part imports from itself and from lower rows only.
ROWS = [
    "errors version",
    "kinds printing",
    "catalogue",
    "spiking kernels",
    "models data runtime",
    "graph",
    "simulation",
    "tasks",
    "measure",
    "settings",
    "conversion training interop report",
    "runs",
    "cli public",
    "__init__",
]
LEVEL = {part: level for level, row in enumerate(ROWS) for part in row.split()}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = ((prefix + alias.name).split(".") for alias in node.names)
            yield from (name[1] for name in names if name[0] == "snn_jax")


def test_every_part_has_a_row():
    assert {path.stem for path in PACKAGE.iterdir()} - {"__pycache__", "py"} == set(LEVEL)


def test_cpu_workarounds_have_one_door_and_jax_is_used_by_its_stable_names():
    for path in PACKAGE.rglob("*.py"):
        text = path.read_text()
        assert not re.search(r"jax\.(interpreters|_src)", text), path
        assert "kernels" in path.parts or "kernels.cpu." not in text, path


@pytest.mark.parametrize("part", LEVEL)
def test_imports_point_down(part):
    files = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]
    assert files
    for path in files:
        upward = {other for other in imported_parts(path) if LEVEL[other] >= LEVEL[part]} - {part}
        assert not upward, path
