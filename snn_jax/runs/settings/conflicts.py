"""Refusals of settings that are each valid, but do not go together."""

from collections.abc import Collection, Mapping
from typing import Any

from snn_jax.errors import InputError


def check_start(checkpoint: str | None, init: object, dense_as_conv: bool) -> None:
    if checkpoint and init:
        raise InputError(
            "ann.checkpoint takes an ANN as it is, and ann.init trains it further; unset one."
        )
    if init and dense_as_conv:
        raise InputError("ann.dense_as_conv is for a VGG that starts anew; set it to False.")


def check_weight_bits(weight_bits: int | None, leaky: bool) -> None:
    if weight_bits and leaky:
        raise InputError(
            "finetune.weight_bits keeps membrane potentials whole numbers, which a leak would "
            "not; set snn.leak=1 and finetune.learn_leaks=False."
        )


def check_still_input(values: Mapping[str, Any], left_to_data: Collection[str]) -> None:
    """Refuse what only frames or real values have a use for."""
    if "snn.timesteps" in left_to_data:
        raise InputError("snn.timesteps is None, which only snn.encoding=frames takes; set it.")
    for name in "data.mean", "data.std":
        if name in left_to_data and values["data.values"] != "real":
            raise InputError(f"{name} is None, which only data.values=real takes; give a number.")
    for name in "data.time_bins", "data.sensor_size":
        if values[name]:
            raise InputError(f"{name} needs snn.encoding=frames; set that too, or leave it unset.")


def check_per_channel(per_channel: bool, method: str | None) -> None:
    if per_channel and method != "percentile":
        raise InputError("conversion.per_channel needs conversion.method=percentile; set that too.")


def check_trained(method: str | None, levels: int | None) -> None:
    if method == "trained" and not levels:
        raise InputError("conversion.method=trained needs an ANN with a staircase; set ann.levels.")
