"""Train four small networks in PyTorch, as things to convert with `pretrained_graded`.

    python -m experiments.studies.small_networks FOLDER

Each is written to FOLDER as NAME.onnx, beside NAME.npz with the very values that it takes. Three
learn the bundled Fashion-MNIST images. The table is Friedman's first regression problem (1991).
"""

import sys
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from snn_jax.data import load_dataset

Arrays = dict[str, np.ndarray]
BATCH_SIZE = 64
NOISE = 0.2


class InvertedResidual(nn.Module):
    """MobileNetV3's block: hard swish, squeeze-and-excitation, and a linear bottleneck."""

    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        wide = 3 * inputs
        self.expand = nn.Sequential(
            *convolution(inputs, wide, 1),
            nn.Hardswish(),
            *convolution(wide, wide, 3, stride, groups=wide),
            nn.Hardswish(),
        )
        self.gate = nn.Sequential(
            nn.AdaptiveAvgPool2d(1),
            nn.Conv2d(wide, wide // 4, 1),
            nn.ReLU(),
            nn.Conv2d(wide // 4, wide, 1),
            nn.Hardsigmoid(),
        )
        self.project = nn.Sequential(*convolution(wide, outputs, 1))

    def forward(self, x: Tensor) -> Tensor:
        y = self.expand(x)
        y = self.project(y * self.gate(y))
        return x + y if x.shape == y.shape else y


class ConvNeXtBlock(nn.Module):
    """A depthwise convolution, layer norm, and an MLP with GELU on the channels."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.depthwise = nn.Conv2d(width, width, 5, padding=2, groups=width)
        self.mlp = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )

    def forward(self, x: Tensor) -> Tensor:
        return x + self.mlp(self.depthwise(x).permute(0, 2, 3, 1)).permute(0, 3, 1, 2)


class UNet(nn.Module):
    """Group norm and SiLU, a transposed convolution, bilinear upsampling and two shortcuts."""

    def __init__(self) -> None:
        super().__init__()
        self.down = nn.ModuleList([self.block(1, 8), self.block(8, 16), self.block(16, 32)])
        self.grow = nn.ConvTranspose2d(32, 16, 2, stride=2)
        self.up = nn.ModuleList([self.block(32, 16), self.block(24, 8)])
        self.last = nn.Conv2d(8, 1, 1)

    @staticmethod
    def block(inputs: int, outputs: int) -> nn.Module:
        return nn.Sequential(
            nn.Conv2d(inputs, outputs, 3, padding=1), nn.GroupNorm(4, outputs), nn.SiLU()
        )

    def forward(self, x: Tensor) -> Tensor:
        fine = self.down[0](x)
        middle = self.down[1](nn.functional.max_pool2d(fine, 2))
        coarse = self.down[2](nn.functional.max_pool2d(middle, 2))
        x = self.up[0](torch.cat([middle, self.grow(coarse)], 1))
        x = nn.functional.interpolate(x, scale_factor=2, mode="bilinear")
        return self.last(self.up[1](torch.cat([fine, x], 1)))


def convolution(
    inputs: int, outputs: int, size: int, stride: int = 1, groups: int = 1
) -> list[nn.Module]:
    layer = nn.Conv2d(inputs, outputs, size, stride, size // 2, groups=groups, bias=False)
    return [layer, nn.BatchNorm2d(outputs)]


def mobilenet() -> nn.Module:
    return nn.Sequential(
        *convolution(1, 16, 3, stride=2),
        nn.Hardswish(),
        InvertedResidual(16, 24, stride=2),
        InvertedResidual(24, 24, stride=1),
        InvertedResidual(24, 40, stride=2),
        InvertedResidual(40, 40, stride=1),
        *convolution(40, 96, 1),
        nn.Hardswish(),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(96, 10),
    )


def convnext() -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, 24, 4, stride=4),
        ConvNeXtBlock(24),
        ConvNeXtBlock(24),
        nn.GroupNorm(1, 24),
        nn.Conv2d(24, 48, 3, stride=2),
        ConvNeXtBlock(48),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.LayerNorm(48),
        nn.Linear(48, 10),
    )


def mlp() -> nn.Module:
    return nn.Sequential(
        nn.Linear(10, 64), nn.LeakyReLU(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 1)
    )


def images(denoising: bool) -> Arrays:
    """With their classes, or with noise on them and the clean images as the targets."""
    dataset, random = load_dataset(name="fashion_mnist_sample"), np.random.default_rng(0)
    arrays = {}
    for name, split in (
        ("train", dataset.train),
        ("val", dataset.validation),
        ("test", dataset.test),
    ):
        x = split.first(len(split)) / np.float32(255)
        noise = NOISE * random.standard_normal(x.shape, np.float32)
        arrays[f"x_{name}"] = x + noise if denoising else x
        arrays[f"y_{name}"] = x if denoising else split.labels.astype(np.int64)
    return arrays


def table() -> Arrays:
    """Features and targets are standardised, so that no large mean flatters a relative error."""
    random = np.random.default_rng(0)
    x = random.random((4000, 10), np.float32)
    y = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2
    y += 10 * x[:, 3] + 5 * x[:, 4] + random.standard_normal(len(x), np.float32)
    x, y = ((values - values.mean(0)) / values.std(0) for values in (x, y[:, None]))
    parts = {"train": slice(2500), "val": slice(2500, 3000), "test": slice(3000, None)}
    return {f"{k}_{name}": v[rows] for name, rows in parts.items() for k, v in [("x", x), ("y", y)]}


def train(model: nn.Module, arrays: Arrays, epochs: int) -> Tensor:
    """Returns two examples, to export with."""
    x, y = (torch.from_numpy(arrays[key]) for key in ("x_train", "y_train"))
    x, y = (values.permute(0, 3, 1, 2) if values.ndim == 4 else values for values in (x, y))
    loss = nn.MSELoss() if y.is_floating_point() else nn.CrossEntropyLoss()
    batches = [rows for _ in range(epochs) for rows in torch.randperm(len(x)).split(BATCH_SIZE)]
    optimizer = torch.optim.AdamW(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 5e-3, total_steps=len(batches))
    for rows in batches:
        optimizer.zero_grad()
        loss(model(x[rows]), y[rows]).backward()
        optimizer.step()
        schedule.step()
    return x[:2].contiguous()


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    networks = {
        "mobilenet": (mobilenet, images(denoising=False), 4),
        "convnext": (convnext, images(denoising=False), 6),
        "unet": (UNet, images(denoising=True), 2),
        "table": (mlp, table(), 30),
    }
    for name, (build, arrays, epochs) in networks.items():
        torch.manual_seed(0)
        model = build()
        examples = train(model, arrays, epochs)
        torch.onnx.export(model.eval(), (examples,), folder / f"{name}.onnx", verbose=False)
        np.savez(folder / f"{name}.npz", allow_pickle=False, **arrays)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
