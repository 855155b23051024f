import re
import shlex
import shutil
from pathlib import Path

import pytest

import snn_jax
from snn_jax.cli.options import Parser, parse_config
from snn_jax.fields import FIELDS

ROOT = Path(__file__).parents[1]
PAGES = {path: path.read_text() for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
SAMPLE = re.compile(r"```python\n(import .*?|from .*?)```", re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if SAMPLE.search(PAGES[p])], ids=lambda p: p.stem
)
def test_python_samples_run(page, tiny_run, tmp_path, monkeypatch):
    shutil.copytree(tiny_run, tmp_path / "runs" / "quickstart")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for sample in SAMPLE.findall(PAGES[page]):
        exec(sample, names)
    if page.stem in ("own-network", "architecture"):
        assert names["results"]["hybrid"]["accuracy"] > 0.7
    if page.stem == "configuration":
        assert names["get_config"]().snn.timesteps == 25


def test_commands_name_real_configs_fields_and_values():
    text = "\n".join(PAGES.values()).replace("\\\n", "")
    commands = re.findall(r"(?:snn-jax|experiments\.main) (--config=[a-z][^`\n#]*)", text)
    assert commands
    for command in commands:
        parser = Parser()
        for option in "--config", "--workdir", "--coordinator", "--hosts", "--host":
            parser.add_argument(option)
        parse_config(parser, shlex.split(command))


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), (page, target)


def test_every_field_is_listed_with_its_default():
    rows = re.findall(
        r"^\| (`.*?`) \| (.*?) \|", PAGES[ROOT / "docs/configuration.md"], re.MULTILINE
    )
    listed = {name.strip("`"): row[1].strip("`") for row in rows for name in row[0].split(", ")}
    assert listed == {name: str(default) for name, (default, _) in FIELDS.items()}


def test_every_public_name_is_listed():
    for module in snn_jax, snn_jax.data, snn_jax.models, snn_jax.surrogates:
        for name in module.__all__:
            assert re.search(rf"[`.]{name}\b", PAGES[ROOT / "docs/api.md"]), name
