"""Folders as Transformers saves them."""

import importlib
import json
import shutil
import sys

import jax
import numpy as np
import pytest
import torch

from snn_jax import import_network
from snn_jax.data.preprocessing import Preprocessing, resize_and_crop
from snn_jax.data.scaling import standardise
from snn_jax.interop.importing import hugging_face

SMALL = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
SMALL |= {"image_size": 8, "patch_size": 4, "initializer_range": 0.5}


@pytest.fixture(scope="module")
def transformers():
    # Other simulators bring these in, in builds that may not import beside PyTorch's CPU build.
    sys.modules.update(torchvision=None, torchaudio=None)
    return importlib.import_module("transformers")


@pytest.fixture(scope="module")
def vit(transformers, tmp_path_factory):
    config = transformers.ViTConfig(intermediate_size=16, num_labels=3, **SMALL)
    model = transformers.ViTForImageClassification(config).eval()
    model.save_pretrained(folder := tmp_path_factory.mktemp("vit"))
    return model, folder


def same_output(folder, reference):
    network, weights = import_network(folder, (8, 8, 3))
    pixels = np.random.default_rng(0).integers(256, size=(3, 8, 8, 3), dtype="u1")
    theirs = reference(torch.from_numpy(pixels).permute(0, 3, 1, 2) / 127.5 - 1).detach().numpy()
    ours = jax.jit(network.apply)(weights, pixels)
    np.testing.assert_allclose(ours, theirs, atol=1e-4, strict=True)


def edited(folder, place, **changes):
    shutil.copytree(folder, place, dirs_exist_ok=True)
    config = json.loads((place / "config.json").read_text())
    (place / "config.json").write_text(json.dumps(config | changes))
    return place


def test_a_classifier_gives_logits_and_its_folders_code_is_not_run(vit, tmp_path):
    model, folder = vit
    edited(folder, tmp_path, auto_map={"AutoModel": "own.Model", "AutoConfig": "own.Config"})
    (tmp_path / "own.py").write_text("raise SystemExit('this ran')")
    same_output(tmp_path, lambda x: model(x).logits)


def test_a_backbone_in_half_precision_gives_its_embedding(transformers, tmp_path):
    model = transformers.Dinov2Model(transformers.Dinov2Config(**SMALL)).eval()
    model.bfloat16().save_pretrained(tmp_path)
    same_output(tmp_path, lambda x: model.float()(x).pooler_output)


def test_a_pooler_that_was_not_saved_is_not_used(vit, tmp_path):
    model, _ = vit
    model.vit.save_pretrained(tmp_path)
    same_output(tmp_path, lambda x: model.vit(x).last_hidden_state)


def test_a_detectors_boxes_are_not_dropped(transformers):
    config = transformers.YolosConfig(**SMALL | {"image_size": [8, 8]}, intermediate_size=8)
    network, _ = import_network(transformers.YolosForObjectDetection(config), (8, 8, 3))
    assert network.graph.output_shapes == ((100, 3), (100, 4))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"architectures": ["OwnModel"]}, "no code is run from a folder"),
        ({"architectures": ["pipeline"]}, "no code is run from a folder"),
        ({"architectures": None}, "names no class in `architectures`"),
        ({"architectures": ["BertModel"]}, "does not take images alone"),
        ({"quantization_config": {"quant_method": "any"}}, "sets quantization_config"),
        ({"num_hidden_layers": 2}, "lacks vit."),
        ({"hidden_size": 16}, "cannot build"),
        ({"intermediate_size": 10**9}, "at most 2 GiB"),
    ],
)
def test_folders_that_cannot_be_used(vit, refusal, tmp_path, changes, words):
    assert words in refusal(edited(vit[1], tmp_path, **changes))


PROCESSORS = {
    "ViT": {"size": {"height": 24, "width": 32}},
    "DeiT": {"size": 32, "crop_size": 24},
    "Bit": {"size": 32, "crop_size": 28, "do_normalize": False},
    "ConvNext": {"size": 28, "crop_pct": 0.875, "resample": 1},
    "MobileViT": {"size": 36, "crop_size": 32},
    "Levit": {"size": 28, "crop_size": 28},
    "PoolFormer": {"size": 18, "crop_size": 18},
    "EfficientNet": {"size": 20, "rescale_offset": True, "rescale_factor": 1 / 127.5},
}


@pytest.mark.parametrize("kind", PROCESSORS)
def test_pictures_become_what_the_folders_own_processor_makes(transformers, tmp_path, kind):
    processor = getattr(transformers, f"{kind}ImageProcessorPil")(**PROCESSORS[kind])
    processor.save_pretrained(tmp_path)
    (tmp_path / "model.onnx").touch()
    asked = hugging_face.read_folder(tmp_path).input
    picture = np.random.default_rng(0).integers(256, size=(50, 100, 3), dtype="u1")
    cut = resize_and_crop(picture, Preprocessing(*asked.size, 3, **asked.view))
    ours = standardise(cut[None], *asked.scaling)[..., :: -1 if asked.bgr else 1]
    theirs = processor(picture, return_tensors="np").pixel_values.transpose(0, 2, 3, 1)
    np.testing.assert_allclose(ours, theirs, atol=1e-5)
