"""A ResNet from its state dict alone: the tensors' names and shapes give its layout."""

import re
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from snn_jax.errors import InputError
from snn_jax.interop.importing import functions
from snn_jax.interop.importing.functions import Imported, Source
from snn_jax.interop.importing.onnx_operators import OPERATORS
from snn_jax.interop.pytorch import BRING_THE_NETWORK, Tensors
from snn_jax.interop.refusals import some

LARGE_STEM = 7  # the size of ImageNet's first kernel
BATCH_NORM_TENSORS = ("weight", "bias", "running_mean", "running_var")
# From the names of Hugging Face's Transformers, and of the usual CIFAR code, to torchvision's.
_RENAMED: dict[str, str | Callable[[re.Match], str]] = {
    r"^resnet\.embedder\.embedder\.convolution": "conv1",
    r"^resnet\.embedder\.embedder\.normalization": "bn1",
    r"^resnet\.encoder\.stages\.(\d+)\.layers": lambda m: f"layer{int(m[1]) + 1}",
    r"\.layer\.(\d)\.convolution": lambda m: f".conv{int(m[1]) + 1}",
    r"\.layer\.(\d)\.normalization": lambda m: f".bn{int(m[1]) + 1}",
    r"\.shortcut\.(convolution|0)": ".downsample.0",
    r"\.shortcut\.(normalization|1)": ".downsample.1",
    r"^(classifier\.1|linear)\.": "fc.",
}


def open_resnet(name: str, saved: Tensors) -> Source | None:
    """None, if these are not a ResNet's tensors."""
    tensors = {_renamed(key): x for key, x in saved.items() if "num_batches_tracked" not in key}
    if not {"conv1.weight", "bn1.weight", "layer1.0.conv1.weight", "fc.weight"} <= tensors.keys():
        return None
    _, channels, _, stem_size = tensors["conv1.weight"].shape
    if stem_size == LARGE_STEM:
        image_shape, stem = (224, 224, channels), "stride 2 and a max pool"
    elif "layer4.0.downsample.0.weight" in saved:
        raise InputError(
            f"{name} is torchvision's ResNet with a smaller stem, and does not record whether that "
            f"kept its stride and its max pool; {BRING_THE_NETWORK}"
        )
    else:
        image_shape, stem = None, "stride 1 and no pool"

    def read(pixels: np.ndarray) -> Imported:
        candidates = functions.layouts(name, pixels.shape[1:], channels_first=True)[:1]
        return functions.read_function(name, partial(_run, name, tensors), pixels, candidates)

    assumed = (
        f"{name} holds weights but no network, so the usual ResNet is assumed: ReLUs, batch norm "
        f"with ε = 1e-5, a stem with {stem}, stride 2 in the first 3×3 convolution of each later "
        "stage, and a global average pool. For any other, export to ONNX."
    )
    return Source(name, read, image_shape, warnings=(assumed,))


def _renamed(key: str) -> str:
    for pattern, new in _RENAMED.items():
        key = re.sub(pattern, new, key)
    return key


def _run(name: str, tensors: Tensors, x: Array) -> Array:
    left = dict(tensors)

    def take(key: str) -> np.ndarray:
        if key not in left:
            raise InputError(f"{name} lacks {key}, which a ResNet has; {BRING_THE_NETWORK}")
        return left.pop(key)

    def layer(x: Array, conv: str, norm: str, stride: int = 1) -> Array:
        kernel, bias = take(f"{conv}.weight"), left.pop(f"{conv}.bias", None)
        how = {"strides": [stride] * 2, "pads": [kernel.shape[-1] // 2] * 4}
        with jax.named_scope(conv):
            x = OPERATORS["Conv"](x, kernel, bias, group=x.shape[1] // kernel.shape[1], **how)
        return OPERATORS["BatchNormalization"](
            x, *(take(f"{norm}.{k}") for k in BATCH_NORM_TENSORS)
        )

    def block(x: Array, at: str, stride: int) -> Array:
        y, strides = x, (1, stride, 1) if f"{at}.conv3.weight" in left else (stride, 1)
        for n, step in enumerate(strides, 1):
            y = layer(jax.nn.relu(y) if n > 1 else y, f"{at}.conv{n}", f"{at}.bn{n}", step)
        if f"{at}.downsample.0.weight" in left:
            x = layer(x, f"{at}.downsample.0", f"{at}.downsample.1", stride)
        elif x.shape != y.shape:  # He et al.'s option A
            x = jax.lax.slice(x, (0,) * 4, x.shape, (1, 1, stride, stride))
            x = jnp.pad(x, [(0, 0), ((y.shape[1] - x.shape[1]) // 2,) * 2, (0, 0), (0, 0)])
        return jax.nn.relu(y + x)

    if tensors["conv1.weight"].shape[-1] == LARGE_STEM:
        x = jax.nn.relu(layer(x, "conv1", "bn1", stride=2))
        x = OPERATORS["MaxPool"](x, kernel_shape=(3, 3), strides=(2, 2), pads=[1] * 4)
    else:
        x = jax.nn.relu(layer(x, "conv1", "bn1"))
    found = (re.fullmatch(r"layer(\d+)\.(\d+)\.conv1\.weight", key) for key in tensors)
    for stage, index in sorted((int(match[1]), int(match[2])) for match in found if match):
        x = block(x, f"layer{stage}.{index}", 2 if stage > 1 and index == 0 else 1)
    with jax.named_scope("fc"):
        x = x.mean((2, 3)) @ take("fc.weight").T + np.reshape(left.pop("fc.bias", 0), (1, -1))
    if left:
        raise InputError(f"{name} holds {some(list(left))}, unlike a ResNet; {BRING_THE_NETWORK}")
    return x
