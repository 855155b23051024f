"""Recordings of events: files in one folder per class, or a data set in Python, as Tonic's are."""

import dataclasses
import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from snn_jax.data.events import as_events, is_events, is_recording_name, read_recording
from snn_jax.data.files import files_under, is_image_name, subfolders
from snn_jax.data.source import SPLIT_ALIASES, Reading, Recording, Source, source_from_names
from snn_jax.data.sources import folders
from snn_jax.data.sources.arrays import class_names_of
from snn_jax.errors import InputError

logger = logging.getLogger(__name__)

Listed = tuple[list[str], Callable[[int], Any]]  # each recording's class, and its reading function


def recognises(root: Path) -> bool:
    """Whether the class folders in `root`, or in its first split, hold recordings and no image."""
    split = next(iter(folders.split_folders(root, quiet=True).values()))
    has_recording = False
    for class_folder in subfolders(split):
        for file in files_under(class_folder):
            if is_image_name(file):
                return False
            has_recording |= is_recording_name(file)
        if has_recording:
            return True
    return False


def read(root: Path, reading: Reading) -> Source:
    """Lists `root/<split>/<class>/` or `root/<class>/`, without opening any file."""
    found = folders.split_folders(root)
    if reading.for_training and "train" not in found:
        raise folders.no_training_split(next(iter(found.values())))
    listed = {
        split: _list_split(found[split], reading.for_training and split == "train")
        for split in reading.wanted(found)
    }
    return dataclasses.replace(source_from_names(listed), changes_in_time=True)


def from_python(recordings: Any) -> Source:
    """One data set, or a dict of them by split. Each is as `labels_and_reader` takes it."""
    splits = recordings if isinstance(recordings, Mapping) else {"train": recordings}
    if "train" not in splits or not set(splits) <= set(SPLIT_ALIASES):
        raise InputError(
            f"`recordings` has the keys {list(splits)}; give train, and perhaps validation or test."
        )
    listed: dict[str, Listed] = {}
    for split, data in splits.items():
        labels, read_one = labels_and_reader(data, f"The {split} recordings")
        listed[split] = class_names_of(labels, f"The labels of the {split} recordings"), read_one
    return dataclasses.replace(source_from_names(listed), changes_in_time=True)


def labels_and_reader(data: Any, name: str) -> tuple[np.ndarray, Callable[[int], Recording]]:
    """Of a pair (recordings, labels), or of anything whose items are pairs (recording, label)."""
    try:
        if isinstance(data, tuple) and len(data) == 2 and not isinstance(data[0], tuple):
            data = list(zip(*data, strict=True))
        # Tonic's `targets` would save this pass, but leave out its target_transform.
        labels = np.array([_pair(data[index])[1] for index in range(len(data))])
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} cannot be read ({error}); give a data set of pairs (events, label), as "
            "Tonic's are, or one pair (recordings, labels)."
        ) from error
    if not len(labels):
        raise InputError(f"{name} are empty; give at least one.")
    declared = getattr(data, "sensor_size", None)
    sensor_size = (int(declared[0]), int(declared[1])) if declared else None

    def read_one(index: int) -> Recording:
        own_name, content = f"Recording {index}", data[index][0]
        if is_events(content):
            return Recording(own_name, as_events(content, own_name, sensor_size))
        return Recording(own_name, np.asarray(content))

    return labels, read_one


def _pair(item: Any) -> tuple[Any, Any]:
    if not isinstance(item, tuple | list) or len(item) != 2:
        raise TypeError("an item is no pair")
    return item[0], item[1]


def _list_split(folder: Path, trained: bool) -> Listed:
    paths: list[str] = []
    class_names: list[str] = []
    skipped: list[str] = []
    for class_folder in subfolders(folder):
        own: list[str] = []
        for file in files_under(class_folder):
            (own if is_recording_name(file) else skipped).append(file)
        if not own and trained:
            raise InputError(f"The class {class_folder} is empty; add recordings or remove it.")
        paths += own
        class_names += [class_folder.name] * len(own)
    if not paths:
        raise InputError(f"{folder} has no recordings; arrange them as <class>/<file> inside it.")
    if skipped:
        logger.warning(
            "Skipped %d file(s) that are no recording: %s, ...", len(skipped), skipped[0]
        )
    return class_names, lambda index: Recording(paths[index], read_recording(paths[index]))
