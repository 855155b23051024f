"""What `make tpu` does around the TPU's compiler, which is not installed here."""

import sys

import jax
import pytest

import snn_jax
from experiments import tpu
from snn_jax.data import Preprocessing
from snn_jax.graph import capacity
from snn_jax.runs import build
from snn_jax.runtime import devices


@pytest.mark.parametrize("preset", tpu.PRESETS)
def test_each_preset_names_tpus_that_can_share_its_batches(preset):
    config, count = snn_jax.load_config(preset), tpu.promised_tpus(preset)
    assert config.ann.batch_size % count == config.finetune.batch_size % count == 0


@pytest.mark.commands
def test_it_takes_the_accelerators_number_of_images_at_once(monkeypatch):
    config = snn_jax.load_config("cifar10_vgg5")
    config.model.update(name="vgg", features=(2,))
    monkeypatch.setattr(devices, "memory_bytes", lambda: 1)
    assert "tensor<25x1x32x32x2xf32>" in tpu.lower(tpu.finetuning, config, jax.devices()).as_text()


def test_an_accelerators_batches_grow_with_its_memory(monkeypatch):
    config = snn_jax.load_config("imagenet_vgg16")
    network = build.network(config, Preprocessing(224, 224, 3), tuple(map(str, range(1000))), None)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def sizes(gigabytes):
        monkeypatch.setattr(devices, "memory_bytes", lambda: gigabytes * 10**9)
        return [capacity.examples_at_once(network, 250, gradient) for gradient in (False, True)]

    assert (sizes(16), sizes(80)) == ([4, 1], [16, 2])


def test_it_fails_on_a_step_that_does_not_fit(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["tpu", "cifar10_vgg5"])
    monkeypatch.setattr(tpu, "absent_tpus", lambda count: [])
    monkeypatch.setattr(tpu, "lower", lambda make, *_: make)
    monkeypatch.setattr(tpu, "bytes_needed", {tpu.ann: 15.9e9, tpu.finetuning: 16.1e9}.get)
    with pytest.raises(SystemExit, match=r"16 GB: cifar10_vgg5 \(fine-tuning\)\.$"):
        tpu.main()
