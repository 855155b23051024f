"""One split of a data set: labels in memory, and images on demand."""

import dataclasses
import hashlib
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from snn_jax.data.cache import ImageCache
from snn_jax.data.frames import lengths_of, padded
from snn_jax.data.partition import draw_evenly
from snn_jax.data.preprocessing import Preprocessing, resize_and_crop, stack_images
from snn_jax.data.source import LabelledImages, Listing, source_from_listings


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
    def of_arrays(
        cls,
        x: np.ndarray,
        labels: np.ndarray | None = None,
        targets: np.ndarray | None = None,
        target_kind: str | None = None,
    ) -> "Split":
        """Examples that are ready for a network: [N, H, W, C], or frames [N, F, H, W, C].

        They may have `labels` [N], or `targets` of a `target_kind`, whose classes count from 0.
        """
        frames, lengths = (x.shape[1], lengths_of(x)) if x.ndim == 5 else (None, None)
        read = x.__getitem__ if lengths is None else lambda row: x[row, : lengths[row]]
        originals = LabelledImages(np.zeros(len(x), np.int32), read, has_labels=False)
        if targets is not None:
            listing = Listing(targets, read, None, lengths, frames)
            source = source_from_listings({"given": listing}, target_kind, "the examples")
            originals = source.splits["given"].relabelled(np.array(source.class_names, np.int32))
        elif labels is not None:
            originals = LabelledImages(labels.astype(np.int32), read)
        kind = originals.target_kind or "classes"
        values = "pixels" if x.dtype == np.uint8 else "real"
        height, width, channels = x.shape[-3:]
        how = Preprocessing(height, width, channels, values=values, time_bins=frames, targets=kind)
        return cls(dataclasses.replace(originals, lengths=lengths), how, None, np.arange(len(x)))

    def __repr__(self) -> str:
        return f"Split({len(self):,} examples of {self.example_shape})"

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
    def target_kind(self) -> str | None:
        """`classes`, `values`, `classes_by_step` or `values_by_step`. None if there are none."""
        return self.originals.target_kind

    @property
    def targets(self) -> np.ndarray | None:
        """What the examples have in place of `labels`, in the data's own units.

        Values are float32 [N, K], or by step [N, F, K] with NaN for none. Classes by step are
        int32 [N, F], with −1 for none.
        """
        return None if self.originals.targets is None else self.originals.targets[self.rows]

    @property
    def lengths(self) -> np.ndarray | None:
        """int32 [N]: each example's frames, without padding. None for still input."""
        return None if self.originals.lengths is None else self.originals.lengths[self.rows]

    @property
    def example_shape(self) -> tuple[int, ...]:
        """Of what `read` gives. F is the nominal length, or the longest example's if greater."""
        if self.originals.lengths is None or not self.preprocessing.time_bins:
            return self.preprocessing.example_shape
        frames = max(self.preprocessing.time_bins, int(self.originals.lengths.max()))
        return frames, *self.preprocessing.shape

    def read(self, indices: ArrayLike) -> np.ndarray:
        """Read images as the network is tested on them.

        Args:
            indices: Their positions in the split, [n].

        Returns:
            uint8 [n, H, W, C], or float32 for real values. Frames are [n, F, H, W, C], and are all
            NaN past an example's end.

        Examples:
            >>> dataset.test.read([0, 5]).shape
            (2, 28, 28, 1)
        """
        rows = self.rows[np.asarray(indices, np.intp)].tolist()
        if self.preprocessing.time_bins:
            return padded(list(map(self.originals.read, rows)), self.example_shape)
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
        originals = self.originals.relabelled(labels)
        return dataclasses.replace(self, originals=originals, class_names=class_names)

    def without_classes(self, targets: np.ndarray | None = None) -> "Split":
        """The same images with no labels, and with `targets` for all of the `originals`."""
        labels = np.zeros(len(self.originals), np.int32)
        originals = dataclasses.replace(
            self.originals, labels=labels, has_labels=False, targets=targets, by_step=False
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
        return resize_and_crop(self.originals.read(row), self.preprocessing)
