import functools
import json
import logging
import os
import re
import sys

import jax
import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from torch import nn

import snn_jax
from snn_jax.errors import InputError
from snn_jax.graph.network import Network
from snn_jax.interop.pytorch import load_weights
from snn_jax.models import VGG, ResNet, StandardResNet
from snn_jax.models.standard_resnet import STANDARD_RESNETS

IMAGENET_MEAN, IMAGENET_STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
SMALL_VGG = Network(VGG(5, (4, "A", 6, 6, 6, 6, "A"), (7,)), (8, 12, 3))


def torch_vgg(dropout=True):
    """SMALL_VGG as the paper's authors lay it out, or numbered otherwise for lack of dropout."""
    torch.manual_seed(0)
    drop = [nn.Dropout()] if dropout else []
    features = [nn.Conv2d(3, 4, 3, padding=1, bias=False), nn.ReLU(), nn.AvgPool2d(2)]
    for inputs, after in ((4, drop), (6, drop), (6, drop), (6, [nn.AvgPool2d(2)])):
        features += [nn.Conv2d(inputs, 6, 3, padding=1, bias=False), nn.ReLU(), *after]
    classifier = nn.Linear(36, 7, bias=False), nn.ReLU(), *drop, nn.Linear(7, 5, bias=False)
    model = nn.Sequential()
    model.features = nn.Sequential(*features)
    model.flatten = nn.Flatten()
    model.classifier = nn.Sequential(*classifier)
    for weight in model.parameters():
        nn.init.kaiming_normal_(weight)
    return model.eval()


class TorchBlock(nn.Module):
    def __init__(self, inputs, width, stride, bottleneck):
        super().__init__()
        self.plan = [(inputs, width, 3, stride), (width, width, 3, 1)]
        if bottleneck:
            self.plan = [(inputs, width, 1, 1), (width, width, 3, stride), (width, 4 * width, 1, 1)]
        for i, (before, after, size, step) in enumerate(self.plan, 1):
            self.add_module(f"conv{i}", nn.Conv2d(before, after, size, step, size // 2, bias=False))
            self.add_module(f"bn{i}", nn.BatchNorm2d(after))
        self.outputs, self.downsample = after, nn.Identity()
        if stride != 1 or inputs != after:
            shortcut = nn.Conv2d(inputs, after, 1, stride, bias=False)
            self.downsample = nn.Sequential(shortcut, nn.BatchNorm2d(after))

    def forward(self, x):
        y = x
        for i in range(1, len(self.plan) + 1):
            y = self.get_submodule(f"bn{i}")(self.get_submodule(f"conv{i}")(y.relu()))
        return (y + self.downsample(x)).relu()


def torch_resnet(blocks, bottleneck, classes=5):
    torch.manual_seed(0)
    model, width = nn.Sequential(), 64
    model.conv1, model.bn1 = nn.Conv2d(3, 64, 7, 2, 3, bias=False), nn.BatchNorm2d(64)
    model.relu, model.maxpool = nn.ReLU(), nn.MaxPool2d(3, 2, 1)
    for stage, count in enumerate(blocks):
        layer = nn.Sequential()
        for i in range(count):
            layer.append(TorchBlock(width, 64 * 2**stage, 2 if stage and not i else 1, bottleneck))
            width = layer[-1].outputs
        model.add_module(f"layer{stage + 1}", layer)
    model.avgpool, model.flatten = nn.AdaptiveAvgPool2d(1), nn.Flatten()
    model.fc = nn.Linear(width, classes)
    for norm in model.modules():
        if isinstance(norm, nn.BatchNorm2d):
            # Negative scales too: pooling before them would then take the wrong maximum.
            nn.init.uniform_(norm.weight, -1.5, 1.5)
            nn.init.uniform_(norm.running_var, 0.5, 1.5)
            nn.init.normal_(norm.bias, std=0.3)
            nn.init.normal_(norm.running_mean, std=0.3)
    return model.eval()


def assert_same_logits(model, network, path):
    images = np.random.default_rng(0).integers(0, 256, (3, *network.image_shape), np.uint8)
    x = (images / 255 - np.array(network.mean)) / np.array(network.std)
    expected = model(torch.tensor(x).float().permute(0, 3, 1, 2)).detach().numpy()
    logits = compiled(network)(load_weights(path, network), images)
    assert expected.std(0).max() > 1e-3, "the logits should depend on the image"
    np.testing.assert_allclose(logits, expected, atol=1e-4)


@functools.cache
def compiled(network):
    return jax.jit(network.apply)


def refusal(path, network=SMALL_VGG):
    with pytest.raises(InputError) as error:
        load_weights(path, network)
    assert "\n" not in str(error.value)
    return str(error.value)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "weights.pth"


@pytest.mark.parametrize(
    "prefix", ["", "module.", "_orig_mod.", "model._orig_mod.", "features.module."]
)
@pytest.mark.parametrize(("wrapped", "thresholds"), [(False, False), (True, True), (False, True)])
def test_the_authors_layout(path, caplog, prefix, wrapped, thresholds):
    model = torch_vgg()
    content = {
        name.replace("features.", prefix) if "features" in prefix else prefix + name: tensor
        for name, tensor in model.state_dict().items()
    }
    if wrapped:
        content = {"state_dict": content, "accuracy": 0.9, "epoch": 3, "optimizer": {"state": {}}}
    torch.save(content | ({"thresholds": [torch.tensor(2.0), 0.5]} if thresholds else {}), path)
    with caplog.at_level(logging.INFO):
        assert_same_logits(model, SMALL_VGG, path)
    assert ("balanced anew" in caplog.text) == thresholds


def test_other_numbering_in_the_old_file_format(path):
    model = torch_vgg(dropout=False)
    torch.save(model.state_dict(), path, _use_new_zipfile_serialization=False)
    assert_same_logits(model, SMALL_VGG, path)


@pytest.mark.parametrize("save", [torch.save, save_file])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_short_floats(path, save, dtype):
    model = torch_vgg().to(dtype)
    save(model.state_dict(), path)
    assert_same_logits(model.float(), SMALL_VGG, path)


@pytest.mark.parametrize("bottleneck", [False, True])
def test_standard_resnets_match_pytorch(path, bottleneck):
    model = torch_resnet((2, 1), bottleneck)
    save_file(model.state_dict(), path)
    assert_imports(model, path)


@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("torch_resnet18", 11_689_512),
        ("torch_resnet34", 21_797_672),
        ("torch_resnet50", 25_557_032),
    ],
)
def test_standard_resnets_have_the_published_sizes(name, published):
    weights = jax.eval_shape(
        Network(StandardResNet(1000, *STANDARD_RESNETS[name]), (32, 32, 3)).init
    )
    # A convolution's bias stands for the scale and the shift of its batch norm.
    sizes = [w.size * (2 if w.ndim == 1 else 1) for w in jax.tree.leaves(weights)]
    assert sum(sizes) - 1000 == published


