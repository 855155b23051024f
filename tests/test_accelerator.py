"""`make accelerator` must be able to fail."""

import pytest

from experiments.accelerator import checks
from experiments.accelerator.__main__ import versions
from snn_jax.kernels import platforms

pytestmark = pytest.mark.commands


def test_a_broken_kernel_fails_its_checks(monkeypatch):
    convolve = platforms.convolve
    monkeypatch.setattr(
        platforms, "convolve", lambda x, kernel, how: convolve(x, kernel[::-1], how)
    )
    for check in checks.kernels, checks.integer_weights:
        with pytest.raises(AssertionError, match=r"is wrong|differ from exact"):
            check()


def test_the_accelerators_own_kernels_pass_them(accelerator_kernels):
    assert max(checks.kernels()["errors"].values()) < checks.ROUNDED
    assert checks.integer_weights()["spikes"] > 1000


def test_the_record_names_the_copy_of_a_library_that_comes_first(tmp_path, monkeypatch):
    (tmp_path / "optax-99.dist-info").mkdir()
    (tmp_path / "optax-99.dist-info/METADATA").write_text("Name: optax\nVersion: 99\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert versions()["optax"] == "99"
