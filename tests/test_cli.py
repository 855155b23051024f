import json
import logging
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

import snn_jax
from snn_jax.data import Preprocessing
from snn_jax.runs import build, cli
from snn_jax.runs.run import store_snn
from snn_jax.runs.settings.config import parse_value
from snn_jax.runs.settings.presets import presets
from snn_jax.stages.measures import early_stopping


@pytest.fixture(autouse=True)
def undo_global_settings():
    handler = signal.getsignal(signal.SIGTERM)
    yield
    signal.signal(signal.SIGTERM, handler)
    logger = logging.getLogger("snn_jax")
    logger.handlers, logger.propagate, logger.level = [], True, logging.NOTSET


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("--config.snn.timestep=5", "did you mean --config.snn.timesteps?"),
        ("--snn.leak=0.9", "did you mean --config.snn.leak?"),
        ("--config.model.name=VGG-16", "Did you mean vgg16?"),
        ("--config.finetune.surrogate=liner", "Did you mean linear?"),
        ("--config.data.name=fashion_mnist_sampel", "fashion_mnist_sample"),
        ("--config.snn.timesteps=0", "snn.timesteps is 0, but must be a whole number from 1"),
        ("--config.snn.timesteps=2.5", "must be a whole number"),
        ("--config.snn.leak=1.01", "from 0 to 1"),
        ("--config.ann.learning_rate=nan", "must be a number above 0"),
        ("--config.finetune.window=99", "above snn.timesteps"),
        ("--config.snn.settling=8 --config.snn.timesteps=8", "choose less than 8"),
        ("--config.finetune.gate=maybe", "True or False"),
        ("--config.model.features=(8,'M')", "must be a tuple like"),
        ("--config.conversion.per_channel", "needs conversion.method=percentile"),
        ("--config.seed=1 stray", "Stray argument 'stray'"),
        ("--config.seed", "expected one argument"),
        ("--config=quikstart", "did you mean quickstart?"),
        ("--hosts=2", "need --coordinator"),
    ],
)
def test_bad_input_gets_one_line_and_no_folder(arguments, expected, capsys, tmp_path):
    with pytest.raises(SystemExit, match="2"):
        cli.main(["--config=quickstart", f"--workdir={tmp_path / 'run'}", *arguments.split()])
    (line,) = capsys.readouterr().err.splitlines()
    assert expected in line
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("field", "text", "value"),
    [
        ("model.features", "(32,'A',64)", (32, "A", 64)),
        ("model.features", "32,A,64", (32, "A", 64)),
        ("model.hidden", "(256)", (256,)),
        ("model.hidden", "()", ()),
        ("finetune.gate", "false", False),
        ("conversion.scale", "None", None),
        ("data.path", "2024", "2024"),
    ],
)
def test_values_mean_what_users_type(field, text, value):
    assert parse_value(field, text) == value


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("x = 1", r"has no get_config\(\)"),
        ("def get_config(:", "SyntaxError"),
        ("def get_config():\n  return {'snn': {'leek': 1}}", "did you mean snn.leak"),
        (
            "import snn_jax\ndef get_config():\n  snn_jax.default_config().snn.leek = 1",
            r'line 3.*Did you mean "leak"',
        ),
    ],
)
def test_a_broken_config_file_is_named_with_its_fault(body, expected, tmp_path):
    (tmp_path / "mine.py").write_text(body)
    with pytest.raises(snn_jax.InputError, match=expected):
        snn_jax.load_config(tmp_path / "mine.py")


@pytest.mark.parametrize("name", ["mine.yaml", "mine.YML", "mine.json", "mine.toml", "mine.cfg"])
def test_a_config_in_another_language_gets_an_example_that_works(name, tmp_path):
    (tmp_path / name).write_text("snn:\n  timesteps: 4\n")
    with pytest.raises(snn_jax.InputError, match="a config is a Python file") as refusal:
        snn_jax.load_config(tmp_path / name)
    example = str(refusal.value).partition("as in ")[2].partition(";")[0]
    (tmp_path / "mine.py").write_text(f"def get_config():\n    return {example}")
    assert snn_jax.load_config(tmp_path / "mine.py").snn.timesteps == 4


