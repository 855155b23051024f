import errno
import sys
import weakref
from pathlib import Path

import jax
import numpy as np
import pytest

import snn_jax
from snn_jax.graph import capacity
from snn_jax.models import VGG
from snn_jax.models.vgg import VGGS
from snn_jax.runtime import compiling, devices, memory
from snn_jax.stages.training import gradients

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@pytest.fixture
def tree(monkeypatch):
    monkeypatch.setattr(memory, "SMALL_BYTES", 1000)
    matrix = np.random.default_rng(0).random((1000, 1000), np.float32)
    return {"a": np.int8(3), "b": matrix.T, "c": (np.zeros(0), jax.numpy.ones(5, "bfloat16"))}


def resident_kilobytes(array):
    """Of the mapping that holds `array`."""
    inside = False
    for words in map(str.split, Path("/proc/self/smaps").read_text().splitlines()):
        if not words[0].endswith(":"):
            start, end = (int(address, 16) for address in words[0].split("-"))
            inside = start <= array.ctypes.data < end
        elif inside and words[0] == "Rss:":
            return int(words[1])


def test_what_is_set_aside_takes_memory_only_while_it_is_used(tree):
    aside = memory.set_aside(tree)
    for _ in range(2):
        assert resident_kilobytes(aside["b"]) == 0
        jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), aside, tree)
        assert resident_kilobytes(aside["b"]) > 3900
        memory.make_space(tree)


def test_a_full_temporary_folder_leaves_it_in_memory(tree, monkeypatch):
    def full():
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(memory.tempfile, "TemporaryFile", full)
    aside = memory.set_aside(tree)
    np.testing.assert_array_equal(aside["b"], tree["b"])
    assert not np.shares_memory(aside["b"], tree["b"])


def test_sharing_and_viewing_copy_nothing_on_one_cpu_device(tree):
    matrix = memory.set_aside(tree)["b"]
    shared = devices.share(matrix)
    assert shared.sharding == devices.replicate(matrix).sharding
    assert np.shares_memory(devices.view(shared), matrix)
    assert not np.shares_memory(devices.unreplicate(shared), matrix)


def test_a_forgotten_program_is_freed_and_compiled_again(monkeypatch):
    programs, compile_step = [], compiling.compile_step

    def watched(*arguments):
        program = compile_step(*arguments)
        programs.append(weakref.ref(program))
        return program

    monkeypatch.setattr(compiling, "compile_step", watched)
    double = compiling.compile_on_call(jax.jit(lambda x: 2 * x))
    assert double(np.ones(())) == 2
    compiling.forget_programs()
    assert double(np.ones(())) == double(np.ones(())) == 2
    assert [program() is None for program in programs] == [True, False]


@pytest.mark.commands
def test_a_run_that_spares_memory_ends_the_same(tiny_config, tiny_run, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "SMALL_BYTES", 0)
    snn_jax.train_and_evaluate(tiny_config, tmp_path)
    ours, theirs = (snn_jax.load(folder) for folder in (tmp_path, tiny_run))
    jax.tree.map(np.testing.assert_array_equal, ours.snn, theirs.snn)
    assert ours.results["hybrid"]["history"] == theirs.results["hybrid"]["history"]


def test_a_large_network_halves_its_parts_if_their_gradients_are_summed():
    shape, rule = (32, 32, 3), snn_jax.Rule()
    long, short = snn_jax.Simulation(timesteps=100), snn_jax.Simulation(timesteps=4)
    large = snn_jax.Network(VGG(10, *VGGS["vgg16"]), shape)
    assert [gradients.part_size(large, long, rule, batch) for batch in (2, 8, 32)] == [2, 8, 4]
    small = snn_jax.Network(VGG(10, (64, "A", 64, "A")), shape)
    assert gradients.part_size(small, short, rule, 256) == capacity.examples_at_once(small, 4) > 1


def test_a_part_is_sized_for_the_steps_that_its_gradient_holds():
    network = snn_jax.Network(VGG(10, *VGGS["vgg16"]), (32, 32, 3))
    simulation = snn_jax.Simulation(timesteps=100)
    rules = snn_jax.Rule(), snn_jax.Rule(window=5), snn_jax.Rule(gradient="rate")
    assert [gradients.part_size(network, simulation, rule, 32) for rule in rules] == [4, 32, 8]
