import ast
import graphlib
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "snn_jax"
# From the bottom up. A part imports from itself and from lower rows only.
ROWS = [
    "core errors version",
    "kinds printing",
    "catalogue energy kernels",
    "models data",
    "runtime",
    "graph",
    "methods",
    "fast nn",
    "simulation",
    "stages interop",
    "report",
    "runs",
    "public",
    "__init__",
]
LEVEL = {part: level for level, row in enumerate(ROWS) for part in row.split()}


def imported(path):
    """The dotted names of ours that a file imports, anywhere in it."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (prefix + alias.name for alias in node.names)
            yield from (name for name in names if name.startswith("snn_jax."))


def test_no_module_imports_itself_by_any_route():
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {
        module: {name if name in paths else name.rpartition(".")[0] for name in imported(path)}
        for module, path in paths.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(paths)


def test_only_runs_know_a_config_dict():
    knowing = (path for path in PACKAGE.rglob("*.py") if "ml_collections" in path.read_text())
    assert {path.relative_to(PACKAGE).parts[0] for path in knowing} == {"runs"}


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
        parts = {name.split(".")[1] for name in imported(path)} - {part}
        upward = {other for other in parts if LEVEL[other] >= LEVEL[part]}
        assert not upward, path
