"""The mean and the standard deviation by which a network scales its input."""

import itertools
import math
from typing import Any

import numpy as np

from snn_jax import kinds
from snn_jax.data.frames import padding_of
from snn_jax.data.preprocessing import Preprocessing
from snn_jax.errors import InputError

MEAN = kinds.per_channel(kinds.number("", lambda x: True))
STD = kinds.per_channel(kinds.POSITIVE)
_MOSTLY = 0.5  # Counts of events have at least this share of zeros.


def standardise(x: Any, mean: Any, std: Any) -> Any:
    """(p/255 − mean) / std for uint8 pixels p [N, H, W, C], and (v − mean) / std for floats v.

    Where there is one channel, several means or deviations go along W, as a table's features do.
    """
    shape = (1, 1, -1, 1) if x.shape[-1] == 1 else (1, 1, 1, -1)
    mean = np.reshape(mean, shape).astype(np.float32)
    std = np.reshape(std, shape).astype(np.float32)
    values = x.astype(np.float32) / 255 if x.dtype == np.uint8 else x
    return (values - mean) / std


def measure_scaling(x: np.ndarray, mean: Any = None, is_table: bool = False) -> tuple[Any, Any]:
    """The mean and the std that suit real values [..., H, W, C], to three digits of the std.

    Counts of events keep a mean of 0, so that they stay spikes. Other values are centred by channel
    or feature, unless a `mean` is given. The std is the root mean square of what is left: one for
    all, or one for each feature of a table, since those have different units.
    """
    x = x[~padding_of(x)]
    columns = x.reshape(-1, x.shape[-1] if x.shape[-1] > 1 or x.shape[-3] > 1 else x.shape[-2])
    for values in columns.T if is_table else [columns]:
        _check_no_stray(values, share=0, fix="or give data.mean and data.std")
    are_events = x.min() >= 0 and not (x % 1).any() and np.mean(x == 0) >= _MOSTLY
    if mean is None:
        mean = 0.0 if are_events and not is_table else columns.mean(0, np.float64)
    if np.size(mean) not in (1, columns.shape[1]):
        return mean, 1.0  # which `check_scaling` refuses
    rms = np.sqrt(np.mean((columns - mean) ** 2, axis=0 if is_table else None))
    stds = [float(f"{value:.3g}") or 1.0 for value in np.ravel(rms)]
    decimals = [2 - math.floor(math.log10(std)) for std in stds]
    means = list(map(round, np.ravel(mean).tolist(), itertools.cycle(decimals)))
    return _one_or_all(means), _one_or_all(stds)


def scaling_over_range(x: np.ndarray, mean: Any, std: Any) -> tuple[Any, Any]:
    """A `mean` and a `std` that are meant for pixels in 0-1, in the units of real values `x`."""
    fix = "or set data.values=real and give data.mean and data.std in the data's units"
    _check_no_stray(x, share=0.01, fix=fix)
    low, high = float(x.min()), float(x.max())
    if 0 <= low <= high / 2:  # Zero means no events or no light, unless the data is far from it.
        low = 0.0
    span = high - low or 1.0
    means, stds = low + span * np.ravel(mean), span * np.ravel(std)
    return _one_or_all(means.tolist()), _one_or_all(stds.tolist())


def _check_no_stray(x: np.ndarray, share: float, fix: str) -> None:
    """Refuses values whose farthest one, or farthest `share`, would decide the scaling alone."""
    distinct = np.unique(x).astype(np.float64)
    outwards = distinct[np.argsort(np.abs(distinct - np.median(distinct)))]
    rest = outwards[: -max(1, int(share * len(distinct)))]
    if len(rest) > 1 and np.ptp(distinct) > 100 * np.ptp(rest):
        raise InputError(
            f"The training data has the value {outwards[-1]:g}, where nearly all others lie from "
            f"{rest.min():g} to {rest.max():g}, and scaling by it would flatten them. Mend or "
            f"remove it, {fix}."
        )


def _one_or_all(values: list[float]) -> float | tuple[float, ...]:
    return tuple(values) if len(values) > 1 else values[0]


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
