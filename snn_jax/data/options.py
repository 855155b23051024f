"""The `data` section of a config."""

from dataclasses import dataclass

from snn_jax.data.events import MAX_SENSOR_SIDE
from snn_jax.data.preprocessing import INTERPOLATION, RESIZE, VALUES
from snn_jax.data.scaling import MEAN, STD
from snn_jax.data.targets import TARGETS
from snn_jax.kinds import (
    COUNT,
    POSITIVE,
    SEED,
    STEPS,
    TEXT,
    Kind,
    Options,
    choice,
    number,
    setting,
    whole,
)

AUGMENTATIONS = (
    "none",
    "shift",
    "crop_flip",
    "shift_flip",
    "shift4_flip",
    "swap_halves",
    "imagenet",
)
SENSOR_SIZE = Kind(
    f"(width, height), each from 1 to {MAX_SENSOR_SIDE}",
    lambda x: (
        type(x) is tuple
        and len(x) in (2, 3)  # Tonic's sensor_size ends with the polarities
        and all(map(whole(1, MAX_SENSOR_SIDE).accepts, x))
    ),
)
FRAME_MS = Kind("a number above 0, or relative", lambda x: x == "relative" or POSITIVE.accepts(x))


@dataclass(frozen=True)
class LoadOptions(Options):
    """Those that `load_dataset` takes as they are."""

    section = "data"

    name: str | None = setting(
        None, TEXT, "a TFDS data set such as `cifar10`, or [one that is bundled](data.md#by-name)"
    )
    path: str | None = setting(None, TEXT, "your own folder or file, used instead of the name")
    targets: str | None = setting(
        None,
        TARGETS,
        "[what is learned](data.md#targets): a class or values, for each example or for each step; "
        "unset is the kind that the labels are, where only one fits",
    )
    label_column: str | None = setting(
        None,
        TEXT,
        "the column of [a CSV table](data.md#tables) that holds the labels; unset is the one with "
        "a usual name, or else the only one that can",
    )
    time_bins: int | None = setting(
        None,
        STEPS,
        "how many frames the longest [recording](events.md#frames) fills; unset is 10 for a camera "
        "and 100 for channels, or follows from `data.frame_ms`, or from frames that come binned",
    )
    frame_ms: float | str | None = setting(
        None,
        FRAME_MS,
        "how long [a frame](events.md#frames) lasts, in every recording; unset, the training "
        "recordings decide it, and for sound it is 20. `relative` cuts each into equal shares",
    )
    sensor_size: tuple[int, ...] | None = setting(
        None, SENSOR_SIZE, "an event camera's (width, height); unset finds it from the recordings"
    )
    image_size: int | None = setting(
        None,
        whole(1, 2048),
        "the side of a square input; unset keeps the data's size. "
        "For frames it is the longest side that is allowed",
    )
    crop_fraction: float = setting(
        1.0,
        number("above 0 and at most 1", lambda x: 0 < x <= 1),
        "the share of an image's short side that testing keeps",
    )
    interpolation: str | None = setting(
        None, INTERPOLATION, "the filter that resizes; unset is a model folder's own, or bilinear"
    )
    resize: str | None = setting(
        None,
        RESIZE,
        "`crop` keeps a picture's proportions and `squash` does not; unset is a model folder's "
        "own, or `crop`",
    )
    train_examples: int | None = setting(
        None, COUNT, "use only this many training images, validation included, drawn evenly"
    )
    test_examples: int | None = setting(None, COUNT, "the same for test images")
    test_fraction: float = setting(
        0.2,
        number("between 0 and 1", lambda x: 0 < x < 1),
        "the share that is tested on, of data that has no test split",
    )
    validation_examples: int = setting(
        1000, COUNT, "the most images that choose scales and checkpoints; never test images"
    )


@dataclass(frozen=True)
class DataOptions(LoadOptions):
    values: str = setting(
        "pixels",
        VALUES,
        "`pixels` are 8-bit levels, where the data plainly is that. [`real`](data.md#real-values) "
        "takes floats as they are, in images, signals and tables",
    )
    split_seed: int | None = setting(
        None, SEED, "decides which examples are trained, validated and tested on; unset is `seed`"
    )
    augmentation: str = setting(
        "none",
        choice(AUGMENTATIONS),
        "[what training sees](data.md#size-and-channels) of an image",
    )
    mean: float | tuple[float, ...] = setting(
        0.5,
        MEAN,
        "pixels p become (p/255 − mean) / std, and real values v become (v − mean) / std. Poisson "
        "input needs the result in [−1, 1]. For real values, `None` "
        "[measures it](events.md#what-the-presets-fit)",
        fitted=True,
    )
    std: float | tuple[float, ...] = setting(0.5, STD, "see `data.mean`", fitted=True)
