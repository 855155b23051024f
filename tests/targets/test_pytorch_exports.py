"""Random networks, exported at old and new opsets, are each equal to their source."""

import jax
import numpy as np
import pytest
import torch
from torch import nn

from snn_jax import import_network
from snn_jax.interop.importing import functions

pytestmark = pytest.mark.filterwarnings("ignore")

WIDTH, IMAGE = 4, (9, 10, 3)
# The older exporter writes opsets 7 to 20, and the newer one those from 18 on.
EXPORTS = [(opset, False) for opset in (7, 9, 10, 11, 12, 13, 14, 16, 17, 20)]
EXPORTS += [(18, True), (23, True)]


class Step(nn.Module):
    def __init__(self, function, *layers):
        super().__init__()
        self.function, self.layers = function, nn.ModuleList(layers)

    def forward(self, x):
        return self.function(x, *self.layers)


def conv(size=1, **options):
    return nn.Conv2d(WIDTH, WIDTH, size, **options)


def attend(x, attention, norm):
    tokens = norm(x.flatten(2).transpose(1, 2))
    return x + attention(tokens, tokens, tokens)[0].transpose(1, 2).reshape(x.shape)


def standardised_kernel(x, layer):
    kernel = layer.weight - layer.weight.mean((1, 2, 3), keepdim=True)
    return nn.functional.conv2d(x, kernel.clamp(-0.3, 0.3))


def steps(pick):
    """Each keeps the number of channels."""
    activations = nn.ReLU6, nn.SiLU, nn.GELU, nn.Hardswish, nn.Mish, nn.ELU, nn.PReLU, nn.Softplus
    return [
        lambda: pick(*activations, nn.LeakyReLU, nn.Tanh, nn.Hardsigmoid)(),
        lambda: conv(pick(2, 3), stride=pick(1, 2), padding=1, groups=pick(1, 2, 4)),
        lambda: conv(2, padding=1, dilation=2, padding_mode=pick("reflect", "replicate")),
        lambda: nn.ConvTranspose2d(WIDTH, WIDTH, 3, 2, 1, pick(0, 1), pick(1, 2)),
        lambda: pick(nn.MaxPool2d, nn.AvgPool2d)(pick(2, 3), 2, 1, ceil_mode=pick(False, True)),
        lambda: nn.Upsample(scale_factor=pick(2, 1.5), mode=pick("nearest", "bilinear", "bicubic")),
        lambda: pick(nn.GroupNorm(2, WIDTH), nn.InstanceNorm2d(WIDTH), nn.BatchNorm2d(WIDTH)),
        lambda: nn.Sequential(nn.Conv2d(WIDTH, 4 * WIDTH, 1), nn.PixelShuffle(2)),
        lambda: nn.Softmax(pick(1, 2, 3)),
        lambda: Step(lambda x, gate: x * gate(x.mean((2, 3), keepdim=True)).sigmoid(), conv()),
        lambda: Step(lambda x, layer: x + layer(x), conv(3, padding=1)),
        lambda: Step(lambda x: torch.cat(x.chunk(2, 1)[::-1], 1)),
        lambda: Step(standardised_kernel, conv(1)),
        lambda: Step(
            attend, nn.MultiheadAttention(WIDTH, 2, batch_first=True), nn.LayerNorm(WIDTH)
        ),
    ]


def random_network(seed):
    random = np.random.default_rng(seed)
    torch.manual_seed(seed)

    def pick(*values):
        return values[random.integers(len(values))]

    middle = [pick(*steps(pick))() for _ in range(3)]
    flatten = pick(nn.Flatten(), Step(lambda x: x.reshape(x.size(0), -1)))
    body = nn.Sequential(nn.Conv2d(3, WIDTH, 3), nn.ReLU(), *middle, flatten).eval()
    features = body(torch.zeros(1, IMAGE[2], *IMAGE[:2])).shape[1]
    return nn.Sequential(body, nn.Linear(features, 3)).eval()


@pytest.mark.parametrize("seed", range(len(EXPORTS)))
def test_an_export_is_equal_to_its_source(seed, tmp_path, monkeypatch):
    model, (opset, dynamo), path = random_network(seed), EXPORTS[seed], tmp_path / "model.onnx"
    pixels = np.random.default_rng(seed).integers(256, size=(3, *IMAGE), dtype="u1")
    x = torch.from_numpy(pixels).permute(0, 3, 1, 2).contiguous() / 127.5 - 1
    how = {"dynamo": dynamo, "input_names": ["x"], "verbose": False}
    how |= {"dynamic_axes": {"x": {0: "batch"}}} if seed % 2 and not dynamo else {}
    if any(isinstance(layer, nn.Upsample) for layer in model.modules()):
        opset = max(opset, 11)  # Before that, PyTorch writes another function, and warns of it.
    for version in range(opset, 24):  # An old opset lacks some layers.
        try:
            torch.onnx.export(model, (x[:1],), path, opset_version=version, **how)
            break
        except (RuntimeError, AssertionError):
            continue
    monkeypatch.setattr(functions, "_check", lambda *_: None)  # It would hide a misreading.
    network, weights = import_network(path)
    expected = model(x).detach().numpy()
    np.testing.assert_allclose(jax.jit(network.apply)(weights, pixels), expected, atol=1e-4)
