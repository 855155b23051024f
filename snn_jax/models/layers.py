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
from snn_jax.kernels.geometry import Geometry, Pair

HE = nn.initializers.variance_scaling(2.0, "fan_in", "normal")
# Without batch norm nothing else keeps the first logits small.
READOUT = nn.initializers.variance_scaling(0.1, "fan_in", "normal")
KINDS: dict[str, type["Layer"]] = {}
Shape = tuple[int, ...]
Padding = int | Pair | tuple[Pair, Pair]  # on all sides, by axis, or before and after each axis


class Activation(Protocol):
    """What a module is handed, to call in place of ReLU. Each call is a layer of neurons."""

    def __call__(self, currents: Array, /, dropout: float = 0.0) -> Array: ...


class Layer(nn.Module):
    """A kind of node in the graph: its arithmetic, its fan-out and its NIR form.

    `__call__(x)` must be affine in x, and the fields plain data or initialisers. A layer with
    weights calls them `kernel`, [..., inputs, outputs], and `bias`.
    """

    affine = True  # if not, yours may only see the constant currents of direct input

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
    """A convolution on NHWC maps. A signal is a map of one row, with a size such as (1, 5).

    Attributes:
        features: The number of output channels.
        size: The kernel's side, or (rows, columns).
        stride: The step between windows, as one number or (rows, columns).
        use_bias: The paper's networks have none. In an SNN a bias is a current added at every step.
        padding: On all sides, by axis, or ((top, bottom), (left, right)). None is half of the size,
            which must then be odd.
        dilation: The distance between taps.
        groups: How many groups the channels fall into.
    """

    features: int
    size: int | Pair = 3
    stride: int | Pair = 1
    kernel_init: nn.initializers.Initializer = HE
    use_bias: bool = False
    padding: Padding | None = None
    dilation: int | Pair = 1
    groups: int = 1

    def __post_init__(self) -> None:
        _settle_counts(self, "features", "groups")
        _settle_pairs(self, "size", "stride", "dilation")
        super().__post_init__()

    @property
    def geometry(self) -> Geometry:
        size, dilation = _pair(self, "size"), _pair(self, "dilation")
        if self.padding is None and not size[0] % 2 == size[1] % 2 == 1:
            raise _misfit(
                self, f"has size {self.size}, which has no centre; use an odd size, or give padding"
            )
        half = size[0] // 2 * dilation[0], size[1] // 2 * dilation[1]
        padding = _sides(self, half if self.padding is None else self.padding)
        return Geometry(_pair(self, "stride"), padding, dilation, self.groups)

    @nn.compact
    def __call__(self, x: Float[Array, "n h w c"]) -> Float[Array, "n h2 w2 features"]:
        how, size = self.geometry, _pair(self, "size")
        _check_map(self, x, size, how)
        if x.shape[-1] % self.groups or self.features % self.groups:
            cause = f"has {x.shape[-1]} inputs and {self.features} features"
            raise _misfit(self, f"{cause}; choose groups that divide both")
        shape = *size, x.shape[-1] // self.groups, self.features
        y = kernels.convolve(x, self.param("kernel", self.kernel_init, shape), how)
        return _add_bias(self, y) if self.use_bias else y

    def fan_out(self, shape: Shape) -> np.ndarray:
        rows, columns = (
            (self.geometry.taps(axis, size, length).reshape(-1, 1) == np.arange(length)).sum(0)
            for axis, (size, length) in enumerate(zip(_pair(self, "size"), shape, strict=False))
        )
        return self.features // self.groups * np.outer(rows, columns)[..., None]

    def to_nir(self, nir: Any, shape: Shape, *weight_and_bias: np.ndarray) -> Any:
        (weight, bias), ((top, bottom), (left, right)) = weight_and_bias, self.geometry.padding
        # nir works out a convolution's shapes as if its kernel were square and it had one group.
        if (top, left) != (bottom, right) or self.groups > 1 or not isinstance(self.size, int):
            return None
        padding = top if top == left else (top, left)
        return nir.Conv2d(shape[:2], weight, self.stride, padding, self.dilation, 1, bias)


class Dense(Layer):
    """A matrix product.

    Attributes:
        features: The number of outputs.
        use_bias: In an SNN a bias is a current added at every step.
    """

    features: int
    kernel_init: nn.initializers.Initializer = HE
    use_bias: bool = False

    def __post_init__(self) -> None:
        _settle_counts(self, "features")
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
        object.__setattr__(self, "window", _pair(self, "window"))
        super().__post_init__()

    def __call__(self, x: Float[Array, "n h w c"]) -> Float[Array, "n h2 w2 c"]:
        _check_map(self, x, self.window, Geometry(self.window, ((0, 0), (0, 0))))
        return kernels.average(x, self.window)

    def route(self, spikes: np.ndarray) -> Any:
        """The division folds into the next weights, so each spike of a window goes on by itself."""
        return self.apply({}, spikes * math.prod(self.window))

    def overhead(self) -> Mapping[str, int]:
        return {"average_pool_additions": math.prod(self.window) - 1}

    def to_nir(self, nir: Any, shape: Shape, *_: np.ndarray) -> Any:
        return nir.AvgPool2d(np.array(self.window), np.array(self.window), np.array([0, 0]))


