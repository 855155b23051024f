"""Run folders that hold their own graph: of users' modules, of older formats, and saved by hand."""

import json
import shutil
from pathlib import Path

import flax.linen as nn
import numpy as np
import pytest

import snn_jax
from snn_jax import InputError
from snn_jax.graph.fingerprint import difference
from snn_jax.models import AvgPool, Conv, Dense, flatten
from snn_jax.runs import folders, identity

FIXTURES = Path(__file__).parent / "fixtures"


class Mine(nn.Module):
    """As it was when the fixtures of an own module were made, unless `edit` says otherwise."""

    edit: object = None
    dropout: float = 0.0

    @nn.compact
    def __call__(self, x, activate):
        x = AvgPool()(activate(Conv(4)(x)))
        y = activate(Conv(4)(x) + x, dropout=self.dropout)
        return Dense(3)(flatten(self.edit(y) if self.edit else y))


@pytest.fixture
def tiny_config(tiny_config):
    """As it was when the fixtures were made."""
    tiny_config.data.augmentation = "crop_flip"
    return tiny_config


def interrupt(folder):
    """Leave `folder` as a run that was killed while it fine-tuned. Returns its results."""
    results = json.loads((folder / "results.json").read_text())
    (folder / "results.json").unlink()
    shutil.rmtree(folder / "cheapest", ignore_errors=True)
    for stage in "snn", "test_hybrid", max((folder / "finetune").glob("[0-9]*")):
        shutil.rmtree(folder / stage)
    return results


def assert_predicts_as_it_did(run):
    expected = np.load(FIXTURES / "own_module.npz")
    np.testing.assert_allclose(run.predict(expected["images"]), expected["logits"], atol=1e-3)


@pytest.mark.commands
def test_format_2_opens_and_resumes_with_none_of_the_users_code(tiny_config, stored_run):
    folder = stored_run("format_2")
    assert_predicts_as_it_did(snn_jax.load(folder))
    assert_predicts_as_it_did(snn_jax.load(folder, Mine()))
    before = interrupt(folder)
    after = snn_jax.train_and_evaluate(tiny_config, folder)
    assert (after["title"], after["hybrid"]["history"]) == (
        before["title"],
        before["hybrid"]["history"],
    )
    assert_predicts_as_it_did(snn_jax.load(folder))


@pytest.mark.parametrize("number", ["1", "3", "4", "5", "6", "6_by_step", "6_video"])
def test_every_format_predicts_as_it_did(number, stored_run):
    name = f"format_{number}"
    run, expected = snn_jax.load(stored_run(name)), np.load(FIXTURES / f"{name}.npz")
    np.testing.assert_allclose(run.predict(expected["images"]), expected["logits"], atol=1e-3)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("format_3", id="imported", marks=pytest.mark.commands),
        pytest.param("format_4", id="integers", marks=pytest.mark.commands),
        pytest.param("format_5", id="real values, recurrent"),
        pytest.param("format_6", id="batch norm, fused"),
    ],
)
@pytest.mark.commands
def test_later_formats_resume_by_themselves(name, tiny_config, stored_run):
    folder, expected = stored_run(name), np.load(FIXTURES / f"{name}.npz")
    config = snn_jax.load(folder).config
    config.data.path = tiny_config.data.path
    before = interrupt(folder)
    assert (
        snn_jax.train_and_evaluate(config, folder)["hybrid"]["history"]
        == before["hybrid"]["history"]
    )
    logits = snn_jax.load(folder).predict(expected["images"])
    np.testing.assert_allclose(logits, expected["logits"], atol=1e-3)
    assert "digests" in folders.read_record(folder)["fingerprint"]


@pytest.mark.parametrize("name", ["format_5", "format_6"])
def test_a_readout_leak_left_to_the_data_is_the_stored_1_in_any_format(name, stored_run):
    """Resuming raises a run's format, and the same command must resume it again."""
    folder = stored_run(name)
    config = folders.read_record(folder)["config"]
    assert config.snn.readout_leak == 1
    config.snn.readout_leak = None
    folders.check_usable(folder, config)
    config.snn.readout_leak = 0.5
    with pytest.raises(InputError, match=r"readout_leak is 1\.0 there and 0\.5 here"):
        folders.check_usable(folder, config)


