"""New labelled data, read as the test set of a network that is already trained."""

import dataclasses
import unicodedata
from collections.abc import Sequence

import numpy as np

from snn_jax.data.binning import binned
from snn_jax.data.preprocessing import Preprocessing
from snn_jax.data.source import Reading
from snn_jax.data.sources import open_source
from snn_jax.data.split import Split
from snn_jax.errors import InputError
from snn_jax.kinds import nearest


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
    reading = Reading(
        for_training=False,
        known=preprocessing,
        class_names=known,
        frames=bool(preprocessing.time_bins),
        needs_labels=needs_labels,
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
    if images.has_labels and known:
        present, positions = np.unique(images.labels, return_inverse=True)
        labels = _match_classes([names[label] for label in present], known, path)
        images, names = dataclasses.replace(images, labels=labels[positions]), known
    if source.changes_in_time:
        (images,) = binned([images], preprocessing)
    split = Split(images, preprocessing, None, np.arange(len(images)), names)
    split.read([0])  # Refuses image files that cannot be this input before anything is compiled.
    return split


def _match_classes(names: Sequence[str], known: Sequence[str], path: str) -> np.ndarray:
    """Returns the place in `known` of each of `names`, int32."""
    # A folder's name cannot hold the slash of "T-shirt/top". Exact names come last, and so win.
    label_of = {
        unicodedata.normalize("NFC", name).replace("/", slash): label
        for slash in "-_/"
        for label, name in enumerate(known)
    }
    if unknown := [name for name in names if name not in label_of]:
        listed = ", ".join(f"{name!r} (nearest: {nearest(name, known)!r})" for name in unknown[:5])
        more = f" and {len(unknown) - 5} more" if len(unknown) > 5 else ""
        raise InputError(
            f"{path} has classes that the network was not trained on: {listed}{more}; "
            "give them the network's class names, with _ for any /, or remove them."
        )
    return np.array([label_of[name] for name in names], np.int32)
