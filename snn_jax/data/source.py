"""What every reader in `sources/` returns: the data as it was saved, with nothing decoded yet."""

import dataclasses
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from snn_jax.data.events import Events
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

    An image is uint8, unless it holds real values that are no 8-bit pixels. A source that changes
    in time gives a `Recording` in its place. Without classes `has_labels` is off and every label is
    0, but there may be `targets`, float32 [N, ...]. Examples that lie in files have a `stamp`,
    which tells one from another without decoding it.
    """

    labels: np.ndarray
    read: Callable[[int], Any]
    has_labels: bool = True
    targets: np.ndarray | None = None
    stamp: Callable[[int], str] | None = None

    @classmethod
    def unlabelled(
        cls, count: int, read: Callable[[int], np.ndarray], targets: np.ndarray | None = None
    ) -> "LabelledImages":
        return cls(np.zeros(count, np.int32), read, False, targets)

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, indices: np.ndarray) -> "LabelledImages":
        """Selects the images at `indices` [n], without reading them."""
        return dataclasses.replace(
            self,
            labels=self.labels[indices],
            read=lambda index: self.read(int(indices[index])),
            targets=None if self.targets is None else self.targets[indices],
            stamp=self.stamp and (lambda index: self.stamp(int(indices[index]))),  # type: ignore[misc]
        )


@dataclasses.dataclass(frozen=True)
class Source:
    """The splits that were found, under the keys of `SPLIT_ALIASES`, and their classes.

    `pixel_range` holds the saved values that became 0 and 255, if they were stretched. A table
    has the names of its features in `columns`, and holds real values whatever was asked for.
    """

    splits: Mapping[str, LabelledImages]
    class_names: tuple[str, ...]
    pixel_range: tuple[float, float] | None = None
    changes_in_time: bool = False
    columns: tuple[str, ...] | None = None


@dataclasses.dataclass(frozen=True)
class Reading:
    """What data is read for: training, or with a `preprocessing`, testing a trained network.

    Attributes:
        preprocessing: The trained network's input.
        class_names: The trained network's classes.
        stretch: Whether training arrays that suit no standard range are stretched.
        values: Whether training arrays are read as `pixels`, or as `real` values.
        frames: Whether training arrays have a time axis.
        needs_labels: Whether data without classes is refused.
        label_column: The column of a table that holds the labels, if one is asked for.
    """

    preprocessing: Preprocessing | None = None
    class_names: tuple[str, ...] = ()
    stretch: bool = True
    values: str = "pixels"
    frames: bool = False
    needs_labels: bool = True
    label_column: str | None = None

    @property
    def has_time_axis(self) -> bool:
        return bool(self.preprocessing.time_bins) if self.preprocessing else self.frames

    @property
    def for_training(self) -> bool:
        """Whether the data needs a training split."""
        return self.preprocessing is None

    def wanted(self, splits: Collection[str]) -> list[str]:
        """Which of the `splits` that the data has are to be read."""
        return list(splits) if self.for_training else [split_to_test(splits)]


FOR_TRAINING = Reading()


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


def split_to_test(splits: Collection[str]) -> str:
    """The one of `splits` that a trained network is tested on."""
    return next(split for split in ("test", "validation", "train") if split in splits)


def source_from_names(splits: Mapping[str, tuple]) -> Source:
    """Builds a source from each split's class name of every image and its reading function.

    Classes are numbered over all splits together, so one that a split lacks shifts no label.
    """
    splits = {split: Listing(*listing) for split, listing in splits.items()}
    # macOS spells accents in file names with two code points, and other systems with one.
    spelling = {
        name: unicodedata.normalize("NFC", name)
        for names, _, _ in splits.values()
        for name in set(names)
    }
    class_names = _sort_classes(set(spelling.values()))
    label_of = {name: label for label, name in enumerate(class_names)}
    labelled = {
        split: LabelledImages(
            np.array([label_of[spelling[n]] for n in names], np.int32), read, stamp=stamp
        )
        for split, (names, read, stamp) in splits.items()
    }
    return Source(labelled, class_names)


def _sort_classes(names: Iterable[str]) -> tuple[str, ...]:
    ordered = sorted(names)
    if all(re.fullmatch(r"-?[0-9]{1,20}", name) for name in ordered):
        ordered.sort(key=int)
    return tuple(ordered)
