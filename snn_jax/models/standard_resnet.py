"""The ordinary ResNets of torchvision and timm (He et al., 2016), with batch norm folded away."""

import flax.linen as nn
from jax import Array

from snn_jax.models.layers import HE, READOUT, Activation, AvgPool, Conv, Dense, MaxPool, flatten

# (blocks in each stage, whether they are bottlenecks)
STANDARD_RESNETS: dict[str, tuple[tuple[int, ...], bool]] = {
    "torch_resnet18": ((2, 2, 2, 2), False),
    "torch_resnet34": ((3, 4, 6, 3), False),
    "torch_resnet50": ((3, 4, 6, 3), True),
}


class StandardBlock(nn.Module):
    """3×3, 3×3; or as a bottleneck 1×1, 3×3, 1×1, with the stride on the 3×3 convolution."""

    width: int
    stride: int
    bottleneck: bool
    branch_init: nn.initializers.Initializer

    @nn.compact
    def __call__(self, x: Array, activate: Activation) -> Array:
        def conv(name: str, width: int, size: int, stride: int = 1, last: bool = False) -> Conv:
            init = self.branch_init if last else HE
            return Conv(width, size, stride, init, use_bias=True, name=name)

        width = 4 * self.width if self.bottleneck else self.width
        if self.bottleneck:
            y = activate(conv("conv1", self.width, 1)(x))
            y = activate(conv("conv2", self.width, 3, self.stride)(y))
            final = conv("conv3", width, 1, last=True)
        else:
            y = activate(conv("conv1", width, 3, self.stride)(x))
            final = conv("conv2", width, 3, last=True)
        if self.stride != 1 or x.shape[-1] != width:
            x = conv("downsample", width, 1, self.stride)(x)
        return activate(final(y) + x)


class StandardResNet(nn.Module):
    """Layers have PyTorch's names, with `layer1_0/conv1` for `layer1.0.conv1`.

    The stem pools before its neurons, where PyTorch pools after its ReLU. The ANN is the same, and
    with direct input the SNN takes no maximum of spikes.
    """

    classes: int
    blocks: tuple[int, ...]
    bottleneck: bool = False

    @nn.compact
    def __call__(self, x: Array, activate: Activation) -> Array:
        x = Conv(64, size=7, stride=2, use_bias=True, name="conv1")(x)
        x = activate(MaxPool(size=3, stride=2, padding=1, name="maxpool")(x))
        init = nn.initializers.variance_scaling(1.0 / sum(self.blocks), "fan_in", "normal")
        for stage, blocks in enumerate(self.blocks):
            for block in range(blocks):
                stride = 2 if stage > 0 and block == 0 else 1
                name = f"layer{stage + 1}_{block}"
                x = StandardBlock(64 << stage, stride, self.bottleneck, init, name=name)(
                    x, activate
                )
        x = flatten(AvgPool((x.shape[1], x.shape[2]), name="avgpool")(x))
        return Dense(self.classes, READOUT, use_bias=True, name="fc")(x)
