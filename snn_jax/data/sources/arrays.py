"""What the readers of whole arrays share: label forms, and the limit on their size."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from snn_jax.data.pixels import normalise_images
from snn_jax.data.source import Source, source_from_names
from snn_jax.errors import InputError

MAX_ARRAY_BYTES = 4 * 2**30


def check_size(size: int, path: Path) -> None:
    """Refuses a file that would take `size` bytes of memory, if that is too many."""
    if size > MAX_ARRAY_BYTES:
        raise InputError(
            f"{path} unpacks to {size / 2**30:.1f} GiB, over the limit of "
            f"{MAX_ARRAY_BYTES / 2**30:g} GiB for arrays; save it as image folders, which stream."
        )


def source_from_arrays(splits: Mapping[str, tuple[np.ndarray, np.ndarray]], path: Path) -> Source:
    """Builds a source from each split's images and labels, as they were saved in `path`."""
    named = {}
    for split, (images, labels) in splits.items():
        images = normalise_images(images, f"The {split} image array of {path}")
        names = _class_names(labels, f"The {split} label array of {path}")
        if len(names) != len(images):
            raise InputError(
                f"{path} has {len(images)} {split} images but {len(names)} labels; "
                "give one label an image, with images along the first axis."
            )
        named[split] = names, images.__getitem__
    return source_from_names(named)


def _class_names(labels: np.ndarray, name: str) -> list[str]:
    """Turns labels [N], [N, 1] or one-hot [N, K] into the class name of each image."""
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim == 2 and np.isin(labels, (0, 1)).all() and (labels.sum(axis=1) == 1).all():
        labels = labels.argmax(axis=1)
    if labels.ndim != 1:
        raise InputError(
            f"{name} has shape {labels.shape} and is not one-hot; give one class an image."
        )
    if labels.dtype.kind == "S":
        return [label.decode(errors="backslashreplace") for label in labels.tolist()]
    if labels.dtype.kind == "U":
        return labels.tolist()
    if labels.dtype.kind not in "buif" or not np.isfinite(labels).all() or (labels % 1).any():
        raise InputError(f"{name} holds NaNs or fractions; give whole numbers or strings.")
    return [str(int(label)) for label in labels.tolist()]
