"""PyTorch's weights as a network's parameters: all of them, or an error that names the tensor."""

import os
import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util

from snn_jax.errors import InputError
from snn_jax.graph.network import Network
from snn_jax.graph.running import Weights
from snn_jax.interop.state_dict import read_state_dict
from snn_jax.models.standard_resnet import StandardResNet
from snn_jax.models.vgg import POOL, VGG

BATCH_NORM_EPSILON = 1e-5  # PyTorch's default, which a checkpoint does not record
BATCH_NORM_TENSORS = ("weight", "bias", "running_mean", "running_var")
BRING_THE_NETWORK = (
    "load the weights into their model in PyTorch. Then give that as module=, or save it with "
    "torch.onnx.export and give that file."
)
_OTHER_NETWORK = (
    "set model.name to the VGG that was saved, or to pretrained for a ResNet. "
    f"For any other network, {BRING_THE_NETWORK}"
)

Tensors = dict[str, np.ndarray]
Shapes = dict[str, tuple[int, ...]]
LayerPath = tuple[str, ...]


class Source(NamedTuple):
    """The PyTorch modules that one layer is made from."""

    layer: str
    batch_norm: str | None = None


def load_weights(path: str | os.PathLike[str], network: Network) -> Weights:
    """Read a safetensors or `.pth` file into the weights of a `VGG` or a `StandardResNet`."""
    module = network.module
    if not isinstance(module, VGG | StandardResNet):
        raise InputError(
            f"PyTorch weights cannot be read into a {type(module).__name__}; {BRING_THE_NETWORK}"
        )
    tensors = read_state_dict(path)
    tensors = {name: x for name, x in tensors.items() if not name.endswith(".num_batches_tracked")}
    template = traverse_util.flatten_dict(jax.eval_shape(network.init))
    if isinstance(module, VGG):
        sources = _vgg_sources(module, tensors, path)
    else:
        sources = {key[:-1]: _resnet_source(key[:-1]) for key in template}
    expected: Shapes = {}
    for layer, source in sources.items():
        expected |= _shapes(source, template[*layer, "kernel"].shape, (*layer, "bias") in template)
    _check(tensors, expected, path)
    layers = {layer: _parameters(source, tensors) for layer, source in sources.items()}
    if isinstance(module, VGG):
        first = layers["Dense_0" if module.hidden else "readout",]
        widths = [network.input_shape[2], *(f for f in module.features if f != POOL)]
        first["kernel"] = _rows_channels_last(first["kernel"], int(widths[-1]))
    return jax.tree.map(jnp.asarray, traverse_util.unflatten_dict(layers))


def count_outputs(path: str | os.PathLike[str]) -> int:
    """Of a VGG's last layer."""
    tensors = read_state_dict(path)
    matches = (re.fullmatch(r"classifier\.(\d+)\.weight", name) for name in tensors)
    if not (numbers := [int(match[1]) for match in matches if match]):
        raise InputError(f"{path} holds weights but not their network; {BRING_THE_NETWORK}")
    return len(tensors[f"classifier.{max(numbers)}.weight"])


def fold_batch_norm(
    weight: np.ndarray, scale: np.ndarray, shift: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The OIHW kernel and the bias of a convolution followed by batch norm.

    γ·(Wx − μ)/σ + β = (γ/σ)·Wx + (β − μ·γ/σ),  σ = √(variance + ε)
    """
    gain = scale / np.sqrt(variance + BATCH_NORM_EPSILON)
    return weight * gain[:, None, None, None], shift - mean * gain


def _vgg_sources(
    module: VGG, tensors: Tensors, path: str | os.PathLike[str]
) -> dict[LayerPath, Source]:
    """The paper's authors' layout: `features.N` and `classifier.N`, in the order of N."""
    convolutions = [f"Conv_{i}" for i in range(sum(f != POOL for f in module.features))]
    dense = [*(f"Dense_{i}" for i in range(len(module.hidden))), "readout"]
    sources: dict[LayerPath, Source] = {}
    for group, layers in (("features", convolutions), ("classifier", dense)):
        matches = (re.fullmatch(rf"{group}\.(\d+)\.weight", name) for name in tensors)
        found = sorted(int(match[1]) for match in matches if match)
        # N also counts ReLUs, pools and dropouts, two after each of the authors' layers.
        usual = range(0, 3 * len(layers), 3)
        if len(found) != len(layers) and not (set(found) < set(usual) or set(found) > set(usual)):
            names = ", ".join(f"{group}.{number}.weight" for number in found)
            raise InputError(
                f"{path} holds {len(found)} layers in `{group}` ({names}), but the network has "
                f"{len(layers)}; {_OTHER_NETWORK}"
            )
        numbers = found if len(found) == len(layers) else usual
        sources |= {(a,): Source(f"{group}.{n}") for a, n in zip(layers, numbers, strict=True)}
    return sources


def _resnet_source(layer: LayerPath) -> Source:
    name = ".".join(layer).replace("_", ".")
    if name == "fc":
        return Source(name)
    if name.endswith("downsample"):
        return Source(f"{name}.0", f"{name}.1")
    return Source(name, name.replace("conv", "bn"))


def _shapes(source: Source, kernel: tuple[int, ...], has_bias: bool) -> Shapes:
    """The tensors that make a layer with this HWIO or IO kernel."""
    *window, inputs, outputs = kernel
    shapes: Shapes = {f"{source.layer}.weight": (outputs, inputs, *window)}
    if source.batch_norm:
        return shapes | {f"{source.batch_norm}.{name}": (outputs,) for name in BATCH_NORM_TENSORS}
    return shapes | {f"{source.layer}.bias": (outputs,)} if has_bias else shapes


def _check(tensors: Tensors, expected: Shapes, path: str | os.PathLike[str]) -> None:
    missing = [name for name in expected if name not in tensors]
    extra = [name for name in tensors if name not in expected]
    if missing or extra:
        faults = [f"lacks {some(missing)}"] if missing else []
        faults += [f"holds {some(extra)}, for which the network has no place"] if extra else []
        raise InputError(f"{path} {', and '.join(faults)}; {_OTHER_NETWORK}")
    for name, shape in expected.items():
        if tensors[name].shape != shape:
            raise InputError(
                f"{path}: {name} has shape {tensors[name].shape}, but the network needs {shape}; "
                f"check the image size and the number of classes; {_OTHER_NETWORK}"
            )
        if not np.isfinite(tensors[name]).all():
            raise InputError(
                f"{path}: {name} holds NaN or infinite values; use another checkpoint."
            )
        if name.endswith(".running_var") and (tensors[name] < 0).any():
            raise InputError(f"{path}: {name} holds negative variances; use another checkpoint.")


def some(names: list[str], most: int = 4) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def _parameters(source: Source, tensors: Tensors) -> Tensors:
    weight, bias = tensors[f"{source.layer}.weight"], tensors.get(f"{source.layer}.bias")
    if source.batch_norm:
        statistics = (tensors[f"{source.batch_norm}.{name}"] for name in BATCH_NORM_TENSORS)
        weight, bias = fold_batch_norm(weight, *statistics)
    kernel = weight.transpose(*range(2, weight.ndim), 1, 0)
    return {"kernel": kernel} if bias is None else {"kernel": kernel, "bias": bias}


def _rows_channels_last(kernel: np.ndarray, channels: int) -> np.ndarray:
    """Reorder the rows of a kernel on a flattened map from C, H, W to H, W, C."""
    return kernel.reshape(channels, -1, kernel.shape[1]).swapaxes(0, 1).reshape(kernel.shape)
