"""Recordings of events that are given in Python, as Tonic's data sets are."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from snn_jax.data.events import as_events, is_events
from snn_jax.data.source import SPLIT_ALIASES, Listing, Recording, Source, source_from_listings
from snn_jax.errors import InputError


def from_python(recordings: Any, targets: str | None) -> Source:
    """One data set, or a dict of them by split. Each is as `labels_and_reader` takes it."""
    splits = recordings if isinstance(recordings, Mapping) else {"train": recordings}
    if "train" not in splits or not set(splits) <= set(SPLIT_ALIASES):
        raise InputError(
            f"`recordings` has the keys {list(splits)}; give train, and perhaps validation or test."
        )
    listed = {
        split: Listing(*labels_and_reader(data, f"The {split} recordings"))
        for split, data in splits.items()
    }
    return source_from_listings(listed, targets, "the recordings", changes_in_time=True)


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
