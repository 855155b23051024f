"""Every setting, with its default and the values that it takes.

Configs, the command line and the stage functions are all checked against this one table.
"""

from typing import Any

from snn_jax.data import load_dataset
from snn_jax.data.augmentation import AUGMENTATIONS
from snn_jax.errors import InputError
from snn_jax.kinds import (
    BELOW_ONE,
    COUNT,
    FLAG,
    NOT_NEGATIVE,
    POSITIVE,
    SHARE,
    TEXT,
    Kind,
    choice,
    number,
    per_channel,
    tuple_like,
    whole,
)
from snn_jax.models.catalogue import MODELS
from snn_jax.models.vgg import POOL
from snn_jax.spiking.encodings import ENCODINGS
from snn_jax.spiking.neurons import MAX_TIMESTEPS, NEURONS
from snn_jax.spiking.surrogates import ALPHA, SURROGATES

PRECISIONS = ("float32", "bfloat16")
ANN_OPTIMIZERS = ("sgd", "adamw", "muon")
METHODS = ("balance", "balance_stem", "percentile", "least_error", "trained")
GRADIENTS = ("bptt", "rate")

STEPS = whole(1, MAX_TIMESTEPS)
FEATURES = tuple_like("(32,'A',64,'A')", lambda x: x == POOL or COUNT.accepts(x))
IMAGE_SHAPE = Kind(
    "(height, width, channels)",
    lambda x: type(x) is tuple and len(x) == 3 and all(map(COUNT.accepts, x)),
)
THRESHOLDS = tuple_like("(2.5, 0.8), with a number above 0 for each layer", POSITIVE.accepts)
_DATA = load_dataset.__kwdefaults__ or {}

# A stored run lacks later fields, so no default may change.
# A field whose default is None may be left unset.
FIELDS: dict[str, tuple[Any, Kind]] = {
    "seed": (0, whole(0, 2**31 - 1)),
    "precision": ("float32", choice(PRECISIONS)),
    "save_seconds": (120, NOT_NEGATIVE),
    "data.name": (None, TEXT),
    "data.path": (None, TEXT),
    "data.image_size": (None, COUNT),
    "data.crop_fraction": (
        _DATA["crop_fraction"],
        number("above 0 and at most 1", lambda x: 0 < x <= 1),
    ),
    "data.augmentation": ("crop_flip", choice(AUGMENTATIONS)),
    "data.mean": (0.5, per_channel(SHARE)),
    "data.std": (0.5, per_channel(POSITIVE)),
    "data.train_examples": (None, COUNT),
    "data.test_examples": (None, COUNT),
    "data.test_fraction": (_DATA["test_fraction"], number("between 0 and 1", lambda x: 0 < x < 1)),
    "data.validation_examples": (_DATA["validation_examples"], COUNT),
    "model.name": ("vgg16", choice(MODELS)),
    "model.features": (None, FEATURES),
    "model.hidden": (None, tuple_like("(256,)", COUNT.accepts)),
    "model.widths": (None, tuple_like("(16,32,64,128)", COUNT.accepts)),
    "model.dropout": (0.2, BELOW_ONE),
    "model.dense_dropout": (0.5, BELOW_ONE),
    "model.batch_norm": (False, FLAG),
    "ann.epochs": (250, NOT_NEGATIVE),
    "ann.batch_size": (64, COUNT),
    "ann.optimizer": ("sgd", choice(ANN_OPTIMIZERS)),
    "ann.learning_rate": (0.01, POSITIVE),
    "ann.weight_decay": (5e-4, NOT_NEGATIVE),
    "ann.noise_steps": (None, STEPS),
    "ann.label_smoothing": (0.0, BELOW_ONE),
    "ann.dense_as_conv": (False, FLAG),
    "ann.levels": (None, STEPS),
    "ann.checkpoint": (None, TEXT),
    "ann.init": (None, TEXT),
    "snn.timesteps": (100, STEPS),
    "snn.leak": (1.0, SHARE),
    "snn.encoding": ("poisson", choice(ENCODINGS)),
    "snn.input_gain": (1.0, number("of at least 1", lambda x: x >= 1)),
    "snn.initial_potential": (0.0, SHARE),
    "snn.settling": (0, whole(0)),
    "snn.neuron": ("binary", choice(NEURONS)),
    "conversion.method": (None, choice(METHODS)),
    "conversion.scale": (None, POSITIVE),
    "conversion.examples": (512, COUNT),
    "conversion.percentile": (99.9, number("above 0 and at most 100", lambda x: 0 < x <= 100)),
    "conversion.per_channel": (False, FLAG),
    "conversion.long_timesteps": (None, STEPS),
    "finetune.epochs": (20, NOT_NEGATIVE),
    "finetune.batch_size": (32, COUNT),
    "finetune.learning_rate": (1e-4, POSITIVE),
    "finetune.gradient": ("bptt", choice(GRADIENTS)),
    "finetune.surrogate": ("stdb", choice(SURROGATES)),
    "finetune.alpha": (ALPHA, POSITIVE),
    "finetune.beta": (None, NOT_NEGATIVE),
    "finetune.gate": (False, FLAG),
    "finetune.window": (None, STEPS),
    "finetune.spike_penalty": (0.0, NOT_NEGATIVE),
    "finetune.spike_budget": (0.0, NOT_NEGATIVE),
    "finetune.learn_thresholds": (False, FLAG),
    "finetune.learn_leaks": (False, FLAG),
    "finetune.distillation": (0.0, SHARE),
}
DEFAULTS = {name: default for name, (default, _) in FIELDS.items()}
# A config starts from the paper's schedule of days, and a function from one that suits a notebook.
FUNCTION_DEFAULTS: dict[str, Any] = DEFAULTS | {
    "data.augmentation": "none",
    "ann.optimizer": "adamw",
    "ann.learning_rate": 2e-3,
    "ann.weight_decay": 0.05,
}


def check(section: str, **values: Any) -> dict[str, Any]:
    """Fields of one section, or of none, as plain values. Refuses any that is out of range."""
    checked = {}
    for key, value in values.items():
        name = f"{section}.{key}".lstrip(".")
        unset = value is None and DEFAULTS[name] is None
        checked[key] = None if unset else FIELDS[name][1].check(name, value)
    return checked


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