class MaxPool(Layer):
    """Maxima over windows of a `size`, at a `stride`, with `padding`.

    On spikes it passes on the change in the largest running count:

        y[t] = max Σ_{s ≤ t} x[s] − max Σ_{s < t} x[s]
    """

    size: int | Pair = 2
    stride: int | Pair = 2
    padding: Padding = 0
    affine = False

    def __post_init__(self) -> None:
        _settle_pairs(self, "size", "stride")
        _sides(self, self.padding)
        super().__post_init__()

    @property
    def window(self) -> tuple[Pair, Pair, tuple[Pair, Pair]]:
        return _pair(self, "size"), _pair(self, "stride"), _sides(self, self.padding)

    def __call__(self, x: Float[Array, "n h w c"]) -> Float[Array, "n h2 w2 c"]:
        size, *placing = self.window
        _check_map(self, x, size, Geometry(*placing))  # type: ignore[arg-type]
        return nn.max_pool(x, *self.window)

    def route(self, spikes: np.ndarray) -> Any:
        """All that arrive in a window: each is compared, and no more can leave."""
        return nn.avg_pool(spikes * math.prod(self.window[0]), *self.window)

    def overhead(self) -> Mapping[str, int]:
        return {"max_pool_comparisons": math.prod(self.window[0]) - 1}


def flatten(x: Float[Array, "n ..."]) -> Float[Array, "n features"]:
    """Flatten each map in H, W, C order.

    Args:
        x: A batch of maps, [n, ...].

    Returns:
        [n, features].

    Examples:
        >>> snn_jax.models.flatten(jnp.zeros((2, 4, 4, 3))).shape
        (2, 48)
    """
    return jnp.reshape(x, (len(x), -1))


def _add_bias(layer: Layer, y: Float[Array, "... c"]) -> Float[Array, "... c"]:
    bias = layer.param("bias", nn.initializers.zeros, y.shape[-1:])
    return y + lax.broadcast_to_rank(bias, y.ndim)


def _are_whole(values: Any, least: int) -> bool:
    return len(values) == 2 and all(isinstance(n, int | np.integer) and n >= least for n in values)


def _both(given: Any) -> tuple:
    return tuple(given) if isinstance(given, tuple | list) else (given, given)


def _pair(layer: Layer, field: str) -> Pair:
    """A field that is given as one number or, as in Flax and PyTorch, as two."""
    pair = _both(getattr(layer, field))
    if not _are_whole(pair, least=1):
        raise _bad_field(layer, field, "a whole number of at least 1")
    return int(pair[0]), int(pair[1])


def _sides(layer: Layer, padding: Padding) -> tuple[Pair, Pair]:
    sides = tuple(map(_both, _both(padding)))
    if len(sides) != 2 or not all(_are_whole(pair, least=0) for pair in sides):
        raise _bad_field(layer, "padding", "a whole number, or ((top, bottom), (left, right))")
    (top, bottom), (left, right) = np.array(sides).tolist()
    return (top, bottom), (left, right)


def _settle_pairs(layer: Layer, *fields: str) -> None:
    """Make each of these fields one whole number, or two that differ."""
    for field in fields:
        rows, columns = _pair(layer, field)
        object.__setattr__(layer, field, rows if rows == columns else (rows, columns))


def _settle_counts(layer: Layer, *fields: str) -> None:
    _settle_pairs(layer, *fields)
    for field in fields:
        if not isinstance(getattr(layer, field), int):
            raise _bad_field(layer, field, "one whole number")


def _bad_field(layer: Layer, field: str, wanted: str) -> InputError:
    given = getattr(layer, field)
    return InputError(f"{type(layer).__name__} has {field}={given!r:.40}; give {wanted}.")


def _check_map(layer: Layer, x: Array, size: Pair, how: Geometry) -> None:
    if x.ndim != 4:
        raise _misfit(layer, "takes [batch, height, width, channels]; reshape x before it")
    if not all(how.taps(axis, size[axis], x.shape[1 + axis]).size for axis in (0, 1)):
        raise _misfit(
            layer,
            f"gets a {x.shape[1]}×{x.shape[2]} map, too small for its window; "
            "raise data.image_size, or use a network with fewer pools",
        )


def _misfit(layer: Layer, cause: str) -> InputError:
    path = "/".join(layer.path) if layer.scope else ""
    return InputError(f"{path or type(layer).__name__} {cause}.")
