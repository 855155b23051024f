"""What a folder says about its model's input is followed, or refused by name."""

import json

import numpy as np
import pytest

from snn_jax import InputError
from snn_jax.interop.importing.hugging_face import read_folder

IMAGENET = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
# The fields of google/vit-base-patch16-224, facebook/dinov2-small and timm/resnet18.a1_in1k.
VIT = {"do_normalize": True, "do_resize": True, "size": 224}
VIT |= {"image_mean": [0.5] * 3, "image_std": [0.5] * 3}
DINO = dict.fromkeys(["do_center_crop", "do_convert_rgb", "do_normalize", "do_rescale"], True)
DINO |= {"crop_size": {"height": 224, "width": 224}, "size": {"shortest_edge": 256}, "resample": 3}
DINO |= {"image_mean": IMAGENET[0], "image_std": IMAGENET[1], "rescale_factor": 0.00392156862745098}
DINO |= {"image_processor_type": "BitImageProcessor"}
TIMM = {"input_size": [3, 224, 224], "test_input_size": [3, 288, 288], "crop_pct": 0.95}
TIMM |= {"interpolation": "bicubic", "crop_mode": "center", "mean": IMAGENET[0], "std": IMAGENET[1]}


@pytest.fixture
def card(tmp_path):
    def read(processor=None, **config):
        (tmp_path / "model.onnx").touch()
        (tmp_path / "config.json").write_text(json.dumps(config))
        (tmp_path / "preprocessor_config.json").write_text(json.dumps(processor or {}))
        return read_folder(tmp_path)

    return read


def view(fraction, interpolation, resize):
    return {"crop_fraction": fraction, "interpolation": interpolation, "resize": resize}


def test_the_cards_of_well_known_models(card):
    size, half = (224, 224), (0.5, 0.5, 0.5)
    assert card(VIT).input == (size, view(1, "bilinear", "squash"), (half, half), False, ())
    assert card(DINO).input == (size, view(0.875, "bicubic", "crop"), IMAGENET, False, ())
    timm = card(pretrained_cfg=TIMM)
    assert timm.input == (size, view(0.95, "bicubic", "crop"), IMAGENET, False, ())
    assert card(VIT | {"size": {"height": 32, "width": 48}}).input.size == (32, 48)


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({}, lambda p: (p / 255 - 0.3) / 0.2),
        ({"do_normalize": False}, lambda p: p / 255),
        ({"do_rescale": False}, lambda p: (p - 0.3) / 0.2),
        ({"do_rescale": False, "do_normalize": False}, lambda p: p),
        ({"do_rescale": False, "image_mean": 123.675}, lambda p: (p - 123.675) / 0.2),
        ({"rescale_factor": 1 / 127.5}, lambda p: (p / 127.5 - 0.3) / 0.2),
        ({"rescale_offset": True, "include_top": True}, lambda p: (p / 255 - 1.3) / 0.04),
    ],
)
def test_scaling(card, fields, expected):
    mean, std = card({"image_mean": [0.3], "image_std": [0.2]} | fields).input.scaling
    pixels = np.array([0, 100, 255])
    np.testing.assert_allclose((pixels / 255 - mean) / std, expected(pixels), atol=1e-6)


@pytest.mark.parametrize(
    "fields",
    [
        {"do_pad": True},
        {"size_divisor": 32},
        {"size": {"shortest_edge": 800, "longest_edge": 1333}},
        {"size": "large"},
        {"crop_size": 300},
        {"crop_size": {"height": 200, "width": 100}},
        {"do_resize": False},
        {"resample": 9},
        {"image_std": [0, 1, 1]},
        {"do_normalize": "false"},
    ],
)
def test_a_field_that_cannot_be_followed_is_named(card, fields):
    with pytest.raises(InputError, match=f"{next(iter(fields))}=.*cannot be followed"):
        card(DINO | fields)


@pytest.mark.parametrize("fields", [{"crop_mode": "border"}, {"interpolation": "random"}])
def test_so_is_one_of_timms(card, fields):
    with pytest.raises(InputError, match=next(iter(fields))):
        card(pretrained_cfg=TIMM | fields)


def test_what_a_card_leaves_open_is_stated(card):
    assumed = card({"size": {"shortest_edge": 32}}).input.assumed
    assert "central square" in assumed[0] and "no image_mean or image_std" in assumed[1]


def test_class_names(card, tmp_path):
    assert card(id2label={"1": "b", "0": "a"}).class_names == ("a", "b")
    assert card(label2id={"b": 1, "a": "0"}).class_names == ("a", "b")
    assert card(id2label={"0": "LABEL_0", "1": "LABEL_1"}).class_names == ()
    with pytest.raises(InputError, match=r"id2label in .* does not name the outputs 0, 1"):
        card(id2label={"1": "a", "2": "b"})
    (tmp_path / "labels.txt").write_text("0 café\r\n1 7 up\r\n\r\n", "utf-8-sig")
    assert card().class_names == ("café", "7 up")
    (tmp_path / "labels.txt").write_text("café", "cp1252")
    with pytest.raises(InputError, match="UTF-8"):
        card()


@pytest.mark.parametrize("key", ["do_flip_channel_order", "do_flip_channels"])
@pytest.mark.parametrize("flips", [True, False])
def test_mobilevits_order_of_colours(card, key, flips):
    fields = {"feature_extractor_type": "MobileViTFeatureExtractor", "size": 288, key: flips}
    assert card(fields).input.bgr == flips


def test_several_models_in_a_folder_are_listed(card, tmp_path):
    (tmp_path / "onnx").mkdir()
    formats = "model.safetensors pytorch_model.bin tf_model.h5 onnx/model_fp16.onnx ._model.onnx"
    for name in formats.split():
        (tmp_path / name).touch()
    assert card().file.name == "model.onnx" and "model.onnx is read" in card().input.assumed[0]
    for name in "epoch_1.onnx", "final.keras":
        (tmp_path / name).touch()
    with pytest.raises(InputError, match=r"several models \(model.onnx, epoch_1.onnx, final.keras"):
        card()
