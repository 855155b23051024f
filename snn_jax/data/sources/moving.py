"""Synthetic events, made by moving the bundled images in a circle before a simulated camera.

A pixel sends an ON event for each step of brightness that it gains, and an OFF event for each that
it loses. There is no noise. The class is the direction in which the image sets off. Every recording
is one whole turn, so the mean frame does not tell it, and neither does the set of frames.
"""

import numpy as np

from snn_jax.data.events import EVENT, as_events
from snn_jax.data.source import LabelledImages, Recording, Source
from snn_jax.data.sources import sample

NAME = "moving_fashion_mnist"
DIRECTIONS = ("right", "down", "left", "up")
SIDE = 20  # of the sensor, before which the images move at half their size
EXAMPLES = {"train": 1000, "test": 400}

_BRIGHTNESS_STEP = 64
_MICROSECONDS_PER_MOVE = 10_000
# The moves of one turn, as right + down·i. Each quarter is the one before it, turned clockwise.
_QUARTER = np.array([1, 1, 1 + 1j, 1j, 1j])
_TURN = np.concatenate([_QUARTER * 1j**quarter for quarter in range(len(DIRECTIONS))])


def read() -> Source:
    images = sample.read()

    def recordings(split: str) -> LabelledImages:
        labels = np.arange(EXAMPLES[split], dtype=np.int32) % len(DIRECTIONS)
        labels = np.random.default_rng(0).permutation(labels)

        def read_one(index: int) -> Recording:
            name = f"Recording {index} of {NAME}"
            events = move(images.splits[split].read(index)[::2, ::2, 0], labels[index])
            return Recording(name, as_events(events, name, (SIDE, SIDE)))

        return LabelledImages(labels, read_one)

    splits = {split: recordings(split) for split in EXAMPLES}
    return Source(splits, DIRECTIONS, changes_in_time=True)


def move(image: np.ndarray, direction: int) -> np.ndarray:
    """The events of uint8 [14, 14] on a clockwise turn that sets off in this direction."""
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
