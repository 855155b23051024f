import errno
import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from snn_jax import InputError
from snn_jax.runtime import orbax_io
from snn_jax.runtime.checkpoints import Checkpoints

EIO = OSError(errno.EIO, "Input/output error")


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr("snn_jax.runtime.checkpoints.RETRY_SECONDS", (0, 0))


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def files(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


def fail(patch, owner, name, error, times=np.inf):
    original, calls = getattr(owner, name), []

    def failing(*arguments, **options):
        calls.append(None)
        if len(calls) <= times:
            raise error
        return original(*arguments, **options)

    patch.setattr(owner, name, failing)


def wrapped(error):
    outer = Exception("Encountered error while reading array index")
    outer.__cause__ = error
    return outer


@pytest.fixture
def folder(tmp_path):
    checkpoints = Checkpoints(tmp_path)
    for step in range(1, 5):
        checkpoints.save({"x": {"a": np.full(300, step), "b": (np.float32(0.5),)}}, {"step": step})
    return tmp_path


def test_keeps_the_last_two_and_restores_the_newest(folder):
    assert names(folder) == ["3", "4"]
    saved = Checkpoints(folder).latest()
    tree = saved.get("x", {"a": 0, "b": (0,)})
    assert (saved.notes, tree["a"].tolist(), tree["b"]) == ({"step": 4}, [4] * 300, (0.5,))


def test_arrays_written_in_groups_and_chunks_come_back_whole(tmp_path, monkeypatch):
    monkeypatch.setattr("snn_jax.runtime.orbax_io.GROUP_BYTES", 1000)
    monkeypatch.setattr("snn_jax.runtime.orbax_io.CHUNK_BYTES", 512)
    shapes = [(), (7,), (31, 17), (3,), (5, 4, 8)]
    arrays = [np.random.default_rng(0).random(shape).T for shape in shapes]
    Checkpoints(tmp_path).save({"x": arrays}, {})
    np.testing.assert_equal(Checkpoints(tmp_path).latest().get("x", arrays), arrays)


@pytest.mark.parametrize("damage", ["truncate", "delete", "notes"])
def test_damage_falls_back_with_a_warning_and_the_good_one_stays(folder, damage, caplog):
    for path in files(folder / "4" / "arrays"):
        if damage == "truncate":
            path.write_bytes(path.read_bytes()[:20])
        elif damage == "delete":
            path.unlink()
    notes = folder / "4" / "notes.json"
    if damage == "notes":
        notes.write_text(notes.read_text().replace('"step": 4', '"step": 5'))
    checkpoints = Checkpoints(folder)
    assert checkpoints.latest().notes == {"step": 3}
    assert "damaged" in caplog.text
    checkpoints.save({"x": 1}, {})
    assert names(folder) == ["3", "5", "damaged-4"]


def test_a_cut_in_any_one_file_is_damage_or_harmless(folder):
    for path in files(folder / "4"):
        content = path.read_bytes()
        path.write_bytes(content[: len(content) // 2])
        saved = Checkpoints(folder).latest()
        assert saved.arrays["x.a"][0] == saved.notes["step"]
        path.write_bytes(content)


def test_a_stage_whose_checkpoints_are_all_damaged_stops(folder):
    for name in "34":
        (folder / name / "notes.json").write_text("")
    with pytest.raises(InputError, match=r"Every checkpoint.*delete it"):
        Checkpoints(folder).latest()
    assert names(folder) == ["3", "4"]


def test_a_damaged_first_checkpoint_falls_back_to_the_start(tmp_path, caplog):
    Checkpoints(tmp_path).save({"x": 1}, {})
    (tmp_path / "1" / "notes.json").unlink()
    checkpoints = Checkpoints(tmp_path)
    assert checkpoints.latest() is None
    assert "damaged" in caplog.text
    checkpoints.save({"x": 1}, {})
    assert names(tmp_path) == ["2", "damaged-1"]


FAULTS = [
    (os, "listdir", EIO),
    (Path, "read_text", EIO),
    (orbax_io, "read", wrapped(OSError(errno.ENOTCONN, "Transport endpoint is not connected"))),
    (orbax_io, "read", ValueError("UNKNOWN: Error reading\nlocal file [os_error_code='5']")),
    (orbax_io, "read", MemoryError()),
]


@pytest.mark.parametrize(
    "fault", [*FAULTS, (Path, "read_text", FileNotFoundError()), (orbax_io, "read", KeyError())]
)
def test_a_passing_error_is_retried(folder, fault, monkeypatch, caplog):
    fail(monkeypatch, *fault, times=1)
    assert Checkpoints(folder).latest().notes == {"step": 4}
    assert "damaged" not in caplog.text


@pytest.mark.parametrize("fault", FAULTS)
def test_a_lasting_error_stops_in_one_line_and_nothing_buries_the_checkpoints(
    folder, fault, monkeypatch
):
    checkpoints = Checkpoints(folder)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="Could not read") as stop:
        fail(patch, *fault)
        checkpoints.latest()
    assert "\n" not in str(stop.value)
    with pytest.raises(InputError, match="Could not read"):
        checkpoints.save({"x": 1}, {})
    assert names(folder) == ["3", "4"]


def test_no_file_that_the_system_cannot_open_is_taken_for_damage(folder):
    stops = 0
    for path in files(folder / "4"):
        aside = path.rename(folder / "aside")
        path.symlink_to(path)  # an error from the system itself, even for root
        try:
            assert Checkpoints(folder).latest().notes == {"step": 4}
        except InputError as error:
            stops += "Could not read" in str(error)
        aside.replace(path)
    assert stops >= 4


def test_a_folder_that_was_listed_as_empty_is_not_started_again(folder, monkeypatch):
    checkpoints = Checkpoints(folder)
    fail(monkeypatch, os, "listdir", FileNotFoundError(), times=1)
    assert checkpoints.latest() is None
    with pytest.raises(InputError, match="Could not read"):
        checkpoints.save({"x": 1}, {})
    assert names(folder) == ["3", "4"]


def test_saving_without_reading_deletes_only_its_own(folder):
    checkpoints = Checkpoints(folder)
    for _ in range(3):
        checkpoints.save({"x": 1}, {})
    assert names(folder) == ["3", "4", "6", "7"]


def test_a_background_save_returns_at_once_and_reports_its_failure_later(folder, monkeypatch):
    gate = threading.Event()

    def write(*_):
        gate.wait(60)
        raise EIO

    monkeypatch.setattr(orbax_io, "write", write)
    checkpoints = Checkpoints(folder, save_seconds=1e-9)
    checkpoints.save_in_background({"x": 1}, {})
    assert not checkpoints.due()
    gate.set()
    with pytest.raises(InputError, match=r"Could not save.*Input/output error"):
        while not checkpoints.due():
            pass
    assert names(folder) == ["3", "4"]


def test_a_full_disk_leaves_the_last_checkpoint(folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left"):
        patch.setattr(Path, "write_text", full)
        Checkpoints(folder).save({"x": 1}, {})
    assert names(folder) == ["3", "4"]
    assert Checkpoints(folder).latest().notes == {"step": 4}


ROUND_TRIP = """
import logging, pathlib, sys
from snn_jax.runtime.checkpoints import Checkpoints

def settings():
    loggers = map(logging.getLogger, ("absl", "asyncio", None))
    return sys.unraisablehook, [(it.level, it.filters[:], it.handlers[:]) for it in loggers]

before, checkpoints = settings(), Checkpoints(pathlib.Path(sys.argv[1]))
checkpoints.save({"x": 1}, {})
assert checkpoints.latest()
assert settings() == before
"""


@pytest.mark.commands
def test_saving_and_reading_leave_the_process_as_it_was_and_print_nothing(tmp_path):
    done = subprocess.run([sys.executable, "-c", ROUND_TRIP, tmp_path], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


FAILING_WRITES = """
import gc, pathlib, resource, sys, time
import numpy as np
from snn_jax import InputError
from snn_jax.runs.cli.options import terminal
from snn_jax.runtime.checkpoints import Checkpoints

arrays = list(np.random.default_rng(0).random((100, 5000)))
resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))
with terminal():
    for _ in range(10):
        try:
            Checkpoints(pathlib.Path(sys.argv[1])).save({"x": arrays}, {})
        except InputError as error:
            print(error)
time.sleep(0.5)
gc.collect()
"""


@pytest.mark.commands
def test_in_a_command_writes_that_outlive_a_failed_save_print_nothing(tmp_path):
    command = [sys.executable, "-c", FAILING_WRITES, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.count("Could not save") == 10
    assert not done.stderr
