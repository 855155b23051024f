"""Whether a mirror turns one class into another, as it does when the classes are directions."""

import re

import numpy as np
from scipy.spatial import distance

from snn_jax.data.augmentation import mirrors
from snn_jax.data.split import Split

EXAMPLES = 400
FEWEST = 8  # of a class, to judge it by
MOST_VALUES = 4096  # of an example; a larger one is thinned out
CLEAR = 0.5  # the share of a class whose nearest neighbour must move to one other class
FARTHER = 1.1  # A mirror image that lies farther from all examples belongs to no class.
_OPPOSITES = {"left": "right", "west": "east", "ccw": "cw", "counterclockwise": "clockwise"}


def warnings(split: Split, augmentation: str) -> list[str]:
    """A warning, if training on mirrored examples would give two classes the same ones."""
    if not (split.class_names and mirrors(split.preprocessing, augmentation)):
        return []
    if not (pair := _by_name(split.class_names) or _by_neighbours(split, split.class_names)):
        return []
    return [
        f"In a mirror, the class {pair[0]!r} looks like {pair[1]!r}, and "
        f"data.augmentation={augmentation} mirrors half of the training examples, so those two "
        "cannot be learned. Set data.augmentation=shift, or none."
    ]


def _by_name(names: tuple[str, ...]) -> tuple[str, str] | None:
    """Two names that differ only as `turn left` and `turn right` do."""
    words = {tuple(re.findall(r"[^\W_]+", name.lower())): name for name in names}
    for own, name in words.items():
        mirrored = tuple(_OPPOSITES.get(word, word) for word in own)
        if mirrored != own and mirrored in words:
            return name, words[mirrored]
    return None


def _by_neighbours(split: Split, names: tuple[str, ...]) -> tuple[str, str] | None:
    """A class whose examples lie nearest to their own kind, and once mirrored to one other's."""
    labels = split.labels[:EXAMPLES]
    if np.bincount(labels).max() < FEWEST:
        return None
    size = np.prod(split.preprocessing.example_shape)
    kept = np.random.default_rng(0).permutation(size)[:MOST_VALUES]
    examples = (split.read([index])[0] for index in range(len(labels)))
    views = np.array([(x.ravel()[kept], x[..., ::-1, :].ravel()[kept]) for x in examples], float)

    def nearest(queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The class of each query's nearest other example, and the distance to that."""
        distances = distance.cdist(queries, views[:, 0])
        np.fill_diagonal(distances, np.inf)
        return labels[distances.argmin(1)], distances.min(1)

    plain, plain_distances = nearest(views[:, 0])
    mirrored, mirrored_distances = nearest(views[:, 1])
    for label in np.flatnonzero(np.bincount(labels) >= FEWEST):
        own = labels == label
        moved = np.bincount(mirrored[own], minlength=len(names))
        moved -= np.bincount(plain[own], minlength=len(names))
        other = moved.argmax()
        # Three standard deviations keep chance from raising it among few examples.
        is_clear = moved[other] >= max(CLEAR * own.sum(), 3 * np.sqrt(own.sum() / 2))
        is_at_home = np.median(mirrored_distances[own]) <= FARTHER * np.median(plain_distances[own])
        if other != label and is_clear and is_at_home:
            return names[label], names[other]
    return None
