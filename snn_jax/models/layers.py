"""The layers that networks are written from. Maps are NHWC and kernels HWIO.

A layer multiplies in its input's precision and sums in float32.
"""

import math
from collections.abc import Mapping
from typing import Any, Protocol

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from snn_jax.errors import InputError
from snn_jax.kernels import platforms as kernels

HE = nn.initializers.variance_scaling(2.0, "fan_in", "normal")
# Without batch norm nothing else keeps the first logits small.
READOUT = nn.initializers.variance_scaling(0.1, "fan_in", "normal")
KINDS: dict[str, type["Layer"]] = {}
Shape = tuple[int, ...]


class Activation(Protocol):
    """What a module is handed, to call in place of ReLU. Each call is a layer of neurons."""

    def __call__(self, currents: Array, /, dropout: float = 0.0) -> Array: ...


class Layer(nn.Module):
    """A kind of node in the graph: its arithmetic, its fan-out and its NIR form.

    `__call__(x)` must be affine in x, and the fields plain data or initialisers. A layer with
    weights calls them `kernel`, [..., inputs, outputs], and `bias`.
    """

    affine = True  # if not, it may only see the constant currents of direct input

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__name__ in KINDS and KINDS[cls.__name__].__module__ == __name__:
            raise InputError(f"snn_jax has a layer called {cls.__name__}; give yours another name.")
        KINDS[cls.__name__] = cls

    def fan_out(self, shape: Shape) -> np.ndarray | int:
        """With weights: how many synapses each element of an input of `shape` reaches."""
        raise InputError(f"{type(self).__name__} has weights; define its fan_out(shape).")

    def route(self, spikes: np.ndarray) -> Any:
        """Without weights: how many of the `spikes` [n, ...] pass through each output."""
        return self.apply({}, spikes)

    def overhead(self) -> Mapping[str, int]:
        """Without weights: the operations, by kind, for each output that is an analog value."""
        return {}

    def to_nir(self, nir: Any, shape: Shape, *weight_and_bias: np.ndarray) -> Any:
        """The NIR node on an input of `shape`, with its weight as [outputs, inputs, ...].

        Without weights, the node must keep each channel in its place. None means there is none.
        """


