import numpy as np
import pytest

from snn_jax.data import Preprocessing, Split, train_batches
from snn_jax.data.augmentation import DRAWS, resized_crop_flip
from snn_jax.errors import InputError


def test_crop_flip_gives_every_shift_and_mirror_and_nothing_else():
    rng = np.random.default_rng(0)
    image = rng.integers(1, 256, (8, 6, 3), np.uint8)
    padded = np.pad(image, ((4, 4), (4, 4), (0, 0)))
    expected = {
        padded[top : top + 8, left : left + 6][:, ::step].tobytes()
        for top in range(9)
        for left in range(9)
        for step in (1, -1)
    }
    views, _ = next(
        train_batches(Split.of_arrays(image[None]), 3000, seed=0, augmentation="crop_flip")
    )
    assert {view.tobytes() for view in views} == expected


def test_shift_flip_mirrors_each_image_in_every_other_epoch(tiny_dataset):
    split = tiny_dataset.train.subset(1, seed=0)
    padded = np.pad(split.read([0])[0], ((2, 2), (2, 2), (0, 0)), "reflect")
    shifts = {padded[i : i + 14, j : j + 14].tobytes() for i in range(5) for j in range(5)}
    batches = train_batches(split, 1, seed=0, augmentation="shift_flip")
    views = [next(batches)[0][0][:, :: (-1) ** epoch] for epoch in range(200)]
    assert {view.tobytes() for view in views} == shifts


def test_resized_crops_span_the_usual_areas_and_shapes():
    rows, columns = np.mgrid[:200, :200]
    coordinates = np.stack([rows, columns, rows], axis=-1).astype(np.uint8)
    draws = np.random.default_rng(0).random((400, DRAWS))
    views = np.stack([resized_crop_flip(coordinates, d, Preprocessing(50, 50, 3)) for d in draws])
    heights, widths = (views[:, -1, -1, :2] - views[:, 0, 0, :2].astype(float)).T * 50 / 49
    areas, aspects = heights * abs(widths) / 200**2, abs(widths) / heights
    assert (areas.min(), areas.max()) == pytest.approx((0.08, 1), abs=0.04)
    assert (aspects.min(), aspects.max()) == pytest.approx((3 / 4, 4 / 3), abs=0.03)
    assert (widths < 0).mean() == pytest.approx(0.5, abs=0.07)


def test_a_thin_strip_still_gives_a_crop():
    strip = np.full((1, 500, 1), 9, np.uint8)
    view = resized_crop_flip(strip, np.full(DRAWS, 0.999), Preprocessing(4, 4, 1))
    assert view.tolist() == [[[9]] * 4] * 4


def test_imagenet_crops_reach_beyond_the_evaluation_view(load_arrays):
    images = np.zeros((10, 20, 60), np.uint8)
    images[:, :, :10] = images[:, :, -10:] = 255
    train = load_arrays({"x": images, "y": np.arange(10) % 2}, image_size=8).train
    assert train.read(range(len(train))).max() == 0
    assert next(train_batches(train, 32, seed=0, augmentation="imagenet"))[0].max() == 255


def test_two_leads_change_places_half_of_the_time_and_keep_their_targets():
    x, y = np.arange(12, dtype=np.float32).reshape(1, 3, 1, 4, 1), np.array([[0, 1, 1]])
    split = Split.of_arrays(x, targets=y)
    views, targets = next(train_batches(split, 200, seed=0, augmentation="swap_halves"))
    swapped = (views == x[:, :, :, [2, 3, 0, 1]]).all((1, 2, 3, 4))
    assert (views[~swapped] == x).all() and (targets == y).all()
    assert swapped.mean() == pytest.approx(0.5, abs=0.1)
    with pytest.raises(InputError, match="even number of channels"):
        train_batches(Split.of_arrays(x[:, :, :, :3]), 1, seed=0, augmentation="swap_halves")
