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
from snn_jax.interop.pytorch import BATCH_NORM_TENSORS, BRING_THE_NETWORK, Tensors, some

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


def open_resnet(name: str, tensors: Tensors) -> Source | None:
    """None, if these are not a ResNet's tensors."""
    tensors = {_renamed(key): x for key, x in tensors.items() if "num_batches_tracked" not in key}
    if not {"conv1.weight", "bn1.weight", "layer1.0.conv1.weight", "fc.weight"} <= tensors.keys():
        return None
    stem = tensors["conv1.weight"].shape
    large = stem[-1] == 7

    def read(pooled: bool, pixels: np.ndarray) -> Imported:
        candidates = functions.layouts(pixels.shape[1:], channels_first=True)[:1]
        function = partial(_run, name, tensors, pooled)
        return functions.read_function(name, function, pixels, candidates)

    assumed = (
        f"{name} holds weights but no network, so the usual ResNet is assumed: ReLUs, batch norm "
        f"with ε = 1e-5, {'a stem of stride 2 with a max pool, ' * large}stride 2 in the first 3×3 "
        "convolution of each later stage, and a global average pool. For any other, export to ONNX."
    )
    if large:
        return Source(name, partial(read, True), (224, 224, stem[1]), warnings=(assumed,))

    def with_small_stem(pooled: bool) -> Source:
        pool = "a 3×3 max pool of stride 2" if pooled else "no max pool"
        of_stem = f"The stem of {name} is taken to have stride 1, and {pool}."
        return Source(name, partial(read, pooled), warnings=(assumed,), assumed=(of_stem,))

    # CIFAR's ResNets have no pool there. Torchvision's, given a small stem, may have kept its own.
    return with_small_stem(False)._replace(rival=with_small_stem(True))


def _renamed(key: str) -> str:
    for pattern, new in _RENAMED.items():
        key = re.sub(pattern, new, key)
    return key


def _run(name: str, tensors: Tensors, pooled: bool, x: Array) -> Array:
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

    large = tensors["conv1.weight"].shape[-1] == 7
    x = jax.nn.relu(layer(x, "conv1", "bn1", 2 if large else 1))
    x = OPERATORS["MaxPool"](x, kernel_shape=(3, 3), strides=(2, 2), pads=[1] * 4) if pooled else x
    found = (re.fullmatch(r"layer(\d+)\.(\d+)\.conv1\.weight", key) for key in tensors)
    for stage, index in sorted((int(match[1]), int(match[2])) for match in found if match):
        x = block(x, f"layer{stage}.{index}", 2 if stage > 1 and index == 0 else 1)
    with jax.named_scope("fc"):
        x = OPERATORS["Gemm"](
            x.mean((2, 3)), take("fc.weight"), left.pop("fc.bias", None), transB=1
        )
    if left:
        raise InputError(f"{name} holds {some(list(left))}, unlike a ResNet; {BRING_THE_NETWORK}")
    return x
