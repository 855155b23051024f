"""The fields that a config leaves to its data, by setting them to None."""

import logging
import math
from collections.abc import Mapping
from typing import Any

from flax.traverse_util import unflatten_dict
from ml_collections import ConfigDict

from snn_jax.data import Dataset
from snn_jax.data.scaling import measure_scaling, scaling_over_range
from snn_jax.data.targets import BY_STEP
from snn_jax.errors import InputError
from snn_jax.runs.settings.config import flatten, resolve, takes_frames
from snn_jax.runs.settings.fields import FITTED

logger = logging.getLogger(__name__)

# A stage takes this many steps times the square root of the number of training examples.
# Fine-tuning alone learns from the order, and a step on rows costs less than one on maps.
ANN_STEPS = 7
FINETUNING_STEPS = {"maps": 45, "rows": 70}
READOUT_LEAK = 0.7  # for targets by step: a time constant of about three steps
SURVEYED_VALUES = 2**24
SCALING = ("data.values", "data.mean", "data.std")


def left_to_data(config: ConfigDict, preprocessing: Mapping[str, Any] | None = None) -> list[str]:
    """Data that by its `preprocessing` is not the expected pixels decides its scaling too."""
    values = flatten(config)
    if preprocessing and preprocessing["as_saved"] and config.data.values == "pixels":
        return [*SCALING, *left_to_data(config)]
    names = (*FITTED, "data.time_bins") if takes_frames(config.snn.encoding) else FITTED
    return [name for name in names if values[name] is None]


def scaled_as(config: ConfigDict, trained: Mapping[str, Any] | None) -> ConfigDict:
    """`config` for a trained ANN, which must see its input as the run `trained` did."""
    names = [
        name
        for name in left_to_data(config, trained and trained["preprocessing"])
        if name in SCALING
    ]
    if names and not trained:
        raise InputError(
            f"{names[0]} is None, but a trained network needs the scaling that it was trained "
            "with; set data.mean and data.std, to 0 and 1 for the values themselves."
        )
    theirs = flatten(trained["config"]) if trained else {}
    return _with(config, {name: theirs[name] for name in names})


def fitted(config: ConfigDict, dataset: Dataset, earlier: Mapping[str, Any] | None) -> ConfigDict:
    """`config`, with a value for each such field: that of an `earlier` start, or the data's."""
    if not (names := left_to_data(config, vars(dataset.preprocessing))):
        return config
    values = flatten(earlier["config"]) if earlier else _suiting(config, dataset)
    chosen = {name: values[name] for name in names}
    shown = (f"{name}={value!s:.40}" for name, value in chosen.items())
    logger.info("Fitted to the data: %s.", ", ".join(shown))
    return _with(config, chosen)


def record_of(config: ConfigDict, dataset: Dataset) -> dict[str, Any]:
    """For run.json: the fields that are fitted, and what `config` had asked of any of them."""
    names, values = left_to_data(config, vars(dataset.preprocessing)), flatten(config)
    asked = {name: values[name] for name in names if values[name] is not None}
    return {"fitted": names, "asked": asked}


def has_own_units(record: Mapping[str, Any]) -> bool:
    """Whether a run's network takes arrays, or gives values, in its training data's units."""
    preprocessing = record["preprocessing"]
    scales = preprocessing["pixel_max"], preprocessing.get("target_mean")
    return preprocessing["as_saved"] or scales != (None, None)


def epochs_for(steps_per_root: int, examples: int, batch_size: int) -> int:
    """Whole epochs for steps_per_root·√examples steps, so that a small set is seen more often.

    >>> epochs_for(45, examples=800, batch_size=32), epochs_for(45, 60_000, 32)
    (51, 6)
    """
    return math.ceil(steps_per_root * math.sqrt(examples) / max(1, examples // batch_size))


def _with(config: ConfigDict, values: dict[str, Any]) -> ConfigDict:
    return resolve(unflatten_dict(flatten(config) | values, sep=".")) if values else config


def _suiting(config: ConfigDict, dataset: Dataset) -> dict[str, Any]:
    preprocessing, examples = dataset.preprocessing, len(dataset.train)
    surveyed = 1 + SURVEYED_VALUES // math.prod(preprocessing.example_shape)
    is_table = preprocessing.height == 1 and not preprocessing.time_bins
    x = dataset.train.first(surveyed)
    if preprocessing.as_saved and config.data.values == "pixels":
        mean, std = scaling_over_range(x, config.data.mean, config.data.std)
    elif config.data.mean is None or config.data.std is None:
        mean, std = measure_scaling(x, config.data.mean, is_table)
    else:
        mean, std = config.data.mean, config.data.std
    steps = FINETUNING_STEPS["maps" if min(preprocessing.shape[:2]) > 1 else "rows"]
    return {
        "data.time_bins": preprocessing.time_bins,
        "data.values": preprocessing.values,
        "data.mean": mean,
        "data.std": std,
        "ann.epochs": epochs_for(ANN_STEPS, examples, config.ann.batch_size),
        "snn.timesteps": preprocessing.time_bins,
        "snn.readout_leak": READOUT_LEAK if preprocessing.targets in BY_STEP else 1.0,
        "finetune.epochs": epochs_for(steps, examples, config.finetune.batch_size),
    }
