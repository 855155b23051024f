"""Synthetic events, made by moving the bundled images in a circle before a simulated camera.

A pixel sends an ON event for each step of brightness that it gains, and an OFF event for each that
it loses. There is no noise.
"""

import numpy as np

from snn_jax.data.events import EVENT, as_events
from snn_jax.data.source import LabelledImages, Recording, Source
from snn_jax.data.sources import sample

GARMENTS = "moving_fashion_mnist"  # labelled by what moves
DIRECTIONS = "moving_directions"  # labelled by the direction in which it sets off
NAMES = GARMENTS, DIRECTIONS
DIRECTION_NAMES = ("right", "down", "left", "up")
SIDE = 34
EXAMPLES = {"train": 2000, "test": 500}

_BRIGHTNESS_STEP = 64
_MICROSECONDS_PER_MOVE = 10_000
# The moves of one turn, as right + down·i. Each quarter is the one before it, turned clockwise.
_QUARTER = np.array([1, 1, 1 + 1j, 1j, 1j])
_TURN = np.concatenate([_QUARTER * 1j**quarter for quarter in range(4)])


def read(name: str) -> Source:
    """Every recording is one whole turn, so its mean frame does not tell where the turn began."""
    images = sample.read()

    def recordings(split: str) -> LabelledImages:
        originals = images.splits[split]
        directions = np.arange(EXAMPLES[split], dtype=np.int32) % len(DIRECTION_NAMES)
        directions = np.random.default_rng(0).permutation(directions)

        def read_one(index: int) -> Recording:
            own_name = f"Recording {index} of {name}"
            events = move(originals.read(index)[..., 0], directions[index])
            return Recording(own_name, as_events(events, own_name, (SIDE, SIDE)))

        labels = directions if name == DIRECTIONS else originals.labels[: EXAMPLES[split]]
        return LabelledImages(labels, read_one)

    class_names = DIRECTION_NAMES if name == DIRECTIONS else images.class_names
    splits = {split: recordings(split) for split in EXAMPLES}
    return Source(splits, class_names, changes_in_time=True)


def move(image: np.ndarray, direction: int) -> np.ndarray:
    """The events of uint8 [28, 28] on a clockwise turn that sets off in this direction."""
    corners = np.cumsum(_TURN)
    corners -= corners.real.min() + 1j * corners.imag.min()
    corners = np.roll(corners, 1 - direction * len(_QUARTER))
    views = np.zeros((len(corners) + 1, SIDE, SIDE), np.int8)
    for view, corner in zip(views, [*corners, corners[0]], strict=True):
        top, left = round(corner.imag), round(corner.real)
        view[top : top + len(image), left : left + len(image)] = image // _BRIGHTNESS_STEP
    changes = np.diff(views, axis=0)
    places = np.flatnonzero(changes)
    places = places.repeat(np.abs(changes.ravel()[places]))
    events = np.zeros(len(places), EVENT)
    moves, events["y"], events["x"] = np.unravel_index(places, changes.shape)
    events["t"] = moves * _MICROSECONDS_PER_MOVE
    events["p"] = changes.ravel()[places] > 0
    return events