@pytest.mark.parametrize(
    ("name", "tensor", "words"),
    [
        ("features.6.weight", None, "holds 6 layers, and the network 7"),
        ("features.15.weight", torch.zeros(6, 6, 3, 3), "holds 8 layers"),
        ("features.0.bias", torch.zeros(4), "holds features.0.bias,"),
        ("classifier.3.weight", torch.zeros(10, 7), "classifier.3.weight has shape (10, 7)"),
        ("features.0.weight", torch.full((4, 3, 3, 3), np.nan), "features.0.weight holds NaN"),
        ("features.0.weight", "text", "features.0.weight is a str"),
        ("module.features.0.weight", torch.zeros(4, 3, 3, 3), "both features.0.weight and"),
    ],
)
def test_a_bad_tensor_is_named(path, name, tensor, words):
    state = torch_vgg().state_dict() | {name: tensor}
    torch.save({key: value for key, value in state.items() if value is not None}, path)
    assert words in refusal(path)


def test_a_resnet_that_its_tensors_do_not_settle_is_refused(path):
    state = torch_resnet((1, 1, 1, 1), False).state_dict()
    for changes, words in [
        ({"conv1.weight": torch.ones(64, 3, 3, 3)}, "does not record whether"),
        ({"bn1.running_var": -torch.ones(64)}, "NaN or infinite"),
        ({"layer1.0.bn2.running_mean": None}, "lacks layer1.0.bn2.running_mean"),
    ]:
        torch.save({key: x for key, x in (state | changes).items() if x is not None}, path)
        with pytest.raises(InputError, match=words):
            snn_jax.import_network(path, (32, 32, 3))


def test_the_preset_for_a_resnet_takes_its_state_dict(tmp_path):
    model, config = torch_resnet((1,), False), snn_jax.load_config("imagenet_torch_resnet18")
    save_file(model.state_dict(), path := tmp_path / "model.safetensors")
    images = np.random.default_rng(0).integers(0, 256, (20, 16, 16, 3), np.uint8)
    np.savez(tmp_path / "data.npz", x=images, y=np.arange(20) % 5)
    config.data.update(path=str(tmp_path / "data.npz"), image_size=16)
    config.ann.checkpoint = str(path)
    config.snn.update(timesteps=2, settling=0)
    snn_jax.train_and_evaluate(config, tmp_path / "run")
    run = snn_jax.load(tmp_path / "run")
    x = torch.tensor(run.network.scale(images)).permute(0, 3, 1, 2)
    np.testing.assert_allclose(
        run.network.apply(run.snn.weights, images), model(x).detach(), atol=1e-4
    )


@pytest.mark.parametrize("save", [torch.save, save_file])
@pytest.mark.parametrize("kept", [0, 5, 1000])
def test_a_cut_file_is_refused(path, save, kept):
    save(torch_vgg().state_dict(), path)
    path.write_bytes(path.read_bytes()[:kept])
    assert f"{path} is damaged" in refusal(path)


