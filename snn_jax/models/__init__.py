"""Networks, described once and run as an ANN or as an SNN."""

from snn_jax.models.layers import AvgPool, Conv, Dense, Layer, MaxPool, flatten
from snn_jax.models.resnet import ResNet
from snn_jax.models.standard_resnet import StandardResNet
from snn_jax.models.vgg import VGG

__all__ = [
    "VGG",
    "AvgPool",
    "Conv",
    "Dense",
    "Layer",
    "MaxPool",
    "ResNet",
    "StandardResNet",
    "flatten",
]
