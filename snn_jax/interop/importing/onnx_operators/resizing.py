"""Resize and Upsample: along each axis, a weighted sum of a few neighbours.

It is not written as a product with a matrix, which would be read as a layer with weights.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from snn_jax.interop.importing.onnx_operators.routing import integers

LONGEST_AXIS = 2**20
_ROUNDINGS: dict[str, Callable] = {
    "round_prefer_floor": lambda at: np.ceil(at - 0.5),
    "round_prefer_ceil": lambda at: np.floor(at + 0.5),
    "floor": np.floor,
    "ceil": np.ceil,
}


def _resize(
    x: Array,
    roi: Any = None,
    scales: Any = None,
    sizes: Any = None,
    *,
    axes: Any = None,
    keep_aspect_ratio_policy: str = "stretch",
    coordinate_transformation_mode: str = "half_pixel",
    **given: Any,
) -> Array:
    axes = [axis % x.ndim for axis in integers(axes) or range(x.ndim)]
    lengths = np.array(x.shape)[axes]
    if not (sizes := integers(sizes)):
        sizes = np.floor(np.asarray(scales, np.float32) * lengths.astype(np.float32))
    elif keep_aspect_ratio_policy == "stretch":
        scales = sizes / lengths
    else:
        pick = np.min if keep_aspect_ratio_policy == "not_larger" else np.max
        scales = np.full(len(axes), pick(sizes / lengths))
        sizes = np.floor(scales * lengths + 0.5)
    if max(sizes) > LONGEST_AXIS:
        raise NotImplementedError(f"an axis longer than {LONGEST_AXIS:,}")
    for axis, scale, size in zip(axes, map(float, scales), map(int, sizes), strict=True):
        if scale != 1:
            at = _positions(coordinate_transformation_mode, x.shape[axis], size, scale)
            x = _interpolated(x, axis, at, scale, **given)
    return x


def _positions(mode: str, length: int, size: int, scale: float) -> np.ndarray:
    """Where each of the `size` outputs lies among the `length` inputs."""
    index = np.arange(size)
    centres = (index + 0.5) / scale - 0.5
    match mode:
        case "half_pixel":
            return centres
        case "pytorch_half_pixel":
            return centres if size > 1 else np.zeros(size)
        case "half_pixel_symmetric":
            return centres + length / 2 * (1 - size / (scale * length))
        case "tf_half_pixel_for_nn":
            return centres + 0.5
        case "asymmetric":
            return index / scale
        case "align_corners":
            return index * (length - 1) / max(size - 1, 1)
    raise NotImplementedError(mode)


def _interpolated(
    x: Array,
    axis: int,
    at: np.ndarray,
    scale: float,
    mode: str = "nearest",
    nearest_mode: str = "round_prefer_floor",
    cubic_coeff_a: float = -0.75,
    antialias: int = 0,
    exclude_outside: int = 0,
    extrapolation_value: float = 0.0,
) -> Array:
    length = x.shape[axis]

    def take(places: np.ndarray) -> Array:
        return jnp.take(x, np.clip(places, 0, length - 1).astype(np.int32), axis, mode="clip")

    if mode == "nearest":
        return take(_ROUNDINGS[nearest_mode](at.round(9)))
    narrowing = min(scale, 1) if antialias else 1
    reach = math.ceil((2 if mode == "cubic" else 1) / narrowing)
    taps = np.floor(at) + np.arange(1 - reach, reach + 1)[:, None]
    distance = np.abs(taps - at) * narrowing
    weights = _cubic(distance, cubic_coeff_a) if mode == "cubic" else np.maximum(1 - distance, 0)
    if exclude_outside:
        weights *= (taps >= 0) & (taps < length)
    along_axis = [-1 if i == axis else 1 for i in range(x.ndim)]
    shares = (weights / weights.sum(0)).astype(np.float32)
    first, *rest = (take(t) * s.reshape(along_axis) for t, s in zip(taps, shares, strict=True))
    return sum(rest, first)


def _cubic(distance: np.ndarray, a: float) -> np.ndarray:
    """Keys's cubic convolution kernel."""
    near = np.polyval([a + 2, -a - 3, 0, 1], distance)
    far = a * np.polyval([1, -5, 8, -4], distance)
    return np.select([distance <= 1, distance < 2], [near, far])


def _upsample(x: Array, scales: Any, mode: str = "nearest") -> Array:
    """Also Resize before opset 11, which rounds up where it shrinks."""
    for axis, scale in enumerate(np.asarray(scales)):
        how = {"mode": mode, "nearest_mode": "floor" if scale >= 1 else "ceil"}
        x = _resize(
            x, None, [scale], axes=[axis], coordinate_transformation_mode="asymmetric", **how
        )
    return x


OPERATORS: dict[str, Callable[..., Any]] = {"Resize": _resize, "Upsample": _upsample}
OLDER: dict[str, tuple[int, Callable[..., Any]]] = {"Resize": (11, _upsample)}
