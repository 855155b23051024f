"""New data for a network that is already trained: a test set, files or arrays."""

import os
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from snn_jax.data.binning import binned
from snn_jax.data.class_names import outputs_by_name
from snn_jax.data.events import read_recording
from snn_jax.data.frames import as_frames, conform_frames, padded
from snn_jax.data.levels import file_values
from snn_jax.data.parallel import map_ahead
from snn_jax.data.pixels import PICTURE_CHANNELS, decode_image
from snn_jax.data.preprocessing import Preprocessing, array_pixels, resize_and_crop, stack_images
from snn_jax.data.source import Reading
from snn_jax.data.sources import open_source
from snn_jax.data.split import Split
from snn_jax.errors import InputError


def load_test_split(
    path: str,
    class_names: Sequence[str],
    preprocessing: Preprocessing,
    needs_labels: bool = True,
    label_column: str | None = None,
) -> Split:
    """Reads the test split at `path`, or else the validation split, or else all its images.

    The images keep their saved order and are cut by `preprocessing`. Label i stands for
    `class_names[i]`; the data may hold any of those classes, or unless it `needs_labels` none.

    Raises:
        InputError: The data cannot be read, does not fit the input, or has other classes.
    """
    if not path:
        raise InputError("No data is named; give a folder or file of labelled images.")
    known = tuple(class_names)
    learned = needs_labels or preprocessing.targets != "classes"
    reading = Reading(
        for_training=False,
        known=preprocessing,
        class_names=known,
        frames=bool(preprocessing.time_bins),
        needs_labels=learned,
        targets=preprocessing.targets if learned else None,
        label_column=label_column,
    )
    source = open_source(None, path, reading)
    (name,) = reading.wanted(source.splits)
    images = source.splits[name].with_file_values(preprocessing.as_saved)
    if source.changes_in_time != bool(preprocessing.time_bins):
        found, wanted = (
            ("recordings", "images") if source.changes_in_time else ("images", "recordings")
        )
        raise InputError(f"{path} holds {found}, and the network takes {wanted}; give those.")
    names = source.class_names
    if learned and images.target_kind != preprocessing.targets:
        raise InputError(
            f"{path} holds {images.target_kind}, and the network gives {preprocessing.targets}; "
            "give arrays x and y of those."
        )
    means = preprocessing.target_mean
    if means and images.targets is not None and images.targets.shape[-1] != len(means):
        raise InputError(
            f"{path} has {images.targets.shape[-1]} values for each example or step, and the "
            f"network gives {len(means)}; give as many."
        )
    if names and known:
        present = np.unique(images.labels) if images.has_labels else np.arange(len(names))
        labels = np.zeros(len(names), np.int32)
        labels[present] = outputs_by_name([names[label] for label in present], known, path)
        images, names = images.relabelled(labels), known
    if source.changes_in_time:
        images = binned(images, preprocessing)
    split = Split(images, preprocessing, None, np.arange(len(images)), names)
    split.read([0])  # Refuses image files that cannot be this input before anything is compiled.
    return split


def read_images(
    paths: Sequence[str | os.PathLike[str]], preprocessing: Preprocessing
) -> np.ndarray:
    """Read image files as a network's input.

    Args:
        paths: The files. For a network that takes frames they are recordings or sound.
        preprocessing: How to cut them to size: a run's or a data set's.

    Returns:
        uint8 [N, H, W, C], or float32 for real values. Frames are [N, F, H, W, C], padded with NaN
        to the longest.

    Examples:
        >>> from PIL import Image
        >>> Image.new("RGB", (64, 48), "white").save("white.png")
        >>> snn_jax.data.read_images(["white.png"], dataset.preprocessing).shape
        (1, 28, 28, 1)
    """

    def read(path: str | os.PathLike[str]) -> np.ndarray:
        image = file_values(decode_image(path, str(path)), str(path), preprocessing.as_saved)
        return resize_and_crop(image, preprocessing)

    if preprocessing.time_bins:
        return padded([as_frames(read_recording(x), preprocessing, str(x)) for x in paths])
    return stack_images(map_ahead(read, paths), len(paths), preprocessing)


def conform_images(array: ArrayLike, preprocessing: Preprocessing) -> np.ndarray:
    """Turns a batch of images in any form that `.npz` files may hold into [N, H, W, C].

    Values are scaled as the training data's were, unless they are uint8 levels already.
    Images that already have the input's height and width are not cropped again.
    """
    if preprocessing.time_bins:
        return conform_frames(array, preprocessing)
    array = np.asarray(array)
    if not preprocessing.is_measurement and _is_one_image(array.shape, preprocessing):
        raise InputError(f"An array of shape {array.shape} is one image; pass `image[None]`.")
    is_deep = array.dtype == np.uint16 and preprocessing.values == "pixels"
    if is_deep and preprocessing.pixel_max is None and 0 < array.max(initial=0) < 256:
        raise InputError(
            "The image array is uint16 and stays below 256, so it may hold 8-bit pixels or dark "
            "16-bit ones; give x.astype(np.uint8) or (x >> 8).astype(np.uint8)."
        )
    images = array_pixels(array, preprocessing, "The image array")
    if images.shape[1:] == preprocessing.shape and images.dtype == preprocessing.dtype:
        return images
    if images.shape[1:3] == preprocessing.shape[:2]:
        return stack_images(images, len(images), preprocessing)
    resized = (resize_and_crop(image, preprocessing) for image in images)
    return stack_images(resized, len(images), preprocessing)


def _is_one_image(shape: tuple[int, ...], preprocessing: Preprocessing) -> bool:
    height, width, channels = preprocessing.shape
    if len(shape) != 3:
        return False
    if channels not in PICTURE_CHANNELS:
        return shape in (preprocessing.shape, (channels, height, width))
    return shape[2] in (1, 3, 4) and shape[2] != width
