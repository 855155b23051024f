"""The built-in networks, by name."""

import flax.linen as nn

from snn_jax.errors import InputError
from snn_jax.models.compact import Compact
from snn_jax.models.resnet import RESNETS, WIDTHS, ResNet
from snn_jax.models.standard_resnet import STANDARD_RESNETS, StandardResNet
from snn_jax.models.vgg import POOL, VGG, VGGS, Features

MODELS = ("vgg", *VGGS, *RESNETS, *STANDARD_RESNETS, "compact", "pretrained")
LARGE_SIDE = 128  # from here on, networks take their ImageNet form


def build(
    name: str,
    classes: int,
    image_shape: tuple[int, int, int],
    features: Features | None,
    hidden: tuple[int, ...] | None,
    widths: tuple[int, ...] | None,
    dropout: float,
    dense_dropout: float,
) -> nn.Module:
    """`features` and `hidden` shape a `vgg` or `compact`, and `widths` the stages of a ResNet."""
    if name == "pretrained":
        raise InputError(
            "This config has no network of its own; give a trained one, as with "
            "--config.ann.checkpoint=model.onnx."
        )
    if name == "compact":
        return Compact(classes, features, hidden, dropout, dense_dropout)
    large = min(image_shape[:2]) >= LARGE_SIDE
    if name in STANDARD_RESNETS:
        return StandardResNet(classes, *STANDARD_RESNETS[name])
    if name in RESNETS:
        blocks = RESNETS[name]
        if widths is not None and len(widths) < len(blocks):
            raise InputError(f"{name} has {len(blocks)} stages; give as many model.widths.")
        return ResNet(classes, blocks, widths or WIDTHS, dropout, large)
    if name in VGGS:
        features, hidden = VGGS[name]
        features = (*features, POOL) if large and features[-1] != POOL else features
    if features is None:
        raise InputError("model.name=vgg needs model.features, such as (32,'A',64,'A').")
    return VGG(classes, features, hidden or (), dropout, dense_dropout)
