"""What every reader in `sources/` returns: the data as it was saved, with nothing decoded yet."""

import dataclasses
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from snn_jax.data.levels import file_values
from snn_jax.data.preprocessing import Preprocessing
from snn_jax.data.targets import (
    BY_STEP,
    NO_CLASS,
    as_values,
    class_names_of,
    classes_by_step,
    kind_of,
)
from snn_jax.errors import InputError

SPLIT_ALIASES = {
    "train": ("train", "training"),
    "validation": ("val", "valid", "validation"),
    "test": ("test", "testing"),
}
_CONTENTS = "images?|imgs?|labels?|data|(data)?set"


class Recording(NamedTuple):
    """One example that changes in time, as it was saved, and what a message calls it."""

    name: str
    content: Any  # its Events, its Sound, or its frames


class Listing(NamedTuple):
    """A split as it was saved: how to read each example, and y, which may be its class's name.

    Sequences in an array have `lengths` [N], and are padded to a number of `frames`.
    """

    y: Sequence[str] | np.ndarray
    read: Callable[[int], Any]
    stamp: Callable[[int], str] | None = None
    lengths: np.ndarray | None = None
    frames: int | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class LabelledImages:
    """Labels, int32 [N], and a thread-safe function from an index to an image [h, w, c].

    A source that changes in time gives a `Recording` in the image's place, and once that is binned
    its frames, of these `lengths`. Without classes `has_labels` is off and every label is 0, but
    there may be `targets` [N, ...], which are [N, F, ...] if `by_step`. Images that lie in files
    have a `stamp`, which tells one from another without decoding it.
    """

    labels: np.ndarray
    read: Callable[[int], Any]
    has_labels: bool = True
    targets: np.ndarray | None = None
    stamp: Callable[[int], str] | None = None
    by_step: bool = False
    lengths: np.ndarray | None = None

    @property
    def target_kind(self) -> str | None:
        if self.targets is None:
            return "classes" if self.has_labels else None
        if not self.by_step:
            return "values"
        return "values_by_step" if self.targets.dtype.kind == "f" else "classes_by_step"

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
            lengths=None if self.lengths is None else self.lengths[indices],
        )

    def relabelled(self, labels: np.ndarray) -> "LabelledImages":
        """The same examples, with `labels[i]` in place of each class i."""
        if self.has_labels:
            return dataclasses.replace(self, labels=labels[self.labels])
        if self.targets is None or self.target_kind != "classes_by_step":
            return self
        targets = np.where(self.targets == NO_CLASS, NO_CLASS, labels[self.targets])
        return dataclasses.replace(self, targets=targets)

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

    def with_names(self, names: Sequence[str], path: Path) -> "Source":
        """The same data, with `names[i]` for the class that was saved as the number i."""
        by_number = {str(number): name for number, name in enumerate(names)}
        if unnamed := [name for name in self.class_names if name not in by_number]:
            raise InputError(
                f"{path} names {len(names)} classes, but has the label {unnamed[-1]}; download "
                "the data again."
            )
        return dataclasses.replace(self, class_names=tuple(by_number[x] for x in self.class_names))


@dataclasses.dataclass(frozen=True)
class Reading:
    """How data is to be read.

    Attributes:
        for_training: Every split is read. If not, only the one to test a trained network on.
        known: The preprocessing that a run has recorded, which is followed and not decided anew.
        class_names: The trained network's classes.
        values: `pixels` or `real`. With None, the training array decides.
        frames: Whether arrays have a time axis.
        needs_labels: Whether data without targets is refused.
        targets: The kind of target, if one is asked for or a run has recorded one.
        label_column: The column of a table that holds the labels, if one is asked for.
    """

    for_training: bool = True
    known: Preprocessing | None = None
    class_names: tuple[str, ...] = ()
    values: str | None = None
    frames: bool = False
    needs_labels: bool = True
    targets: str | None = None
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


def split_of_file(path: Path) -> str | None:
    """The split that a word of its name stands for, as in `mnist_train.csv`."""
    splits = {split_in_name(word) for word in re.split(r"[\W_]+", path.stem)} - {None}
    return splits.pop() if len(splits) == 1 else None


def files_by_split(files: Sequence[Path], path: Path) -> dict[str, Path]:
    """A single file is all of the data, whatever its name."""
    if len(files) == 1:
        return {"train": files[0]}
    by_split = {split_of_file(file): file for file in files}
    if None in by_split or len(by_split) < len(files):
        suffix = files[0].suffix
        raise InputError(
            f"{path} holds {', '.join(file.name for file in files[:5])}; give one of them, or keep "
            f"only train{suffix}, test{suffix} and perhaps val{suffix}."
        )
    return {str(split): file for split, file in by_split.items()}


def source_from_listings(
    splits: Mapping[str, Listing], asked: str | None, where: object, **fields: Any
) -> Source:
    """Reads y as the kind of target that is `asked` for, or else as the one that training's is."""
    kind, names, labelled = asked, {}, {}
    for split in sorted(splits, key=lambda split: split != "train"):
        saved, read, stamp, lengths, frames = splits[split]
        y, name = np.asarray(saved), f"The {split} label array of {where}"
        kind = kind_of(y, frames, kind, lengths, name)
        labels, targets = np.zeros(len(y), np.int32), None
        if kind == "classes":
            names[split], labels = class_names_of(y, name), np.arange(len(y), dtype=np.int32)
        elif kind == "classes_by_step":
            assert lengths is not None
            names[split], targets = classes_by_step(y, lengths, name)
        else:
            targets = as_values(y, lengths if kind in BY_STEP else None, name)
        has_labels, by_step = kind == "classes", kind in BY_STEP
        labelled[split] = LabelledImages(labels, read, has_labels, targets, stamp, by_step)
    outputs = {x.targets.shape[-1] for x in labelled.values() if x.targets is not None}
    if not names and len(outputs) > 1:
        raise InputError(f"The splits of {where} have {sorted(outputs)} outputs; give them alike.")
    # Over all splits together, so that a class which one of them lacks shifts no label.
    class_names = _in_order(name for own in names.values() for name in own)
    label_of = {name: label for label, name in enumerate(class_names)}
    for split, own in names.items():
        labels = np.array([label_of[_composed(name)] for name in own], np.int32)
        labelled[split] = labelled[split].relabelled(labels)
    return Source(labelled, class_names, **fields)


def _in_order(names: Iterable[str]) -> tuple[str, ...]:
    distinct = sorted(set(map(_composed, names)))
    if all(re.fullmatch(r"-?[0-9]{1,20}", name) for name in distinct):
        distinct.sort(key=int)
    return tuple(distinct)


def _composed(name: str) -> str:
    """macOS spells accents in file names with two code points, and other systems with one."""
    return unicodedata.normalize("NFC", name)
