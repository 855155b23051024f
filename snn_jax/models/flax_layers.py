"""Flax's own Dense and Conv as the layers of ours that compute the same, from the same weights."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import numpy as np
from jax import lax

from snn_jax.errors import InputError
from snn_jax.models.layers import Conv, Dense, Layer, Shape


def _dense(layer: nn.Dense, shape: Shape) -> Layer:
    if len(shape) != 2:
        raise _refused(layer, "gets more axes than [batch, features]; put flatten(x) before it")
    return Dense(layer.features, use_bias=layer.use_bias, parent=None)


def _conv(layer: nn.Conv, shape: Shape) -> Layer:
    if len(shape) != 4 or np.size(layer.kernel_size) != 2:
        raise _refused(
            layer,
            "is not a convolution of maps [batch, height, width, channels]; give it a size of "
            "(rows, columns), and a signal as a map of one row",
        )
    size, stride, dilation = map(_pair, (layer.kernel_size, layer.strides, layer.kernel_dilation))
    if layer.mask is not None or _pair(layer.input_dilation) != (1, 1):
        raise _refused(layer, "has a mask or an input_dilation; leave those unset")
    padding: Any = layer.padding
    if padding in ("SAME", "SAME_LOWER", "VALID"):
        spans = [(taps - 1) * step + 1 for taps, step in zip(size, dilation, strict=True)]
        padding = np.array(lax.padtype_to_pads(shape[1:3], spans, stride, padding)).tolist()
    elif isinstance(padding, str):
        raise _refused(layer, f"has {padding} padding; pad with zeros, as SAME does")
    return Conv(
        layer.features,
        size,
        stride,
        use_bias=layer.use_bias,
        padding=padding,
        dilation=dilation,
        groups=layer.feature_group_count,
        parent=None,
    )


def _pair(value: Any) -> tuple[int, int]:
    rows, columns = np.broadcast_to(1 if value is None else value, 2).tolist()
    return rows, columns


def _refused(layer: nn.Module, cause: str) -> InputError:
    return InputError(f"{'/'.join(layer.path)} {cause}.")


FROM_FLAX: dict[type, Callable[[Any, Shape], Layer]] = {nn.Dense: _dense, nn.Conv: _conv}
