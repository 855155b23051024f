"""From a name or a path to three splits that are ready to batch."""

import collections
import dataclasses
import logging
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from snn_jax.data import binning
from snn_jax.data.cache import ImageCache
from snn_jax.data.options import LoadOptions
from snn_jax.data.parallel import DECODING_THREADS, map_ahead
from snn_jax.data.partition import check_targets, partition
from snn_jax.data.pixels import check_channels, drop_unused_colour
from snn_jax.data.preprocessing import Preprocessing, check_signal_size, is_signal, resize_and_crop
from snn_jax.data.source import LabelledImages, Reading
from snn_jax.data.sources import open_source
from snn_jax.data.sources.recordings import from_python
from snn_jax.data.split import Split
from snn_jax.data.targets import measure_targets
from snn_jax.errors import InputError
from snn_jax.kinds import with_keywords_of

logger = logging.getLogger(__name__)

MAX_NATIVE_SIDE = 256
MAX_CACHE_BYTES = 2 * 2**30
_SURVEY_IMAGES, _SURVEY_PIXELS = 500, 40_000_000
_SMALL_IMAGE_PIXELS = 128 * 128


@dataclasses.dataclass(frozen=True)
class Dataset:
    """Three splits with no image in common.

    Attributes:
        train: The images that are learned from.
        validation: Those that choose scales and checkpoints.
        test: Those that choose nothing.
        class_names: Label i stands for `class_names[i]`. Values have none.
        preprocessing: How images are cut to size.
    """

    train: Split
    validation: Split
    test: Split
    class_names: tuple[str, ...]
    preprocessing: Preprocessing

    def __repr__(self) -> str:
        return (
            f"Dataset({len(self.train):,} training, {len(self.validation):,} validation and "
            f"{len(self.test):,} test examples of "
            f"{self.preprocessing.example_shape}, {len(self.class_names):,} classes)"
        )

    def among(self, class_names: tuple[str, ...]) -> "Dataset":
        """The same images, labelled by places in `class_names`, which include this data's."""
        labels = np.array([class_names.index(name) for name in self.class_names], np.int32)
        splits = self.train, self.validation, self.test
        train, validation, test = (split.relabelled(labels, class_names) for split in splits)
        return Dataset(train, validation, test, class_names, self.preprocessing)

    def with_preprocessing(self, **changes: Any) -> "Dataset":
        """The same examples, such as with other `channels`."""
        new = dataclasses.replace(self.preprocessing, **changes)
        splits = self.train, self.validation, self.test
        train, validation, test = (dataclasses.replace(x, preprocessing=new) for x in splits)
        return Dataset(train, validation, test, self.class_names, new)


@with_keywords_of(LoadOptions)
def load_dataset(
    *,
    seed: int = 0,
    shape: tuple[int, int, int] | None = None,
    for_learning: bool = True,
    values: str | None = None,
    frames: bool = False,
    recordings: Any = None,
    like: Preprocessing | None = None,
    **settings: Any,
) -> Dataset:
    """Loads labelled examples. docs/data.md lists the layouts, formats and limits.

    Args:
        seed: Decides which examples each split gets.
        shape: (H, W, C) of a trained network's input, used instead of `image_size`.
        for_learning: If not, the training images only set thresholds. They may then lack any class,
            or have no labels, or have values to predict in their place.
        values: `pixels` gives 8-bit levels. `real` gives float32 values as they were saved, and
            also reads tables [N, features]. None gives levels for what is plainly 8-bit pixels, and
            takes anything else as it was saved.
        frames: Arrays have a time axis after their first: they are frames or sequences.
            `time_bins` and `frame_ms` imply it.
        recordings: Used instead of `name` and `path`: a data set of pairs (events, label), such as
            Tonic's, or a dict of them under `train`, `validation` and `test`.
        like: A run's `preprocessing`, to scale values and choose columns as that run did.
        **settings: The other fields of `data` in a config.

    Raises:
        InputError: The data or an argument cannot be used.

    Returns:
        The training, validation and test images.

    Examples:
        >>> snn_jax.data.load_dataset(name="fashion_mnist_sample").preprocessing.shape
        (28, 28, 1)
    """
    options = LoadOptions(**settings)
    if like and values is None:
        values = like.values
    # A frozen network takes whatever targets there are, unless a run has taught it values.
    learns = for_learning or bool(like and like.targets != "classes")
    reading = Reading(
        known=like,
        values=values,
        frames=frames or bool(options.time_bins or options.frame_ms),
        needs_labels=learns,
        targets=options.targets or (like.targets if like and learns else None),
        label_column=options.label_column,
    )
    if recordings is None:
        source = open_source(options.name, options.path, reading)
    else:
        source = from_python(recordings, reading.targets)
    if reading.frames and not source.changes_in_time:
        raise InputError(
            f"{options.path or options.name} holds still images, which have no frames; give "
            "recordings, or set snn.encoding=direct and leave data.time_bins unset."
        )
    check_targets(source, reading.targets, for_learning)
    parts: Sequence[LabelledImages] = partition(source, options, seed)
    learned = _learned(parts[0], like, learns) if learns or source.changes_in_time else {}
    if source.changes_in_time:
        preprocessing = dataclasses.replace(binning.find_input(parts, options, like), **learned)
        binned = [binning.binned(part, preprocessing, checked=like is None) for part in parts]
        return _dataset(binned, [None] * 3, preprocessing, source.class_names)

    shapes, deep_peaks = _survey(parts[0])
    if like:
        as_saved = like.as_saved
    else:
        has_own_units = values is None or (values == "real" and for_learning and not shape)
        as_saved = source.as_saved or (has_own_units and len(deep_peaks) == len(shapes))
        if not as_saved:
            _check_bright(deep_peaks)
    preprocessing = Preprocessing(
        *_input_shape(shapes, options.image_size, shape),
        options.crop_fraction,
        pixel_min=like.pixel_min if like else 0.0,
        pixel_max=like.pixel_max if like else None,
        values="real" if as_saved or source.columns else values or "pixels",
        columns=source.columns,
        interpolation=options.interpolation or "bilinear",
        resize=options.resize or "crop",
        as_saved=as_saved,
        label_column=like.label_column if like else source.label_column,
        **learned,
    )
    parts = [part.with_file_values(as_saved) for part in parts]
    count = sum(map(len, parts))
    if count * np.prod(preprocessing.shape) * parts[0].read(0).itemsize > MAX_CACHE_BYTES:
        return _dataset(parts, [None] * 3, preprocessing, source.class_names)
    logger.info("Decoding %d images.", count)
    # Decoding a small image is mostly Python, which threads would only slow down.
    are_small = np.mean([h * w for h, w, _ in shapes]) < _SMALL_IMAGE_PIXELS
    threads = 1 if are_small else DECODING_THREADS
    size = preprocessing.height, preprocessing.width
    caches = [ImageCache(_views(part, preprocessing, threads), *size) for part in parts]
    if not shape:
        channels = max(cache.channels for cache in caches)
        preprocessing = dataclasses.replace(preprocessing, channels=channels)
    return _dataset(parts, caches, preprocessing, source.class_names)