def test_no_code_runs_from_a_file(path, tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    for content in ({"state_dict": Payload()}, torch_vgg()):
        torch.save(content, path)
        assert "no code is run" in refusal(path)
    assert not (tmp_path / "ran").exists()


def test_other_files_and_networks_are_refused(path):
    torch.save([torch.zeros(1)], path)
    assert "holds a list" in refusal(path)
    assert "not their network" in refusal(path, Network(ResNet(5, (1,)), (8, 8, 3)))


@pytest.mark.parametrize(
    ("save", "package"), [(torch.save, "torch"), (save_file, "safetensors.numpy")]
)
def test_a_missing_package_is_named(path, monkeypatch, save, package):
    save(torch_vgg().state_dict(), path)
    monkeypatch.setitem(sys.modules, package, None)
    assert refusal(path).endswith(f"pip install {package.partition('.')[0]}")


def assert_imports(model, source, shape=(27, 32, 3)):
    network, weights = snn_jax.import_network(source, shape, IMAGENET_MEAN, IMAGENET_STD)
    images = np.random.default_rng(0).integers(0, 256, (3, *shape), np.uint8)
    x = torch.tensor((images / 255 - IMAGENET_MEAN) / IMAGENET_STD).float().permute(0, 3, 1, 2)
    np.testing.assert_allclose(compiled(network)(weights, images), model(x).detach(), atol=1e-4)


def test_a_cifar_resnet_is_known_by_its_tensors(path, caplog):
    class OptionA(nn.Module):
        def forward(self, x):
            return nn.functional.pad(x[:, :, ::2, ::2], (0, 0, 0, 0, 32, 32))

    model = torch_resnet((1, 1), False)
    model.conv1, model.maxpool = nn.Conv2d(3, 64, 3, 1, 1, bias=False), nn.Identity()
    model.layer2[0].downsample = OptionA()
    state = {f"module.{k}".replace("fc", "linear"): x for k, x in model.state_dict().items()}
    torch.save({"net": state, "acc": 0.9}, path)
    assert_imports(model, path, (8, 8, 3))
    assert "is assumed" in caplog.text
    torch.save(state | {"layer1.0.se.weight": torch.ones(1)}, path)
    with pytest.raises(InputError, match=r"layer1.0.se.weight, unlike a ResNet.*onnx.export"):
        snn_jax.import_network(path, (8, 8, 3))


def test_a_transformers_folder(tmp_path):
    def theirs(name):
        name = re.sub(r"^(conv|bn)1", r"resnet.embedder.embedder.<\1>", name)
        name = re.sub(
            r"^layer(\d)", lambda m: f"resnet.encoder.stages.{int(m[1]) - 1}.layers", name
        )
        name = re.sub(r"(conv|bn)(\d)", lambda m: f"layer.{int(m[2]) - 1}.<{m[1]}>", name)
        name = name.replace("downsample.0", "shortcut.<conv>").replace(
            "downsample.1", "shortcut.<bn>"
        )
        return (
            name.replace("<conv>", "convolution")
            .replace("<bn>", "normalization")
            .replace("fc", "classifier.1")
        )

    model = torch_resnet((1, 1), True)
    save_file({theirs(k): x for k, x in model.state_dict().items()}, tmp_path / "model.safetensors")
    (tmp_path / "config.json").write_text(json.dumps({"model_type": "resnet"}))
    assert_imports(model, tmp_path)
    (tmp_path / "config.json").write_text(json.dumps({"architecture": "resnet50_gn"}))
    with pytest.raises(InputError, match=r"holds a resnet50_gn.*module="):
        snn_jax.import_network(tmp_path)


def test_a_run_says_what_it_assumed_of_a_vgg(path, tiny_run, tiny_config, tmp_path):
    w = jax.tree.map(torch.tensor, snn_jax.load(tiny_run).snn.weights)
    hidden = w["Dense_0"]["kernel"].reshape(49, 4, 16).permute(2, 1, 0).flatten(1)
    state = {"features.0.weight": w["Conv_0"]["kernel"].permute(3, 2, 0, 1)}
    state |= {"classifier.0.weight": hidden, "classifier.3.weight": w["readout"]["kernel"].T}
    torch.save(state, path)
    tiny_config.finetune.epochs = 0
    for field in "checkpoint", "init":
        tiny_config.ann.update({"checkpoint": None, "epochs": 0, field: str(path)})
        results = snn_jax.train_and_evaluate(tiny_config, tmp_path / field)
        assert results["ann"]["accuracy"] > 0.85
        assert "average pools, data.mean=0.0 and data.std=1.0 are assumed" in results["warnings"][0]
    torch.save(state | {"features.0.bias": torch.ones(4)}, path)
    for name in "vgg", "pretrained":
        tiny_config.model.name = name
        with pytest.raises(InputError, match=r"as module=, or save it with torch.onnx.export"):
            snn_jax.train_and_evaluate(tiny_config, tmp_path / "refused")
