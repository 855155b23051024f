"""VGG networks under the paper's constraints: no biases, no batch norm, average pooling."""

from typing import cast

import flax.linen as nn
from jax import Array

from snn_jax.models.layers import READOUT, Activation, AvgPool, Conv, Dense, flatten

POOL = "A"
Features = tuple[int | str, ...]


def _features(text: str) -> Features:
    return tuple(word if word == POOL else int(word) for word in text.split())


# (features, hidden), as in the authors' code.
VGGS: dict[str, tuple[Features, tuple[int, ...]]] = {
    "vgg5": (_features("64 A 128 128 A"), (4096, 4096)),
    "vgg9": (_features("64 A 128 256 A 256 512 A 512 A 512"), (4096, 4096)),
    "vgg11": (_features("64 A 128 256 256 A 512 512 512 A 512 512"), (1024, 1024)),
    "vgg13": (_features("64 64 A 128 128 A 256 256 A 512 512 512 A 512"), (4096, 4096)),
    "vgg16": (
        _features("64 64 A 128 128 A 256 256 256 A 512 512 512 A 512 512 512"),
        (4096, 4096),
    ),
    "vgg19": (
        _features("64 64 A 128 128 A 256 256 256 256 A 512 512 512 512 A 512 512 512 512"),
        (4096, 4096),
    ),
}


class VGG(nn.Module):
    """`features` lists 3×3 convolutions by width and 2×2 pools as "A"; `hidden` the dense layers.

    `dropout` follows each convolution that no pool follows, `dense_dropout` each dense layer.
    """

    classes: int
    features: Features
    hidden: tuple[int, ...] = ()
    dropout: float = 0.0
    dense_dropout: float = 0.0

    @nn.compact
    def __call__(self, x: Array, activate: Activation) -> Array:
        for feature, following in zip(self.features, (*self.features[1:], None), strict=False):
            if feature == POOL:
                x = AvgPool()(x)
            else:
                dropout = 0.0 if following == POOL else self.dropout
                x = activate(Conv(cast(int, feature))(x), dropout=dropout)
        for index, neurons in enumerate(self.hidden):
            currents = self.hidden_layer(x, neurons, f"Dense_{index}")
            x = activate(currents, dropout=self.dense_dropout)
        return Dense(self.classes, READOUT, name="readout")(flatten(x))

    @nn.nowrap
    def hidden_layer(self, x: Array, neurons: int, name: str) -> Array:
        return Dense(neurons, name=name)(flatten(x))
