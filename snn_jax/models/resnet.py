"""Residual networks with the paper's stem of three convolutions (its Figure 2)."""

import flax.linen as nn
from jax import Array

from snn_jax.models.layers import READOUT, Activation, AvgPool, Conv, Dense, flatten

STEM_LAYERS = 3
WIDTHS = (64, 128, 256, 512)
# Blocks in each stage. Three stem layers, two a block and the readout give 8, 20 and 36.
RESNETS = {"resnet8": (1, 1), "resnet20": (2, 2, 2, 2), "resnet34": (3, 4, 6, 3)}


class Block(nn.Module):
    """Two convolutions. The shortcut adds into the current of the second one's neurons."""

    width: int
    stride: int
    dropout: float
    branch_init: nn.initializers.Initializer

    @nn.compact
    def __call__(self, x: Array, activate: Activation) -> Array:
        y = activate(Conv(self.width, stride=self.stride)(x), dropout=self.dropout)
        if self.stride != 1 or x.shape[-1] != self.width:
            init = nn.initializers.variance_scaling(1.0, "fan_in", "normal")
            x = Conv(self.width, 1, self.stride, init, name="shortcut")(x)
        return activate(Conv(self.width, kernel_init=self.branch_init)(y) + x)


class ResNet(nn.Module):
    """A stem, then `blocks[i]` blocks of `widths[i]` channels, with stride 2 from the second stage.

    `large_images` is for ImageNet: the stem's first convolution has stride 2, so that the stages
    see the usual 56×56 maps, and the last map is averaged instead of flattened.
    """

    classes: int
    blocks: tuple[int, ...]
    widths: tuple[int, ...] = WIDTHS
    dropout: float = 0.0
    large_images: bool = False

    @nn.compact
    def __call__(self, x: Array, activate: Activation) -> Array:
        stem = self.widths[0]
        x = activate(Conv(stem, stride=2 if self.large_images else 1)(x), dropout=self.dropout)
        x = activate(Conv(stem)(x), dropout=self.dropout)
        x = AvgPool()(activate(Conv(stem)(x)))
        # Each block adds its branch's variance to the trunk's, and no batch norm takes it back.
        init = nn.initializers.variance_scaling(1.0 / sum(self.blocks), "fan_in", "normal")
        for stage, (blocks, width) in enumerate(zip(self.blocks, self.widths, strict=False)):
            for block in range(blocks):
                stride = 2 if stage > 0 and block == 0 else 1
                x = Block(width, stride, self.dropout, init)(x, activate)
        if self.large_images:
            x = AvgPool((x.shape[1], x.shape[2]))(x)
        return Dense(self.classes, READOUT, name="readout")(flatten(x))
