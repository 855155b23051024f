import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "snn_jax"
# From the bottom up. A part imports from itself and from lower rows only.
ROWS = [
    "errors",
    "spiking kernels",
    "models data runtime",
    "graph",
    "simulation",
    "conversion training interop report",
    "experiment",
    "cli __init__",
]
LEVEL = {part: level for level, row in enumerate(ROWS) for part in row.split()}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = ((prefix + alias.name).split(".") for alias in node.names)
            yield from (name[1] for name in names if name[0] == "snn_jax")


@pytest.mark.parametrize("part", LEVEL)
def test_imports_point_down(part):
    files = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]
    assert files
    for path in files:
        upward = {other for other in imported_parts(path) if LEVEL[other] >= LEVEL[part]} - {part}
        assert not upward, path
