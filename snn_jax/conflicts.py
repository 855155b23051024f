"""Refusals of settings that are each valid, but do not go together."""

from typing import Any

from snn_jax.errors import InputError


def check_channels(channels: int, mean: Any, std: Any) -> None:
    for name, value in ("mean", mean), ("std", std):
        if isinstance(value, tuple) and len(value) not in (1, channels):
            raise InputError(
                f"The images have {channels} channel(s), and data.{name} {len(value)} "
                "values; give one value, or one per channel."
            )


def check_start(checkpoint: str | None, init: object, dense_as_conv: bool) -> None:
    if checkpoint and init:
        raise InputError(
            "ann.checkpoint takes an ANN as it is, and ann.init trains it further; unset one."
        )
    if init and dense_as_conv:
        raise InputError("ann.dense_as_conv is for a VGG that starts anew; set it to False.")


def check_window(window: int | None, timesteps: int) -> None:
    if window and window > timesteps:
        raise InputError(
            f"finetune.window is {window}, above snn.timesteps; choose at most {timesteps}, "
            "or leave it unset for full BPTT."
        )


def check_settling(settling: int, timesteps: int) -> None:
    if settling >= timesteps:
        raise InputError(f"snn.settling leaves no step to read; choose less than {timesteps}.")


def check_reset(reset: str, neuron: str) -> None:
    if reset == "zero" and neuron == "signed":
        raise InputError(
            "A signed neuron takes back what a reset subtracted; "
            "set snn.neuron=binary, or snn.reset=subtract."
        )


def check_weight_bits(weight_bits: int | None, leaky: bool) -> None:
    if weight_bits and leaky:
        raise InputError(
            "finetune.weight_bits keeps membrane potentials whole numbers, which a leak would "
            "not; set snn.leak=1 and finetune.learn_leaks=False."
        )


def check_per_channel(per_channel: bool, method: str | None) -> None:
    if per_channel and method != "percentile":
        raise InputError("conversion.per_channel needs conversion.method=percentile; set that too.")


def check_trained(method: str | None, levels: int | None) -> None:
    if method == "trained" and not levels:
        raise InputError("conversion.method=trained needs an ANN with a staircase; set ann.levels.")


def check_gradient(gradient: str, window: int | None, learn_leaks: bool) -> None:
    if gradient == "rate" and (window or learn_leaks):
        raise InputError(
            f"finetune.{'window' if window else 'learn_leaks'} needs a gradient through time; "
            "leave it at its default, or set finetune.gradient=bptt."
        )
