"""A small network that takes its layout from its input, for events and sequences."""

from typing import cast

import flax.linen as nn
from jax import Array

from snn_jax.models.layers import READOUT, Activation, AvgPool, Conv, Dense, flatten
from snn_jax.models.vgg import POOL, Features

STRIDED_SIDE = 16  # an input with a longer side gets a stride of 2
LARGE_SIDE = 32  # a first map with a longer side is pooled at once
LAST_SIDE = 4  # maps are pooled until no side is longer


class Compact(nn.Module):
    """A VGG whose first convolution has a stride of 2 on maps over 16×16.

    `features` and `hidden` are as a `VGG` has them. Each that is None suits the input's shape.
    """

    classes: int
    features: Features | None = None
    hidden: tuple[int, ...] | None = None
    dropout: float = 0.0
    dense_dropout: float = 0.0

    @nn.compact
    def __call__(self, x: Array, activate: Activation) -> Array:
        features, hidden = layout_for(*x.shape[1:3])
        stride = 2 if max(x.shape[1:3]) > STRIDED_SIDE else 1
        for feature in features if self.features is None else self.features:
            if feature == POOL:
                x = AvgPool((min(2, x.shape[1]), min(2, x.shape[2])))(x)
            else:
                x = activate(Conv(cast(int, feature), stride=stride)(x), dropout=self.dropout)
                stride = 1
        for neurons in hidden if self.hidden is None else self.hidden:
            x = activate(Dense(neurons)(flatten(x)), dropout=self.dense_dropout)
        return Dense(self.classes, READOUT, name="readout")(flatten(x))


def layout_for(height: int, width: int) -> tuple[Features, tuple[int, ...]]:
    """(features, hidden). Up to 128×128, each layer fits a core of SynSense's Speck.

    >>> layout_for(34, 34), layout_for(1, 20)
    (((16, 32, 'A', 32, 'A'), (128,)), ((), (256, 256)))
    """
    if min(height, width) == 1:
        return (), (256, 256)
    side = max(height, width)
    side = (side + 1) // 2 if side > STRIDED_SIDE else side
    features: Features = (16,)
    if side > LARGE_SIDE:
        features += (POOL,)
        side //= 2
    while side > LAST_SIDE:
        features += (32, POOL)
        side //= 2
    return features, (128,)