class Conv(Layer):
    """A square convolution of odd `size`, padded by size // 2 on every side.

    The paper's networks have no biases. In an SNN a bias is a current added at every step.
    """

    features: int
    size: int = 3
    stride: int = 1
    kernel_init: nn.initializers.Initializer = HE
    use_bias: bool = False

    def __post_init__(self) -> None:
        _settle(self, features=1, size=1, stride=1)
        super().__post_init__()

    @nn.compact
    def __call__(self, x: Float[Array, "n h w c"]) -> Float[Array, "n h2 w2 features"]:
        _check_map(self, x)
        if self.size % 2 == 0:
            raise _misfit(self, f"has size {self.size}, which has no centre; use an odd size")
        shape = self.size, self.size, x.shape[-1], self.features
        y = kernels.convolve(x, self.param("kernel", self.kernel_init, shape), self.stride)
        return _add_bias(self, y) if self.use_bias else y

    def fan_out(self, shape: Shape) -> np.ndarray:
        rows, columns = (
            (abs(np.arange(n)[:, None] - np.arange(0, n, self.stride)) <= self.size // 2).sum(1)
            for n in shape[:2]
        )
        return self.features * np.outer(rows, columns)[..., None]

    def to_nir(self, nir: Any, shape: Shape, *weight_and_bias: np.ndarray) -> Any:
        weight, bias = weight_and_bias
        return nir.Conv2d(shape[:2], weight, self.stride, self.size // 2, 1, 1, bias)


class Dense(Layer):
    """A matrix product."""

    features: int
    kernel_init: nn.initializers.Initializer = HE
    use_bias: bool = False

    def __post_init__(self) -> None:
        _settle(self, features=1)
        super().__post_init__()

    @nn.compact
    def __call__(self, x: Float[Array, "n c"]) -> Float[Array, "n features"]:
        if x.ndim != 2:
            raise _misfit(self, "takes [batch, features]; put flatten(x) before it")
        y = kernels.multiply(x, self.param("kernel", self.kernel_init, (x.shape[1], self.features)))
        return _add_bias(self, y) if self.use_bias else y

    def fan_out(self, shape: Shape) -> int:
        return self.features

    def to_nir(self, nir: Any, shape: Shape, *weight_and_bias: np.ndarray) -> Any:
        weight, bias = weight_and_bias
        return nir.Affine(weight, bias) if bias.any() else nir.Linear(weight)


class AvgPool(Layer):
    """Averages over windows that do not overlap. Rows and columns left over are dropped."""

    window: tuple[int, int] = (2, 2)

    def __post_init__(self) -> None:
        object.__setattr__(self, "window", _pair(self, "window", least=1))
        super().__post_init__()

    def __call__(self, x: Float[Array, "n h w c"]) -> Float[Array, "n h2 w2 c"]:
        _check_map(self, x, *self.window)
        return kernels.average(x, self.window)

    def route(self, spikes: np.ndarray) -> Any:
        """The division folds into the next weights, so each spike of a window goes on by itself."""
        return self.apply({}, spikes * math.prod(self.window))

    def overhead(self) -> Mapping[str, int]:
        return {"average_pool_additions": math.prod(self.window) - 1}

    def to_nir(self, nir: Any, shape: Shape, *_: np.ndarray) -> Any:
        return nir.AvgPool2d(np.array(self.window), np.array(self.window), np.array([0, 0]))


class MaxPool(Layer):
    """Maxima over square windows, for the constant currents of direct input only.

    The maximum of spikes is not the maximum of their rates, so this goes before the first neurons.
    That loses nothing, since max(relu(x)) = relu(max(x)).
    """

    size: int = 2
    stride: int = 2
    padding: int = 0
    affine = False

    def __post_init__(self) -> None:
        _settle(self, size=1, stride=1, padding=0)
        super().__post_init__()

    def __call__(self, x: Float[Array, "n h w c"]) -> Float[Array, "n h2 w2 c"]:
        _check_map(self, x, *[self.size - 2 * self.padding] * 2)
        return nn.max_pool(x, (self.size,) * 2, (self.stride,) * 2, [(self.padding,) * 2] * 2)

    def overhead(self) -> Mapping[str, int]:
        return {"max_pool_comparisons": self.size**2 - 1}


def flatten(x: Float[Array, "n ..."]) -> Float[Array, "n features"]:
    """Flatten each map in H, W, C order."""
    return jnp.reshape(x, (len(x), -1))


def _add_bias(layer: Layer, y: Float[Array, "... c"]) -> Float[Array, "... c"]:
    bias = layer.param("bias", nn.initializers.zeros, y.shape[-1:])
    return y + lax.broadcast_to_rank(bias, y.ndim)


def _pair(layer: Layer, field: str, least: int) -> tuple[int, int]:
    """A field that is given as one number or, as in Flax and PyTorch, as two."""
    given = getattr(layer, field)
    pair = tuple(given) if isinstance(given, tuple | list) else (given, given)
    if len(pair) != 2 or not all(isinstance(n, int | np.integer) and n >= least for n in pair):
        raise InputError(
            f"{type(layer).__name__} has {field}={given!r:.40}; "
            f"give a whole number of at least {least}."
        )
    return int(pair[0]), int(pair[1])


def _settle(layer: Layer, **least: int) -> None:
    """Make each of these fields one whole number."""
    for field in least:
        rows, columns = _pair(layer, field, least[field])
        if rows != columns:
            name = type(layer).__name__
            raise InputError(f"{name} has {field}={rows, columns}; give one number for both axes.")
        object.__setattr__(layer, field, rows)


def _check_map(layer: Layer, x: Array, rows: int = 1, columns: int = 1) -> None:
    if x.ndim != 4:
        raise _misfit(layer, "takes [batch, height, width, channels]; reshape x before it")
    if x.shape[1] < rows or x.shape[2] < columns:
        raise _misfit(
            layer,
            f"gets a {x.shape[1]}×{x.shape[2]} map, too small to pool; "
            "raise data.image_size, or use a network with fewer pools",
        )


def _misfit(layer: Layer, cause: str) -> InputError:
    path = "/".join(layer.path) if layer.scope else ""
    return InputError(f"{path or type(layer).__name__} {cause}.")