def test_the_version_is_printed(capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.main(["--version"])
    assert capsys.readouterr().out == f"snn-jax {snn_jax.__version__}\n"


def test_help_does_not_wait_for_jax():
    program = "import atexit, sys, snn_jax.runs.cli\n"
    program += "atexit.register(lambda: print('jax' in sys.modules))\nsnn_jax.runs.cli.main()"
    for words in ["--help"], ["export", "--help"], ["--version"]:
        assert subprocess.check_output([sys.executable, "-c", program, *words]).endswith(b"False\n")


def test_help_fits_on_a_screen(capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.main(["--help"])
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) <= 30
    assert max(map(len, lines)) <= 80


@pytest.mark.parametrize("name", presets())
def test_each_preset_builds_and_opens_with_its_command(name):
    config = snn_jax.load_config(name)
    side = config.data.image_size or 32
    if config.model.name != "pretrained":
        assert (
            build.network(config, Preprocessing(side, side, 3), tuple("0123456789"), None).classes
            == 10
        )
    assert f"--config=configs/{name}.py" in presets()[name].read_text().split('"""')[1]


def test_classify_prints_class_names_and_confidences(tiny_run, tiny_dataset, tmp_path, capsys):
    images, run = tiny_dataset.test.read(range(3)), snn_jax.load(tiny_run)
    for number, image in enumerate(images):
        Image.fromarray(image[..., 0]).convert("RGB").save(tmp_path / f"é {number}.PNG")
    cli.main(["classify", str(tiny_run), str(tmp_path)])
    odds = np.exp(run.predict(images))
    assert capsys.readouterr().out.splitlines() == [
        f"{tmp_path}/é {number}.PNG\t{run.class_names[row.argmax()]}\t{row.max() / row.sum():.1%}"
        for number, row in enumerate(odds)
    ]


def test_a_workdir_alone_resumes_from_its_stored_config(tiny_run, tmp_path, capsys):
    folder = shutil.copytree(tiny_run, tmp_path / "run")
    (folder / "results.json").unlink()
    cli.main([f"--workdir={folder}"])
    assert snn_jax.load(folder).results == snn_jax.load(tiny_run).results
    with pytest.raises(SystemExit, match="2"):
        cli.main([f"--workdir={tmp_path / 'none'}"])
    assert "holds no run to resume" in capsys.readouterr().err


def test_evaluate_repeats_the_runs_test_at_any_t(tiny_run, capsys):
    stored = snn_jax.load(tiny_run).results["hybrid"]
    cli.main(["evaluate", str(tiny_run), "--json"])
    result = json.loads(capsys.readouterr().out)
    assert all(result[key] == stored[key] for key in ("accuracy", "timesteps", "energy_pj"))
    cli.main(["evaluate", str(tiny_run), "--timesteps=3"])
    assert f"{100 * stored['accuracy_by_step'][2]:.2f} ±" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="2"):
        cli.main(["evaluate", str(tiny_run), "--timesteps=0"])


@pytest.mark.commands
def test_evaluate_costs_each_layer_and_stops_early(tiny_run, capsys, monkeypatch):
    def evaluate(*options):
        cli.main(["evaluate", str(tiny_run), *options])
        return capsys.readouterr().out

    with pytest.raises(SystemExit, match="2"):
        evaluate("--early-stop")
    assert "40 validation examples, too few" in capsys.readouterr().err
    monkeypatch.setattr(early_stopping, "ONE_IN", 40)
    whole, stopped = (json.loads(evaluate("--json", *more)) for more in ([], ["--early-stop"]))
    first, hidden, readout = whole["costs_by_layer"]
    assert readout["synaptic_operations"] == pytest.approx(whole["spikes_per_neuron"][1] * 16 * 3)
    assert hidden["other_operations"] == {"neuron_updates": 16 * 6}
    assert sum(x["energy_pj"] for x in (first, hidden, readout)) == pytest.approx(
        whole["energy_pj"]
    )
    assert 1 <= stopped["mean_steps"] < 6 and stopped["energy_pj"] < whole["energy_pj"]
    assert stopped["accuracy_without_stopping"] == whole["accuracy"]
    text = evaluate(f"--margin={stopped['margin']}")
    assert f"{stopped['mean_steps']:.2f} on average, of 6" in text and "\nDense_0 " in text


@pytest.mark.parametrize("command", ["evaluate {}", "export {0} {0}/net.nir"])
def test_a_stored_network_with_nan_opens_but_is_not_used(tiny_run, tmp_path, capsys, command):
    folder, snn = shutil.copytree(tiny_run, tmp_path / "run"), snn_jax.load(tiny_run).snn
    shutil.rmtree(folder / "snn")
    store_snn(folder, snn._replace(log_scale=np.float32("nan")))
    with pytest.raises(snn_jax.InputError, match="NaN"):
        snn_jax.load(folder).predict(np.zeros((1, 14, 14, 1), np.uint8))
    with pytest.raises(SystemExit, match="2"):
        cli.main(command.format(folder).split())
    assert "NaN or infinite numbers, first in log_scale" in capsys.readouterr().err


def test_evaluate_matches_a_folders_classes_by_name(tiny_run, tiny_dataset, tmp_path, capsys):
    run, test = snn_jax.load(tiny_run), tiny_dataset.test
    images = test.read(np.flatnonzero(test.labels == 2))
    (tmp_path / "test" / "Trouser").mkdir(parents=True)
    for number, image in enumerate(images):
        Image.fromarray(image[..., 0]).save(tmp_path / "test" / "Trouser" / f"{number}.png")
    cli.main(["evaluate", str(tiny_run), "--json", str(tmp_path)])
    result = json.loads(capsys.readouterr().out)
    assert result["accuracy"] == np.mean(run.predict(images).argmax(1) == 2) > 0.7
    assert result["test_examples"] == len(images)
