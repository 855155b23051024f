"""The mean and the standard deviation by which a network scales its input."""

from typing import Any

import numpy as np

from snn_jax import kinds
from snn_jax.data.preprocessing import Preprocessing
from snn_jax.errors import InputError

MEAN = kinds.per_channel(kinds.number("", lambda x: True))
STD = kinds.per_channel(kinds.POSITIVE)


def standardise(x: Any, mean: Any, std: Any) -> Any:
    """(p/255 − mean) / std for uint8 pixels p [N, H, W, C], and (v − mean) / std for floats v.

    Where there is one channel, several means or deviations go along W, as a table's features do.
    """
    shape = (1, 1, -1, 1) if x.shape[-1] == 1 else (1, 1, 1, -1)
    mean = np.reshape(mean, shape).astype(np.float32)
    std = np.reshape(std, shape).astype(np.float32)
    values = x.astype(np.float32) / 255 if x.dtype == np.uint8 else x
    return (values - mean) / std


def check_mean(mean: Any, values: str) -> Any:
    mean = MEAN.check("data.mean", mean)
    if values == "pixels" and not kinds.per_channel(kinds.SHARE).accepts(mean):
        raise InputError(
            f"data.mean is {mean}, but for pixels must be a number from 0 to 1, or one per "
            "channel; divide it by 255, or set data.values=real."
        )
    return mean


def check_scaling(preprocessing: Preprocessing, mean: Any, std: Any) -> tuple[Any, Any]:
    """`mean` and `std` as plain data, if they suit this input."""
    scaling = {"mean": check_mean(mean, preprocessing.values), "std": STD.check("data.std", std)}
    count, unit = preprocessing.channels, "channel"
    if preprocessing.is_measurement and count == 1:
        count, unit = preprocessing.width, "feature"
    for name, value in scaling.items():
        if np.size(value) not in (1, count):
            raise InputError(
                f"The images have {count} {unit}(s), and data.{name} {np.size(value)} "
                f"values; give one value, or one per {unit}."
            )
    return scaling["mean"], scaling["std"]
