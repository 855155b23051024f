"""The rows of the paper's Table 1, and their variants."""

from pathlib import Path

import pytest

import snn_jax
from snn_jax.runs.cli import commands
from snn_jax.runs.settings.config import flatten

ROWS = {  # the data, the network and T
    "cifar10_vgg5": ("cifar10", "vgg5", 75),
    "cifar10_vgg9": ("cifar10", "vgg9", 100),
    "cifar10_vgg16": ("cifar10", "vgg16", 100),
    "cifar10_resnet8": ("cifar10", "resnet8", 200),
    "cifar10_resnet20": ("cifar10", "resnet20", 250),
    "cifar100_vgg11": ("cifar100", "vgg11", 125),
    "imagenet_resnet34": ("imagenet2012", "resnet34", 250),
    "imagenet_vgg16": ("imagenet2012", "vgg16", 250),
}
AUTHORS = {
    "model": {"dropout": 0.2, "dense_dropout": 0.5, "batch_norm": False, "widths": None},
    "ann": {
        "optimizer": "sgd",
        "learning_rate": 0.01,
        "weight_decay": 5e-4,
        "batch_size": 64,
        "epochs": 250,
        "noise_steps": None,
        "label_smoothing": 0,
        "whitening": False,
    },
    "snn": {"encoding": "poisson", "leak": 1, "initial_potential": 0, "settling": 0},
    "conversion": {"method": None, "examples": 512, "scale": 0.7, "per_channel": False},
    "finetune": {
        "optimizer": "amsgrad",
        "learning_rate": 1e-4,
        "weight_decay": 5e-4,
        "batch_size": 32,
        "epochs": 20,
        "schedule": "constant",
        "surrogate": "stdb",
        "gradient": "bptt",
        "gate": False,
        "distillation": 0,
    },
}


@pytest.mark.parametrize("row", ROWS)
def test_the_paper_variant_is_the_authors_recipe(row):
    config = snn_jax.load_config(f"configs/{row}.py:paper")
    assert flatten(config) == flatten(snn_jax.load_config(f"{row}:paper"))
    assert (config.data.name, config.model.name, config.snn.timesteps) == ROWS[row]
    assert flatten(config).items() >= flatten(AUTHORS).items()
    assert config.data.augmentation == ("crop_flip" if "cifar" in row else "imagenet")


@pytest.mark.parametrize("row", [row for row in ROWS if "cifar" in row])
def test_the_short_recipe_scales_with_t(row):
    config, headline = snn_jax.load_config(row), snn_jax.load_config("cifar10_vgg16")
    assert (config.data.name, config.model.name, config.snn.timesteps) == ROWS[row]
    factor = config.snn.timesteps / headline.snn.timesteps
    assert config.snn.settling == factor * headline.snn.settling
    assert config.ann.noise_steps == factor * headline.ann.noise_steps


@pytest.mark.parametrize("name", ["cifar10_vgg5:papre", "imagenet_resnet34:x", "quickstart:paper"])
def test_an_unknown_variant_is_refused(name):
    with pytest.raises(snn_jax.InputError, match="no variant"):
        snn_jax.load_config(name)


def test_a_variant_has_a_workdir_of_its_own(tmp_path, monkeypatch):
    def stop(config, workdir):
        raise FileExistsError(workdir)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(commands, "train_and_evaluate", stop)
    with pytest.raises(FileExistsError) as caught:
        commands.train(["--config=configs/cifar10_vgg16.py:paper"])
    assert Path(*caught.value.args) == Path("runs/cifar10_vgg16_paper")
