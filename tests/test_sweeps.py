"""Grids of runs, and their tables."""

import csv
import json
import shutil
import signal
import statistics
import subprocess
import sys
import time
from pathlib import Path

import pytest

import snn_jax
from snn_jax import InputError
from snn_jax.runs import pipeline
from snn_jax.runs.cli import commands
from snn_jax.stages.training import loop

RECORDS = Path(__file__).parents[1] / "docs" / "results"


@pytest.mark.commands
def test_a_sweep_shares_its_ann_and_its_splits_and_goes_on_past_a_failure(
    tiny_config, tmp_path, monkeypatch
):
    trained, first_state, convert = [], loop._first_state, pipeline.calibrate
    monkeypatch.setattr(loop, "_first_state", lambda *x: trained.append(1) or first_state(*x))

    def fail_once(*arguments, **options):
        monkeypatch.setattr(pipeline, "calibrate", convert)
        raise MemoryError("too large")

    monkeypatch.setattr(pipeline, "calibrate", fail_once)
    tiny_config.finetune.epochs, tiny_config.conversion.method = 0, "percentile"
    grid = {"seed": [3, 4], "conversion.scale": [0.5, 0.7]}
    table = snn_jax.sweep(tiny_config, grid, tmp_path)
    assert table.failed == {"seed=3,conversion.scale=0.5": "too large"} and len(table.runs) == 3
    table = snn_jax.sweep(tiny_config, grid, tmp_path, index=0)
    assert not table.failed and len(trained) == 2

    records = [json.loads(path.read_text()) for path in tmp_path.glob("*/run.json")]
    assert len(records) == 4 and all(x["fingerprint"] == records[0]["fingerprint"] for x in records)
    first, _ = csv.DictReader((tmp_path / "table.csv").read_text().splitlines())
    accuracies = [
        100 * table.runs[f"seed={s},conversion.scale=0.5"]["converted"]["accuracy"] for s in (3, 4)
    ]
    assert (first["conversion.scale"], first["runs"]) == ("0.5", "2")
    assert float(first["converted (%)"]) == pytest.approx(statistics.mean(accuracies))
    assert float(first["converted (%) std"]) == pytest.approx(statistics.stdev(accuracies))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--over=snn.timesteps=2,0", "since snn.timesteps=0 cannot run"),
        ("--over=model.features=(4,A),(4,A,A,A,A,A)", "too small for its window"),
        ("--over=snn.timestep=2", "did you mean snn.timesteps?"),
        ("--over=seed", "a list of values"),
        ("--over=seed=1,1", "twice"),
        ("--over=seed=1,2 --index=2", "from 0 to 1"),
        ("--over=seed=" + ",".join(map(str, range(1001))), "at most 1,000"),
    ],
    ids=lambda text: text[:30],
)
def test_every_combination_is_checked_before_the_first_starts(
    arguments, words, tiny_file, tmp_path
):
    with pytest.raises(InputError) as caught:
        commands.sweep([f"--config={tiny_file}", f"--workdir={tmp_path / 's'}", *arguments.split()])
    assert words in str(caught.value) and not (tmp_path / "s").exists()


@pytest.mark.commands
def test_jobs_of_an_array_train_one_ann_and_a_killed_one_resumes(tiny_file, tmp_path):
    def job(index):
        command = [sys.executable, "-m", "experiments.main", "sweep", f"--config={tiny_file}"]
        command += [
            "--config.finetune.epochs=0",
            "--over=snn.timesteps=2,3",
            f"--workdir={tmp_path}",
        ]
        return subprocess.Popen(
            [*command, *index], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )

    first = job(["--index=0"])
    while not list(tmp_path.glob("*/run.json")):
        assert first.poll() is None
        time.sleep(0.1)
    second = job(["--index=1"])
    while not list(tmp_path.glob("*=2/test_ann")):
        assert first.poll() is None
        time.sleep(0.1)
    first.send_signal(signal.SIGKILL)
    assert "Reusing the ANN" in second.communicate()[0] and first.wait()
    printed = job([]).communicate()[0]
    assert "Training the ANN" not in printed and "Run 2 of 2" not in printed
    assert (tmp_path / "table.tex").read_text().count(r"\\") == 3


def test_older_results_compare_and_names_stay_text(tiny_run, tmp_path):
    name = "=HYPERLINK(1)_50% & $x$ \\input{a} 猫"
    shutil.copy(RECORDS / "cifar10_low_latency.json", tmp_path / f"{name}.json")
    table = snn_jax.compare(tmp_path / f"{name}.json", tiny_run)
    old, new = csv.DictReader(table.csv().splitlines())
    assert old["run"] == f"'{name}" and name in table.text()
    assert old["energy / ANN's"] == "" != new["energy / ANN's"]
    assert "snn.timesteps" in table.fields and "prices.add" not in table.fields
    assert r"=HYPERLINK(1)\_50\% \& \$x\$ \textbackslash{}input\{a\} U+732B &" in table.latex()
    (axes,) = table.figure().axes
    assert len(axes.containers) == 1  # The older run has no energy.


def test_compare_names_what_is_no_run(tmp_path):
    with pytest.raises(InputError, match="holds no finished run"):
        snn_jax.compare(tmp_path)
    (tmp_path / "other.json").write_text("[1]")
    with pytest.raises(InputError, match=r"is not the results\.json"):
        snn_jax.compare(tmp_path / "other.json")
