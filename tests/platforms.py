"""Fixtures that send the layers' arithmetic through the kernels of GPUs and TPUs, on the CPU."""

import jax
import pytest
from jax import lax


@pytest.fixture
def accelerator_kernels(monkeypatch):
    """The names of the accelerators' kernels that have run. The test fails if none does."""
    ran = set()

    def as_on_an_accelerator(*operands, default, **other_platforms):
        name = getattr(default, "func", default).__name__
        jax.debug.callback(lambda: ran.add(name))
        return default(*operands)

    monkeypatch.setattr(lax, "platform_dependent", as_on_an_accelerator)
    jax.clear_caches()  # A function that was traced before would keep its kernels.
    yield ran
    jax.effects_barrier()
    jax.clear_caches()
    assert ran, "The test ran none of the accelerators' kernels."


@pytest.fixture(params=["cpu", "accelerator"])
def each_platform(request):
    """Runs a test twice: with the CPU's kernels, and with the accelerators'."""
    if request.param == "accelerator":
        request.getfixturevalue("accelerator_kernels")
