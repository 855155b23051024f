import re
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn


def trained(model):
    """With batch norm's statistics moved, and left in training mode."""
    torch.manual_seed(0)
    for layer in model.modules():
        if isinstance(layer, nn.modules.batchnorm._BatchNorm):
            for tensor in layer.weight, layer.bias, layer.running_mean, layer.running_var:
                tensor.data += 0.3 * torch.rand_like(tensor)
        elif isinstance(layer, nn.modules.conv._ConvNd):
            nn.init.kaiming_normal_(layer.weight)
    return model


def logits_of(model, signal=False):
    def run(pixels):
        x = torch.from_numpy(pixels).permute(0, 3, 1, 2)
        return model.eval()(x[:, :, 0] if signal else x).detach().numpy()

    return run


@pytest.mark.parametrize("seed", range(3))
def test_random_networks(same_logits, seed):
    random, signal = np.random.default_rng(seed), seed % 3 == 2

    def layer(name, *arguments, **options):
        return getattr(nn, name + ("1d" if signal else "2d"))(*arguments, **options)

    def pick(*values):
        return values[random.integers(len(values))]

    layers = []
    for inputs in 3, 6:
        placing = pick({"stride": 2, "padding": 1}, {"padding": "same", "dilation": pick(1, 2)})
        pool = layer(
            pick("MaxPool", "AvgPool"), pick(2, 3), pick(1, 2), 1, ceil_mode=pick(False, True)
        )
        after = [layer("BatchNorm", 6), pick(nn.ReLU(), nn.ReLU6()), pool]
        layers.append(layer("Conv", inputs, 6, pick(1, 2, 3), groups=pick(1, 3), **placing))
        layers += [after[i] for i in random.permutation(3)]
    size = 1 + seed % 3
    layers += [layer("AdaptiveAvgPool", size), nn.Flatten(), nn.Dropout()]
    model = trained(nn.Sequential(*layers, nn.Linear(6 * size ** (2 - signal), 4)))
    same_logits(model, logits_of(model, signal), (1, 61, 3) if signal else (23, 26, 3))


