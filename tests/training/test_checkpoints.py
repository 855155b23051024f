import errno
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from snn_jax import InputError
from snn_jax.runtime.checkpoints import Checkpoints


@pytest.fixture
def folder(tmp_path):
    checkpoints = Checkpoints(tmp_path)
    for step in range(1, 5):
        checkpoints.save({"x": {"a": np.full(300, step), "b": (np.float32(0.5),)}}, {"step": step})
    return tmp_path


def test_keeps_the_last_two_and_restores_the_newest(folder):
    assert sorted(path.name for path in folder.iterdir()) == ["3", "4"]
    saved = Checkpoints(folder).latest()
    tree = saved.get("x", {"a": 0, "b": (0,)})
    assert (saved.notes, tree["a"].tolist(), tree["b"]) == ({"step": 4}, [4] * 300, (0.5,))


@pytest.mark.parametrize("damage", ["truncate", "delete", "notes"])
def test_damage_falls_back_with_a_warning_and_the_good_one_stays(folder, damage, caplog):
    for path in [path for path in (folder / "4" / "arrays").rglob("*") if path.is_file()]:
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
    assert sorted(path.name for path in folder.iterdir()) == ["3", "5"]


def test_a_full_disk_leaves_the_last_checkpoint(folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left"):
        patch.setattr(Path, "write_text", full)
        Checkpoints(folder).save({"x": 1}, {})
    assert sorted(path.name for path in folder.iterdir()) == ["3", "4"]
    assert Checkpoints(folder).latest().notes == {"step": 4}


FAILING_WRITES = """
import gc, pathlib, resource, sys, time
import numpy as np
from snn_jax import InputError
from snn_jax.runtime.checkpoints import Checkpoints

arrays = list(np.random.default_rng(0).random((100, 5000)))
resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))
for _ in range(10):
    try:
        Checkpoints(pathlib.Path(sys.argv[1])).save({"x": arrays}, {})
    except InputError as error:
        print(error)
time.sleep(0.5)
gc.collect()
"""


def test_writes_that_outlive_a_failed_save_print_nothing(tmp_path):
    command = [sys.executable, "-c", FAILING_WRITES, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.count("Could not save") == 10
    assert "Traceback" not in done.stderr
    assert "never retrieved" not in done.stderr
