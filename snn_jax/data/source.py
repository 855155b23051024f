"""What every reader in `sources/` returns: the data as it was saved, with nothing decoded yet."""

import dataclasses
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from snn_jax.data.events import Events
from snn_jax.data.levels import file_values
from snn_jax.data.preprocessing import Preprocessing

SPLIT_ALIASES = {
    "train": ("train", "training"),
    "validation": ("val", "valid", "validation"),
    "test": ("test", "testing"),
}
_CONTENTS = "images?|imgs?|labels?|data|(data)?set"


class Recording(NamedTuple):
    """One example that changes in time, as it was saved, and what a message calls it."""

    name: str
    content: Events | np.ndarray  # its events, or its frames


class Listing(NamedTuple):
    """A split before its classes are numbered: each example's class name, and how to read it."""

    class_names: Sequence[str]
    read: Callable[[int], Any]
    stamp: Callable[[int], str] | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class LabelledImages:
    """Labels, int32 [N], and a thread-safe function from an index to an image [h, w, c].

    A source that changes in time gives a `Recording` in the image's place. Without classes
    `has_labels` is off and every label is 0, but there may be `targets`, float32 [N, ...]. Images
    that lie in files have a `stamp`, which tells one from another without decoding it.
    """

    labels: np.ndarray
    read: Callable[[int], Any]
    has_labels: bool = True
    targets: np.ndarray | None = None
    stamp: Callable[[int], str] | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, indices: np.ndarray) -> "LabelledImages":
        """Selects the images at `indices` [n], without reading them."""
        stamp = self.stamp
        return dataclasses.replace(
            self,
            labels=self.labels[indices],
            read=lambda index: self.read(int(indices[index])),
            targets=None if self.targets is None else self.targets[indices],
            stamp=None if stamp is None else lambda index: stamp(int(indices[index])),
        )

    def with_file_values(self, as_saved: bool) -> "LabelledImages":
        """Image files of any depth as 8-bit levels, or `as_saved`. Arrays stay as they are."""
        if (stamp := self.stamp) is None:
            return self
        return dataclasses.replace(
            self, read=lambda index: file_values(self.read(index), stamp(index), as_saved)
        )


@dataclasses.dataclass(frozen=True)
class Source:
    """The splits that were found, under the keys of `SPLIT_ALIASES`, and their classes.

    The last three are the fields of `Preprocessing` that only a reader can know.
    """

    splits: Mapping[str, LabelledImages]
    class_names: tuple[str, ...]
    changes_in_time: bool = False
    as_saved: bool = False
    columns: tuple[str, ...] | None = None
    label_column: str | None = None


@dataclasses.dataclass(frozen=True)
class Reading:
    """How data is to be read.

    Attributes:
        for_training: Every split is read. If not, only the one to test a trained network on.
        known: The preprocessing that a run has recorded, which is followed and not decided anew.
        class_names: The trained network's classes.
        values: `pixels` or `real`. With None, the training array decides.
        frames: Whether arrays have a time axis.
        needs_labels: Whether data without classes is refused.
        label_column: The column of a table that holds the labels, if one is asked for.
    """

    for_training: bool = True
    known: Preprocessing | None = None
    class_names: tuple[str, ...] = ()
    values: str | None = None
    frames: bool = False
    needs_labels: bool = True
    label_column: str | None = None

    def wanted(self, splits: Collection[str]) -> list[str]:
        """Which of the `splits` that the data has are to be read."""
        if self.for_training:
            return list(splits)
        return [next(split for split in ("test", "validation", "train") if split in splits)]


def split_in_name(name: str) -> str | None:
    """The split that a name like `train`, `test_images` or `valLabels` stands for.

    >>> [split_in_name(name) for name in ("Training set", "labels_val", "test_tube")]
    ['train', 'validation', None]
    """
    word = re.sub(r"[-_ .]", "", name.lower())
    for split, aliases in SPLIT_ALIASES.items():
        if re.fullmatch(f"({_CONTENTS})?({'|'.join(aliases)})({_CONTENTS})?", word):
            return split
    return None


def source_from_names(splits: Mapping[str, Listing], **fields: Any) -> Source:
    """Numbers the classes over all splits together, so one that a split lacks shifts no label."""
    # macOS spells accents in file names with two code points, and other systems with one.
    spelling = {
        name: unicodedata.normalize("NFC", name)
        for listing in splits.values()
        for name in set(listing.class_names)
    }
    class_names = sorted(set(spelling.values()))
    if all(re.fullmatch(r"-?[0-9]{1,20}", name) for name in class_names):
        class_names.sort(key=int)
    label_of = {name: label for label, name in enumerate(class_names)}
    labelled = {}
    for split, (names, read, stamp) in splits.items():
        labels = np.array([label_of[spelling[name]] for name in names], np.int32)
        labelled[split] = LabelledImages(labels, read, stamp=stamp)
    return Source(labelled, tuple(class_names), **fields)
