"""Values stored as text: they come back as they were, and reading one runs nothing."""

import functools
import sys

import own
import pytest

import snn_jax
from snn_jax import InputError
from snn_jax.methods.encoders import ENCODERS
from snn_jax.runs.settings.files import import_file
from snn_jax.simulation.options import NEURONS


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (snn_jax.neurons.Adaptive(jump=0.5), "adaptive(jump=0.5, decay=0.9)"),
        (own.Gained(spread=0.5), "Gained(spread=0.5)"),
    ],
)
def test_a_neuron_comes_back_from_its_text(value, text):
    assert NEURONS.text(value) == text
    assert NEURONS.value(text) == value


def scaled(key, x, t, factor):
    return factor * x


def test_a_function_keeps_its_keywords():
    text = ENCODERS.text(functools.partial(scaled, factor=3))
    assert text == "scaled(factor=3)" and ENCODERS.value(text)(None, 2, 0) == 6


def test_a_neuron_of_an_installed_package_is_found_once_it_is_imported():
    installed = type("FromALibrary", (snn_jax.Neuron,), {"__module__": "a_library"})
    assert isinstance(NEURONS.value("FromALibrary()"), installed)


USERS_FILE = """
from subprocess import Popen, getoutput

def halved(key, x, t):
    return x / 2

class Callable:
    def __init__(self, argument):
        raise AssertionError("A stored text made an object that no run could have stored.")

    def __call__(self):
        pass
"""


@pytest.fixture
def imported(tmp_path):
    (tmp_path / "mine.py").write_text(USERS_FILE)
    import_file(tmp_path / "mine.py")


def test_a_function_is_found_in_a_named_file_or_the_script_and_nowhere_else(imported, monkeypatch):
    assert ENCODERS.value("halved()")(None, 3, 0) == 1.5
    monkeypatch.setitem(globals(), "elsewhere", scaled)
    with pytest.raises(InputError, match="import elsewhere"):
        ENCODERS.value("elsewhere()")
    monkeypatch.setattr(sys.modules["__main__"], "elsewhere", scaled, raising=False)
    assert ENCODERS.value("elsewhere()") is scaled


@pytest.mark.parametrize(
    "text",
    ["Popen(args='ls')", "getoutput()", "Callable(argument=1)", "this()", "halved(x=exit())"],
)
def test_a_stored_text_runs_and_imports_nothing(text, imported):
    with pytest.raises(InputError):
        ENCODERS.value(text)
    assert "this" not in sys.modules
