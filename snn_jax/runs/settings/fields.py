"""Every field of a config: the stages' settings, and those that only a whole run has."""

from dataclasses import dataclass

from snn_jax.core.surrogates import ALPHA
from snn_jax.data.options import DataOptions
from snn_jax.energy import Prices
from snn_jax.errors import InputError
from snn_jax.kinds import (
    BELOW_ONE,
    CHANNEL_ORDER,
    COUNT,
    FLAG,
    NOT_NEGATIVE,
    POSITIVE,
    SEED,
    STEPS,
    TEXT,
    Options,
    choice,
    setting,
    tuple_like,
    whole,
)
from snn_jax.methods.encoders import ENCODERS
from snn_jax.methods.losses import LOSSES
from snn_jax.models.catalogue import MODELS
from snn_jax.models.vgg import POOL, Features
from snn_jax.simulation.options import NEURONS, SURROGATE, Rule, Simulation
from snn_jax.stages.convert import ConversionOptions
from snn_jax.stages.finetune import FinetuneOptions
from snn_jax.stages.train_ann import AnnOptions

FEATURES = tuple_like("(32,'A',64,'A')", lambda x: x == POOL or COUNT.accepts(x))


@dataclass(frozen=True)
class RunOptions(Options):
    section = ""

    seed: int = setting(
        0,
        SEED,
        "decides all that is random",
    )
    save_seconds: float = setting(120, NOT_NEGATIVE, "the time between checkpoints")
    unlabelled_class: int | None = setting(
        None,
        whole(0),
        "trains [the steps that have no class](signals.md#heartbeats) as the class of this number",
        section="data",
    )
    long_timesteps: int | None = setting(
        None,
        STEPS,
        "also tests unscaled, ungraded neurons at this T",
        section="conversion",
    )


@dataclass(frozen=True)
class ModelOptions(Options):
    section = "model"

    name: str = setting(
        "vgg16",
        choice(MODELS),
        "`vgg` takes the next two fields, `compact` [fits its "
        "input](events.md#what-the-presets-fit), and `pretrained` [is imported](importing.md)",
    )
    features: Features | None = setting(
        None,
        FEATURES,
        "widths of 3×3 convolutions, and `'A'` for an average pool",
    )
    hidden: tuple[int, ...] | None = setting(
        None,
        tuple_like("(256,)", COUNT.accepts),
        "widths of dense layers",
    )
    widths: tuple[int, ...] | None = setting(
        None,
        tuple_like("(16,32,64,128)", COUNT.accepts),
        "channels of a `resnet`'s stages; unset is (64,128,256,512)",
    )
    dropout: float = setting(
        0.2,
        BELOW_ONE,
        "after convolutions that no pool follows",
    )
    dense_dropout: float = setting(0.5, BELOW_ONE, "after dense layers")
    batch_norm: bool = setting(
        False,
        FLAG,
        "trains with [batch norm](few-steps.md#training-the-ann-for-few-steps), folded in before "
        "conversion",
    )
    levels: int | None = setting(
        None,
        STEPS,
        "trains on [QCFS](few-steps.md#training-the-ann-for-few-steps) of this many "
        "levels; set it to T",
        section="ann",
    )


@dataclass(frozen=True)
class StartOptions(Options):
    """Where the ANN comes from, if not from random weights."""

    section = "ann"

    checkpoint: str | None = setting(
        None, TEXT, "a run or [trained network](importing.md), used instead of training"
    )
    init: str | None = setting(
        None, TEXT, "the same, but [trained further](importing.md#training-it-further)"
    )
    channel_order: str = setting(
        "rgb",
        CHANNEL_ORDER,
        "[the colours](importing.md#pixels-and-classes) that an imported network expects",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.checkpoint and self.init:
            raise InputError(
                "ann.checkpoint takes an ANN as it is, and ann.init trains it further; unset one."
            )


@dataclass(frozen=True)
class SurrogateOptions(Options):
    """A `Rule`'s surrogate, as plain data."""

    section = "finetune"

    surrogate: str = setting("stdb", SURROGATE, "[the surrogate gradient](method.md#fine-tuning)")
    alpha: float = setting(ALPHA, POSITIVE, "the surrogate's height")
    beta: float | None = setting(
        None,
        NOT_NEGATIVE,
        "its decay; unset is 0.01 for `stdb`, 1 for `exponential`, π for `arctan` and 2 for "
        "`fast_sigmoid`",
    )


_OPTIONS: tuple[type[Options], ...] = (
    DataOptions,
    AnnOptions,
    ModelOptions,
    StartOptions,
    Simulation,
    ConversionOptions,
    RunOptions,
    FinetuneOptions,
    SurrogateOptions,
    Rule,
    Prices,
)
_SECTIONS = ("", "data", "model", "ann", "snn", "conversion", "finetune", "prices")
# A stored run lacks later fields, so a new field's default must be what was done before.
FIELDS = {
    name: declared
    for section in _SECTIONS
    for options in _OPTIONS
    for name, declared in options.settings().items()
    if name.rpartition(".")[0] == section
}
DEFAULTS = {name: field.default for name, field in FIELDS.items()}
FITTED = tuple(name for name, field in FIELDS.items() if field.fitted)
CATALOGUES = {catalogue.field: catalogue for catalogue in (NEURONS, ENCODERS, LOSSES)}
