import re
import tomllib
from pathlib import Path

import nbclient
import nbformat
import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
NOTEBOOK = ROOT / "notebooks" / "tutorial.ipynb"
URL = "git+https://example.org/snn-jax"


@pytest.mark.commands
def test_the_tutorial_runs_learns_and_plots(tmp_path):
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    printed = "".join(output.text for output in outputs if output.get("name") == "stdout")
    accuracies = map(float, re.findall(r": ([\d.]+)%", printed))
    ann, converted, finetuned = accuracies
    assert ann > 80
    assert finetuned > converted > 40
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 4


@pytest.fixture(scope="module")
def requirements():
    """The first cell's choice of packages. The cell installs nothing where snn_jax is found."""
    names = {}
    exec(nbformat.read(NOTEBOOK, as_version=4).cells[1].source, names)
    return names["requirements"]


@pytest.mark.parametrize(
    ("installed", "has_tpu", "plugins"),
    [
        ({}, False, []),
        ({"jax-cuda12-plugin": "0.7.2"}, False, ["jax[cuda12]"]),
        ({"jax-cuda13-plugin": "0.11.1"}, False, ["jax[cuda13]"]),
        ({"libtpu": "0.0.23"}, False, ["jax[tpu]"]),
        ({}, True, ["jax[tpu]"]),
    ],
)
def test_installing_keeps_numpy_and_the_accelerator(requirements, installed, has_tpu, plugins):
    wanted = requirements(URL, {"numpy": "2.1.3", **installed}, has_tpu)
    assert wanted == [f"snn-jax[tfds] @ {URL}", "numpy==2.1.3", *plugins]


def test_an_installed_tensorflow_stays_and_gets_the_rest_of_the_extra(requirements):
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    rest = [
        x for x in extras["tfds"] if Requirement(x).name not in ("tensorflow", "tensorflow-cpu")
    ]
    assert requirements(URL, {"tensorflow": "2.20.0"}, False) == [f"snn-jax @ {URL}", *rest]


def test_a_local_git_url_gets_a_host(requirements):
    wanted = requirements("git+file:///code/snn-jax", {}, False)
    assert wanted == ["snn-jax[tfds] @ git+file://localhost/code/snn-jax"]


def test_an_uploaded_file_is_named_by_its_url(requirements, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (wanted,) = map(Requirement, requirements("snn-jax (1).zip", {}, False))
    assert (wanted.extras, wanted.url) == ({"tfds"}, (tmp_path / "snn-jax (1).zip").as_uri())