def _learned(train: LabelledImages, like: Preprocessing | None, learns: bool) -> dict[str, Any]:
    """The fields of `Preprocessing` that describe the targets."""
    kind, mean, std = train.target_kind or "classes", None, None
    if like and like.targets == kind:
        mean, std = like.target_mean, like.target_std
    elif learns and train.targets is not None and kind != "classes_by_step":
        mean, std = measure_targets(train.targets)
    return {"targets": kind, "target_mean": mean, "target_std": std}


def _dataset(
    parts: Sequence[LabelledImages],
    caches: Sequence[ImageCache | None],
    preprocessing: Preprocessing,
    class_names: tuple[str, ...],
) -> Dataset:
    train, validation, test = (
        Split(part, preprocessing, cache, np.arange(len(part)), class_names)
        for part, cache in zip(parts, caches, strict=True)
    )
    return Dataset(train, validation, test, class_names, preprocessing)


def _survey(images: LabelledImages) -> tuple[list[tuple[int, ...]], list[np.generic]]:
    """(h, w, c) of the first images, and the greatest value in each file of more than 8 bits."""
    shapes, deep_peaks, pixels = [], [], 0
    for index in range(min(len(images), _SURVEY_IMAGES)):
        image = drop_unused_colour(images.read(index))
        shapes.append(image.shape)
        if images.stamp and image.dtype != np.uint8:
            deep_peaks.append(image.max())
        pixels += image.shape[0] * image.shape[1]
        if pixels > _SURVEY_PIXELS:
            break
    return shapes, deep_peaks


def _check_bright(deep_peaks: list[np.generic]) -> None:
    """As pixels, 16-bit files keep their upper 8 bits."""
    peak = max((int(peak) for peak in deep_peaks if isinstance(peak, np.uint16)), default=0)
    if 0 < peak < 2**12:
        raise InputError(
            f"The 16-bit images reach only {peak} of 65535, and would be nearly black as 8-bit "
            "pixels; save them with 8 bits, or as an .npz file with data.values=real."
        )


def _input_shape(
    shapes: list[tuple[int, ...]], image_size: int | None, wanted: tuple[int, int, int] | None
) -> tuple[int, int, int]:
    channels = max(c for _, _, c in shapes)
    if not wanted:
        return *(_square_size(shapes, image_size) if image_size else _native_size(shapes)), channels
    check_channels(channels, wanted[2], "The data")
    check_signal_size(_commonest_size(shapes), wanted[:2], "The data")
    if _commonest_size(shapes) != wanted[:2]:
        logger.info("Resizing the images to the network's %dx%d.", wanted[1], wanted[0])
    return wanted


def _commonest_size(shapes: list[tuple[int, ...]]) -> tuple[int, int]:
    sizes = collections.Counter((height, width) for height, width, _ in shapes)
    return max(sorted(sizes), key=sizes.__getitem__)


def _square_size(shapes: list[tuple[int, ...]], side: int) -> tuple[int, int]:
    height, width = _commonest_size(shapes)
    if is_signal(height, width) and min(height, width) <= MAX_NATIVE_SIDE:
        raise InputError(
            f"data.image_size would keep only a central square of these {height}x{width} signals; "
            "set it to None to keep them whole."
        )
    return side, side


def _native_size(shapes: list[tuple[int, ...]]) -> tuple[int, int]:
    height, width = _commonest_size(shapes)
    short, long = sorted((height, width))
    # A square would lose most of a strip, so asking for one is no help.
    is_strip = short <= MAX_NATIVE_SIDE and long >= 3 * short
    if long > MAX_NATIVE_SIDE and not is_strip:
        raise InputError(
            f"The images are {width}x{height}, and sides over {MAX_NATIVE_SIDE} are not used "
            "unasked; set data.image_size, for example to 64 or 224."
        )
    if len({shape[:2] for shape in shapes}) > 1:
        logger.warning("The images differ in size; using the commonest, %dx%d.", width, height)
    return height, width


def _views(
    images: LabelledImages, preprocessing: Preprocessing, threads: int
) -> Iterator[np.ndarray]:
    def view(index: int) -> np.ndarray:
        return drop_unused_colour(resize_and_crop(images.read(index), preprocessing))

    indices = range(len(images))
    return map(view, indices) if threads == 1 else map_ahead(view, indices, threads)
