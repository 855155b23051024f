"""Real processes: killed, resumed, on several devices and on several hosts."""

import json
import re
import resource
import shutil
import signal
import socket
import time

import numpy as np
import pytest

from snn_jax.runtime.checkpoints import Checkpoints, _numbered, _read

# Fine-tuning moves the parameters by 4e-3, as a root mean square. Summing in another order moves a
# few of them by whole steps too: on a batch that the network is sure of, the gradient is rounding
# noise, which Adam scales up. So runs are compared as a whole, not weight by weight.
ROUNDING = 3e-4

pytestmark = pytest.mark.commands


def finish(process, status=0):
    output = process.communicate(timeout=300)[0]
    assert process.returncode == status, output
    assert "Traceback" not in output
    return output


def wait_for(process, folder, pattern):
    while not any(folder.glob(pattern)):
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.002)


def assert_same_run(folder, reference, tolerance):
    # The last state as well as the best, which might be the one that fine-tuning began with.
    for stage in "ann", "finetune":
        last, expected = (last_state(run / stage) for run in (folder, reference))
        names = (name for name in expected if "optimizer" not in name)
        gaps = np.concatenate([np.ravel(last[name] - expected[name]) for name in names])
        assert np.sqrt(np.mean(np.square(gaps, dtype=float))) <= tolerance
    ours, theirs = (json.loads((run / "results.json").read_text()) for run in (folder, reference))
    assert ours["test_examples"] == theirs["test_examples"] == 37
    for stage in "ann", "converted", "hybrid":
        assert ours[stage]["accuracy"] == theirs[stage]["accuracy"]
    spikes = (results["converted"]["spikes_per_neuron"] for results in (ours, theirs))
    np.testing.assert_allclose(*spikes, rtol=tolerance)


def last_state(stage):
    return _read(_numbered(stage)[0]).arrays


def test_resumes_bit_for_bit_after_each_signal_and_in_mid_save(start, tiny_run, tmp_path):
    stops = [
        (signal.SIGINT, 130, "ann/5"),
        (signal.SIGKILL, -signal.SIGKILL, "ann/unfinished/*"),
        (signal.SIGKILL, -signal.SIGKILL, "conversion/1"),
        (signal.SIGTERM, 143, "finetune/3"),
    ]
    for number, status, pattern in stops:
        often = "--config.save_seconds=" + ("100" if "conversion" in pattern else "0")
        process = start(tmp_path, often)
        wait_for(process, tmp_path, pattern)
        process.send_signal(number)
        finish(process, status)
        assert not (tmp_path / "results.json").exists()
    assert 0 < Checkpoints(tmp_path / "finetune").latest().notes["step"] < 20
    assert "Training the ANN" not in finish(start(tmp_path))
    assert_same_run(tmp_path, tiny_run, tolerance=0)


@pytest.fixture
def converted(tiny_run, tmp_path):
    """The tiny run, as far as its converted network."""
    later = shutil.ignore_patterns("finetune", "test_*", "snn", "results.json")
    return shutil.copytree(tiny_run, tmp_path / "run", ignore=later)


def test_a_run_from_one_device_goes_on_with_four_to_the_same_parameters(start, tiny_run, converted):
    process = start(converted, "--config.save_seconds=0")
    wait_for(process, converted, "finetune/3")
    process.terminate()
    finish(process, 143)
    shutil.rmtree(converted / "test_converted")
    finish(start(converted, devices=4))
    assert_same_run(converted, tiny_run, tolerance=ROUNDING)


def test_two_hosts_match_one_and_only_the_first_writes(start, tiny_run, converted, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        cluster = f"--coordinator=127.0.0.1:{free.getsockname()[1]}", "--hosts=2"
    first = start(converted, *cluster, "--host=0")
    second = start(tmp_path / "elsewhere", *cluster, "--host=1")
    assert "Report" in finish(first)
    assert "Report" not in finish(second)
    assert not (tmp_path / "elsewhere").exists()
    assert_same_run(converted, tiny_run, tolerance=ROUNDING)


def test_a_batch_that_devices_cannot_share_is_refused(start, tmp_path):
    output = finish(start(tmp_path / "run", devices=3), 2)
    assert output.splitlines() == [
        "Error: ann.batch_size is 16 and finetune.batch_size is 8, which 3 devices cannot share; "
        "choose a multiple of 3, such as ann.batch_size=18 and finetune.batch_size=9."
    ]
    assert not (tmp_path / "run").exists()


@pytest.mark.commands
def test_three_devices_run_with_the_batches_that_the_refusal_names(start, tmp_path):
    advice = re.findall(r"\w+\.batch_size=\d+", finish(start(tmp_path / "run", devices=3), 2))
    options = [f"--config.{field}" for field in (*advice, "ann.epochs=2", "finetune.epochs=0.2")]
    assert "Report" in finish(start(tmp_path / "run", *options, devices=3))


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_failing_writes_stop_the_run_with_its_checkpoints_intact(start, converted):
    process = start(converted)
    wait_for(process, converted, "test_ann/1")
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (8000, 8000))
    output = finish(process, 2)
    assert "Could not save" in output.splitlines()[-1]
    assert Checkpoints(converted / "ann").latest().notes["finished"]


def test_a_second_run_compiles_nothing(start, tmp_path, monkeypatch):
    """Every program that the command compiles goes into its cache, so none may be added."""
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    programs = []
    for name in "first", "second":
        process = start(tmp_path / name, "--config.ann.epochs=1", "--config.finetune.epochs=0.1")
        assert "Training the ANN" in process.communicate()[0] and process.returncode == 0
        programs.append(sorted(path.name for path in (tmp_path / "snn-jax").iterdir()))
    assert len(programs[0]) > 10 and programs[1] == programs[0]