def test_an_earlier_format_is_refused_on_other_data(tiny_config, stored_run, tmp_path):
    arrays = dict(np.load(tiny_config.data.path))
    tiny_config.data.path = tmp_path / "darker.npz"
    np.savez(tiny_config.data.path, **arrays | {"x_test": arrays["x_test"] // 2})
    with pytest.raises(InputError, match="other data"):
        snn_jax.train_and_evaluate(tiny_config, stored_run("format_1"))


@pytest.mark.commands
def test_a_graded_run_opens_with_its_neurons_in_their_places(stored_run):
    """Only the ANN's graph is stored, so where the neurons go is part of the format."""
    run, expected = snn_jax.load(stored_run("format_5_graded")), FIXTURES / "format_5_graded.npz"
    with np.load(expected) as arrays:
        errors = np.abs(run.predict(arrays["x"]) - arrays["outputs"])
    assert np.mean(errors < 1e-4) > 0.9  # Another CPU's rounding may move a spike.


def test_the_fingerprint_keeps_the_crop_of_older_formats():
    """59.5 columns are left on each side, which they rounded down."""
    image = np.zeros((256, 343, 1), np.uint8)
    image[:, 59] = 224
    assert identity._brightness(image, snn_jax.data.Preprocessing(224, 224, 1, 0.875)) == 1


@pytest.mark.commands
def test_format_1_needs_its_module_until_it_has_resumed_once(tiny_config, stored_run):
    folder = stored_run("format_1_own_module")
    assert_predicts_as_it_did(snn_jax.load(folder, Mine()))
    with pytest.raises(InputError, match="give it as module="):
        snn_jax.load(folder)
    interrupt(folder)
    with pytest.raises(InputError, match="another network: its ANN validated at"):
        snn_jax.train_and_evaluate(tiny_config, folder, Mine(lambda y: -y))
    snn_jax.train_and_evaluate(tiny_config, folder, Mine())
    assert_predicts_as_it_did(snn_jax.load(folder))


@pytest.mark.parametrize(
    "edited",
    [Mine(lambda y: -y), Mine(lambda y: 0.9 * y), Mine(lambda y: y[:, ::-1]), Mine(dropout=0.1)],
    ids=["sign", "factor", "order", "dropout"],
)
def test_an_edited_module_is_another_network(edited, tiny_config, stored_run, tmp_path):
    folder = stored_run("format_2")
    with pytest.raises(InputError, match="holds another network"):
        snn_jax.train_and_evaluate(tiny_config, folder, edited)
    with pytest.raises(InputError, match="holds another network"):
        snn_jax.load(folder, edited)
    tiny_config.ann.checkpoint = folder
    with pytest.raises(InputError, match="holds another network"):
        snn_jax.train_and_evaluate(tiny_config, tmp_path / "new", edited)


def test_another_spelling_is_the_same_network():
    a, b = (snn_jax.Network(m, (6, 6, 1)).graph for m in (Mine(), Mine(lambda y: 2 * y - y)))
    assert a != b and difference(a, b) is None


def test_a_saved_network_opens_as_a_run(tiny_run, tiny_config, tiny_dataset, tmp_path):
    run, images = snn_jax.load(tiny_run), tiny_dataset.test.read(range(5))
    network = snn_jax.Network(run.network.module, (14, 14, 1), 0.0, 1.0)
    snn_jax.save(tmp_path, network, run.snn, run.simulation, tiny_dataset)
    saved = snn_jax.load(tmp_path)
    np.testing.assert_array_equal(saved.predict(images), run.predict(images))
    assert (saved.class_names, saved.simulation) == (run.class_names, run.simulation)
    with pytest.raises(InputError, match="already holds a run"):
        snn_jax.save(tmp_path, network, run.snn, run.simulation)
    with pytest.raises(InputError, match="no stages to resume"):
        snn_jax.train_and_evaluate(saved.config, tmp_path)


@pytest.mark.parametrize("url", ["gs://bucket/run", "s3://bucket/run", Path("gs://bucket/run")])
def test_a_url_is_not_taken_for_a_local_folder(url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="is a URL"):
        snn_jax.train_and_evaluate("quickstart", url)
    assert not list(tmp_path.iterdir())
