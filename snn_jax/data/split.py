"""One split of a data set: labels in memory, and images on demand."""

import dataclasses
import hashlib
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from snn_jax.data.cache import ImageCache
from snn_jax.data.partition import draw_evenly
from snn_jax.data.preprocessing import Preprocessing, resize_and_crop, stack_images
from snn_jax.data.source import LabelledImages


@dataclasses.dataclass(frozen=True, eq=False)
class Split:
    """Labelled images as the network sees them.

    Attributes:
        originals: The images at their saved size.
        preprocessing: How they are cut to the network's input.
        cache: Their evaluation views, or None if they are decoded at every reading.
        rows: [N], the place in `originals` and `cache` of each image of this split.
        class_names: Label i stands for `class_names[i]`. None if they are not known.
    """

    originals: LabelledImages
    preprocessing: Preprocessing
    cache: ImageCache | None
    rows: np.ndarray
    class_names: tuple[str, ...] | None = None
    # Another split, and the function that makes a batch of this one's `originals` from its own.
    derived_from: tuple["Split", Callable[[np.ndarray], np.ndarray]] | None = None

    @classmethod
    def of_arrays(cls, x: np.ndarray, labels: np.ndarray | None = None) -> "Split":
        """Examples that are ready for a network: [N, H, W, C], or frames [N, F, H, W, C]."""
        labels = np.zeros(len(x)) if labels is None else labels
        originals = LabelledImages(labels.astype(np.int32), x.__getitem__)
        height, width, channels = x.shape[-3:]
        values = "pixels" if x.dtype == np.uint8 else "real"
        time_bins = x.shape[1] if x.ndim == 5 else None
        preprocessing = Preprocessing(height, width, channels, values=values, time_bins=time_bins)
        return cls(originals, preprocessing, None, np.arange(len(x)))

    def __repr__(self) -> str:
        return f"Split({len(self):,} examples of {self.preprocessing.example_shape})"

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def labels(self) -> np.ndarray:
        """int32 [N]."""
        return self.originals.labels[self.rows]

    @property
    def has_labels(self) -> bool:
        """Whether the examples have classes. If not, every label is 0."""
        return self.originals.has_labels

    @property
    def targets(self) -> np.ndarray | None:
        """float32 [N, ...], if the examples have values to predict in place of classes."""
        return None if self.originals.targets is None else self.originals.targets[self.rows]

    def read(self, indices: ArrayLike) -> np.ndarray:
        """Read images as the network is tested on them.

        Args:
            indices: Their positions in the split, [n].

        Returns:
            uint8 [n, H, W, C], or float32 for real values. Frames are [n, F, H, W, C].

        Examples:
            >>> dataset.test.read([0, 5]).shape
            (2, 28, 28, 1)
        """
        rows = self.rows[np.asarray(indices, np.intp)].tolist()
        return stack_images(map(self._view, rows), len(rows), self.preprocessing)

    def read_original(self, index: int) -> np.ndarray:
        """Returns one image at its saved size, uint8 [h, w, c], or frames one below another."""
        original = self.originals.read(self.rows[index])
        return original.reshape(-1, *original.shape[-2:])

    def subset(self, count: int, seed: int) -> "Split":
        """Draws min(count, N) images evenly across classes. Any prefix of them is even too."""
        return dataclasses.replace(self, rows=self.rows[draw_evenly(self.labels, count, seed)])

    def first(self, count: int) -> np.ndarray:
        """Reads the first min(count, N) images."""
        return self.read(np.arange(min(count, len(self))))

    def digest(self) -> str:
        """A SHA-256 of every example, label and target, in their order, wherever they are stored.

        Files that are too many to cache count by their relative names and their sizes.
        """
        digest = hashlib.sha256(self.labels.astype("<i4").tobytes())
        if self.targets is not None:
            digest.update(self.targets.astype("<f4").tobytes())
        for row in self.rows.tolist():
            digest.update(self._content(row))
        return digest.hexdigest()

    def relabelled(self, labels: np.ndarray, class_names: tuple[str, ...] | None) -> "Split":
        """The same images, with `labels[i]` in place of each label i."""
        originals = self.originals
        if self.has_labels:
            originals = dataclasses.replace(originals, labels=labels[originals.labels])
        return dataclasses.replace(self, originals=originals, class_names=class_names)

    def without_classes(self, targets: np.ndarray | None = None) -> "Split":
        """The same images with no labels, and with `targets` for all of the `originals`."""
        labels = np.zeros(len(self.originals), np.int32)
        originals = dataclasses.replace(
            self.originals, labels=labels, has_labels=False, targets=targets
        )
        return dataclasses.replace(self, originals=originals, class_names=None)

    def _content(self, row: int) -> bytes:
        if self.originals.stamp is None:
            values = self.originals.read(row)
        elif self.cache is not None:
            values = self.cache.read(row)
        else:
            return self.originals.stamp(row).encode() + b"\n"
        return repr(values.shape).encode() + values.tobytes()

    def _view(self, row: int) -> np.ndarray:
        if self.cache is not None:
            return self.cache.read(row)
        if self.preprocessing.time_bins:
            return self.originals.read(row)
        return resize_and_crop(self.originals.read(row), self.preprocessing)
