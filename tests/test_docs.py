"""The manual against the code: its samples, commands, links, tables and docstrings."""

import doctest
import importlib
import inspect
import re
import shlex
import shutil
from pathlib import Path

import pytest

import snn_jax
from docs.site import fields as field_tables
from snn_jax.report import figures, operations
from snn_jax.runs.cli.options import parse_config
from snn_jax.runs.cli.parsers import Parser
from snn_jax.runs.settings.fields import FIELDS

ROOT = Path(__file__).parents[1]
PAGES = {path: path.read_text() for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}
API = "".join(path.read_text() for path in sorted(ROOT.glob("docs/api/*.md")))
SAMPLE = re.compile(r"```python\n(import .*?|from .*?)```", re.DOTALL)
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted(ROOT.glob("snn_jax/**/*.py"))
    if ">>>" in path.read_text()
]


@pytest.fixture(scope="module")
def folder(tiny_run, tmp_path_factory):
    """Where samples run, with a tiny run in the quickstart's place."""
    folder = tmp_path_factory.mktemp("samples")
    shutil.copytree(tiny_run, folder / "runs" / "quickstart")
    return folder


@pytest.fixture(scope="module")
def setup(folder):
    names = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        exec(SAMPLE.search(PAGES[ROOT / "docs/api.md"])[1], names)
    return names


@pytest.mark.commands
@pytest.mark.parametrize(
    "page", [p for p in PAGES if SAMPLE.search(PAGES[p])], ids=lambda p: p.stem
)
def test_python_samples_run(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    names = {"__name__": "__main__"}
    for sample in SAMPLE.findall(PAGES[page])[page.stem == "api" :]:  # its first is `setup`
        exec(sample, names)
    if page.stem in ("own-network", "own-neuron", "architecture"):
        assert names["results"]["hybrid"]["accuracy"] > 0.7
    if page.stem == "core":
        assert names["after"] > max(0.8, names["before"])
    if page.stem == "flax":
        assert names["accuracy"] > 0.8
    if page.stem == "configuration":
        assert names["get_config"]().snn.timesteps == 25


@pytest.mark.parametrize("name", WITH_EXAMPLES)
@pytest.mark.commands
def test_docstring_examples_run(name, setup, folder, monkeypatch):
    monkeypatch.chdir(folder)
    failed, attempted = doctest.testmod(importlib.import_module(name), extraglobs=setup)
    assert attempted and not failed


def test_commands_name_real_configs_fields_and_values():
    text = "\n".join(PAGES.values()).replace("\\\n", "")
    commands = re.findall(r"(?:snn-jax|experiments\.main) (--config=[a-z][^`\n#]*)", text)
    assert commands
    for command in commands:
        parser = Parser()
        for option in "--config", "--workdir", "--coordinator", "--hosts", "--host", "--import":
            parser.add_argument(option)
        parse_config(parser, shlex.split(command))


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), (page, target)


def test_the_tables_of_fields_are_the_codes():
    text = PAGES[field_tables.PAGE]
    assert field_tables.rewritten(text) == text, "Run: python -m docs.site.fields"
    assert re.findall(r"^\| `([\w.]+)` \|", text, re.MULTILINE) == list(FIELDS)


def test_every_public_name_has_an_entry():
    for module in (
        snn_jax,
        snn_jax.nn,
        snn_jax.core,
        snn_jax.data,
        snn_jax.models,
        snn_jax.surrogates,
        snn_jax.neurons,
        snn_jax.losses,
        figures,
        operations,
    ):
        for name in set(module.__all__) - {
            "__version__",
            "data",
            "models",
            "surrogates",
            "neurons",
            "losses",
        }:
            assert re.search(rf"^::: snn_jax[\w.]*\.{name}$", API, re.MULTILINE), name
            listed = re.search(rf"[`.]{name}`", PAGES[ROOT / "docs/api.md"])
            assert listed or module is figures, name


@pytest.mark.parametrize("name", re.findall(r"^::: snn_jax\.(\S+)$", API, re.MULTILINE))
def test_a_public_function_explains_its_arguments_and_result_with_an_example(name):
    entry = snn_jax
    for part in name.split("."):
        entry = getattr(entry, part)
    text = inspect.getdoc(entry)
    assert text
    if inspect.isfunction(entry) and not name.startswith("core."):  # The core's have a page.
        signature = inspect.signature(entry)
        arguments = text.partition("Args:\n")[2].partition("\n\n")[0]
        assert re.findall(r"^    \**(\w+):", arguments, re.MULTILINE) == list(signature.parameters)
        assert "Returns:" in text or signature.return_annotation is None
        assert "Examples:" in text and ">>>" in text


def test_the_version_is_the_same_everywhere():
    assert f"\nversion: {snn_jax.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"to {snn_jax.__version__}\n" in PAGES[ROOT / "CHANGELOG.md"]
