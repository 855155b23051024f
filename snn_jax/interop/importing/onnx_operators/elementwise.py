"""Arithmetic, comparisons, activations and casts."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _from_axis(function: Callable, x: Any, y: Any, axis: Any = None, broadcast: int = 0) -> Array:
    """Before opset 7, the axes of y could line up with those of x from `axis` on."""
    if broadcast and axis is not None:
        y = y.reshape(y.shape + (1,) * (x.ndim - axis % x.ndim - y.ndim))
    return function(x, y)


def _is_float(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def _divide(x: Any, y: Any) -> Array:
    return jnp.divide(x, y) if _is_float(x) else lax.div(*jnp.broadcast_arrays(x, y))


def _power(x: Any, y: Any) -> Array:
    """A whole exponent keeps the gradient finite where x is not positive."""
    if isinstance(y, np.ndarray) and y.size == 1 and _is_float(x) and y.item() in range(1, 9):
        return lax.integer_pow(lax.broadcast_to_rank(x, max(x.ndim, y.ndim)), int(y.item()))
    return jnp.power(x, y).astype(jax.dtypes.canonicalize_dtype(x.dtype))


def _where(mask: Any, x: Any, y: Any) -> Array:
    """A fixed mask over finite floats is a weighted sum, which binary spikes can carry."""
    finite = all(np.isfinite(part).all() for part in (x, y) if isinstance(part, np.ndarray))
    if not (isinstance(mask, np.ndarray) and _is_float(x) and finite):
        return jnp.where(mask, x, y)
    kept = mask.astype(np.float32)
    return jnp.add(x * kept, y * (1 - kept))


def _prelu(x: Array, slope: Any) -> Array:
    return jnp.where(x < 0, x * slope, x)


def _prelu_by_channel(x: Array, slope: Any) -> Array:
    return _prelu(x, slope.reshape(-1, *[1] * (x.ndim - 2)) if slope.ndim == 1 else slope)


def _selu(x: Array, alpha: float = 1.6732632, gamma: float = 1.050701) -> Array:
    return gamma * jax.nn.elu(x, alpha)


def _shrink(x: Array, bias: float = 0.0, lambd: float = 0.5) -> Array:
    return jnp.where(jnp.abs(x) > lambd, x - jnp.sign(x) * bias, 0)


def _is_infinite(x: Array, detect_negative: int = 1, detect_positive: int = 1) -> Array:
    return jnp.isinf(x) & jnp.where(x > 0, bool(detect_positive), bool(detect_negative))


def _cast(x: Array, to: int, **_: Any) -> Array:
    from onnx import helper

    return _as_type(x, helper.tensor_dtype_to_np_dtype(to))


def _as_type(x: Any, dtype: np.dtype) -> Array:
    """Floats of 16 bits or more all become float32."""
    if dtype.name in ("float16", "bfloat16", "float32", "float64"):
        return x.astype(np.float32)
    if dtype.kind not in "biu":
        raise NotImplementedError(f"a cast to {dtype.name}")
    return x.astype(jax.dtypes.canonicalize_dtype(dtype))


def _dropout(x: Array, ratio: Any = 0.5, training_mode: Any = False, **_: Any) -> Array:
    if training_mode and ratio:
        raise NotImplementedError("training mode")
    return x


_OF_TWO: dict[str, Callable] = {
    "Add": jnp.add,
    "Sub": jnp.subtract,
    "Mul": jnp.multiply,
    "Div": _divide,
    "Pow": _power,
    "Equal": jnp.equal,
    "Greater": jnp.greater,
    "GreaterOrEqual": jnp.greater_equal,
    "Less": jnp.less,
    "LessOrEqual": jnp.less_equal,
    "And": jnp.logical_and,
    "Or": jnp.logical_or,
    "Xor": jnp.logical_xor,
}
_AS_IN_NUMPY = (
    *("Abs", "Sign", "Ceil", "Floor", "Round", "Reciprocal", "Sqrt", "Exp", "Log", "IsNaN"),
    *("Sin", "Cos", "Tan", "Asin", "Acos", "Atan"),
    *("Sinh", "Cosh", "Tanh", "Asinh", "Acosh", "Atanh"),
)
OPERATORS: dict[str, Callable[..., Any]] = {
    **_OF_TWO,
    **{kind: getattr(jnp, kind.lower()) for kind in _AS_IN_NUMPY},
    "Sum": lambda *xs: reduce(jnp.add, xs),
    "Mean": lambda *xs: reduce(jnp.add, xs) / len(xs),
    "Max": lambda *xs: reduce(jnp.maximum, xs),
    "Min": lambda *xs: reduce(jnp.minimum, xs),
    "Mod": lambda x, y, fmod=0: jnp.fmod(x, y) if fmod else jnp.mod(x, y),
    "Neg": jnp.negative,
    "Not": jnp.logical_not,
    "IsInf": _is_infinite,
    "Erf": lax.erf,
    "Where": _where,
    "Relu": lambda x: jnp.maximum(x, 0),
    "Clip": lambda x, min=None, max=None: jnp.clip(x, min, max),
    "LeakyRelu": lambda x, alpha=0.01: jax.nn.leaky_relu(x, alpha),
    "PRelu": _prelu,
    "ThresholdedRelu": lambda x, alpha=1.0: jnp.where(x > alpha, x, 0),
    "Elu": lambda x, alpha=1.0: jax.nn.elu(x, alpha),
    "Celu": lambda x, alpha=1.0: jax.nn.celu(x, alpha),
    "Selu": _selu,
    "Gelu": lambda x, approximate="none": jax.nn.gelu(x, approximate == "tanh"),
    "Sigmoid": jax.nn.sigmoid,
    "HardSigmoid": lambda x, alpha=0.2, beta=0.5: jnp.clip(alpha * x + beta, 0, 1),
    "Swish": lambda x, alpha=1.0: x * jax.nn.sigmoid(alpha * x),
    "HardSwish": jax.nn.hard_swish,
    "Mish": jax.nn.mish,
    "Softplus": jax.nn.softplus,
    "Softsign": jax.nn.soft_sign,
    "Shrink": _shrink,
    "Cast": _cast,
    "CastLike": lambda x, like, **_: _as_type(x, like.dtype),
    "Identity": lambda x: x,
    "Dropout": _dropout,
}
OLDER: dict[str, tuple[int, Callable[..., Any]]] = {
    **{kind: (7, partial(_from_axis, function)) for kind, function in _OF_TWO.items()},
    "PRelu": (7, _prelu_by_channel),
}