def unit(inputs, outputs, size=1, stride=1, groups=1):
    conv = nn.Conv2d(inputs, outputs, size, stride, size // 2, groups=groups, bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs), nn.ReLU6())


class InvertedResidual(nn.Module):
    def __init__(self, inputs, outputs, stride, expansion):
        super().__init__()
        wide, self.shortcut = inputs * expansion, stride == 1 and inputs == outputs
        expand = [unit(inputs, wide)] * (expansion > 1)
        self.layers = nn.Sequential(
            *expand, unit(wide, wide, 3, stride, wide), unit(wide, outputs)[:2]
        )

    def forward(self, x):
        return x + self.layers(x) if self.shortcut else self.layers(x)


def test_mobilenet_v2(same_logits):
    """Table 2 of Sandler et al., CVPR 2018, whole."""
    table = [(1, 16, 1, 1), (6, 24, 2, 2), (6, 32, 3, 2), (6, 64, 4, 2), (6, 96, 3, 1)]
    layers, width = [unit(3, 32, 3, 2)], 32
    for expansion, outputs, count, stride in [*table, (6, 160, 3, 2), (6, 320, 1, 1)]:
        for i in range(count):
            layers.append(InvertedResidual(width, outputs, 1 if i else stride, expansion))
            width = outputs
    head = unit(320, 1280), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(1280, 1000)
    model = trained(nn.Sequential(*layers, *head))
    kinds = same_logits(model, logits_of(model), (64, 64, 3))
    assert (kinds.count("Conv"), kinds.count("neurons"), kinds.count("add")) == (52, 35, 10)


def preactivated(inputs, outputs, size):
    conv = nn.Conv2d(inputs, outputs, size, padding=size // 2, bias=False)
    return nn.Sequential(nn.BatchNorm2d(inputs), nn.ReLU(), conv)


class DenseLayer(nn.Sequential):
    def forward(self, x):
        return torch.cat([x, super().forward(x)], 1)


def test_densenet(same_logits):
    layers = [unit(3, 8, 7, 2), nn.MaxPool2d(3, 2, 1)]
    for _ in range(2):
        layers += [DenseLayer(preactivated(n, 16, 1), preactivated(16, 4, 3)) for n in (8, 12, 16)]
        layers += [preactivated(20, 8, 1), nn.AvgPool2d(2)]
    head = nn.BatchNorm2d(8), nn.ReLU(), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(8, 5)
    model = trained(nn.Sequential(*layers, *head))
    kinds = same_logits(nn.DataParallel(model), logits_of(model), (32, 32, 3))
    assert kinds.count("concatenate") == 6 and "transpose" not in kinds


def test_the_module_is_left_as_it_was_and_offenders_are_named(refusal):
    model = nn.Sequential()
    model.stem, model.swish, model.norm = nn.Conv2d(3, 4, 3), nn.SiLU(), nn.GroupNorm(2, 4)
    model.head = nn.Sequential(nn.GELU(), nn.Flatten(), nn.Linear(144, 3))
    message = refusal(model)
    assert all(name in message for name in ("swish/", "norm/", "head.0/", "pretrained_graded"))
    assert model.training
    assert "does not run on images of 9×9×3" in refusal(model, (9, 9, 3))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_advice_for_a_torchscript_file_works(same_logits, refusal, tmp_path):
    model = nn.Sequential(nn.Flatten(), nn.Linear(192, 9), nn.ReLU(), nn.Linear(9, 3))
    torch.jit.script(model).save(path := tmp_path / "model.pt")
    assert "TorchScript" in refusal(path) and "module=" in refusal(path)
    same_logits(torch.jit.load(path), logits_of(model), (8, 8, 3))


def test_a_model_in_channels_last(same_logits):
    pooled = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(8, 5)
    model = trained(nn.Sequential(unit(3, 8, 3), *pooled)).to(memory_format=torch.channels_last)
    assert "AvgPool" in same_logits(model, logits_of(model), (12, 12, 3))
    assert model[0][0].weight.is_contiguous(memory_format=torch.channels_last)


class PoolsPermuted(nn.Sequential):
    def forward(self, x):
        maps = self[0](x).permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)
        return self[1](nn.functional.adaptive_avg_pool2d(maps, 1).flatten(1))


def test_a_pool_of_a_permuted_map(same_logits):
    model = trained(PoolsPermuted(unit(3, 8, 3), nn.Linear(8, 5)))
    assert "function" not in same_logits(model, logits_of(model), (12, 12, 3))


def test_the_manuals_sample_runs(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/importing.md").read_text()
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(re.search(r'```python title="PyTorch"\n(.*?)```', page, re.DOTALL)[1], names)
    assert names["snn"].thresholds[0].shape[-1] == 8


@pytest.mark.parametrize(
    "pool",
    [
        nn.LPPool2d(1, 2),
        nn.AvgPool2d(2, divisor_override=1),
        nn.AvgPool2d(3, 2, 1, False, False, 2),
    ],
)
def test_a_sum_pool_is_linear_on_spikes_and_on_the_input(same_logits, pool):
    model = trained(nn.Sequential(pool, unit(3, 4, 3), pool, nn.Flatten(), nn.Linear(16, 3)))
    kinds = same_logits(model, logits_of(model), (8, 8, 3))
    assert "function" not in kinds and kinds.count("neurons") == 1


def test_two_outputs_keep_their_order(same_logits):
    class TwoHeads(nn.Module):
        def forward(self, x):
            return {"scores": x.relu(), "boxes": -x[:, 0]}

    same_logits(
        TwoHeads(), lambda x: [np.maximum(x, 0).transpose(0, 3, 1, 2), -x[..., 0]], (8, 8, 3)
    )
