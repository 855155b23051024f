"""Arrays that are not ordinary pictures: counts, other ranges, many channels, and signals."""

import dataclasses
import json

import numpy as np
import pytest
from PIL import Image

from snn_jax.data import Preprocessing, load_dataset, read_images, train_batches
from snn_jax.data import dataset as dataset_module
from snn_jax.data.augmentation import AUGMENTATIONS
from snn_jax.data.preprocessing import conform_images
from snn_jax.errors import InputError


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def labelled(train, test=None):
    test = train if test is None else test
    labels = np.arange(len(train)) % 2, np.arange(len(test)) % 2
    return {"x_train": train, "y_train": labels[0], "x_test": test, "y_test": labels[1]}


def everything(split):
    return split.read(range(len(split)))


def as_set(images):
    return {image.tobytes() for image in images}


@pytest.mark.parametrize("channels", [1, 2, 3, 4, 5, 10, 16])
@pytest.mark.parametrize("dtype", [np.uint8, np.int64, np.float32])
@pytest.mark.parametrize("first", [True, False])
def test_counts_keep_their_channels_and_fill_the_levels(rng, load_arrays, channels, dtype, first):
    counts = rng.integers(0, 6, (20, 12, 12, channels))
    saved = (counts.transpose(0, 3, 1, 2) if first else counts).astype(dtype)
    dataset = load_arrays(labelled(saved))
    assert dataset.preprocessing == Preprocessing(12, 12, channels, pixel_max=5)
    views = everything(dataset.test)
    assert as_set(views) == as_set((counts * 51).astype(np.uint8))
    np.testing.assert_array_equal(conform_images(saved, dataset.preprocessing), counts * 51)
    np.testing.assert_array_equal(conform_images(views, dataset.preprocessing), views)


@pytest.mark.parametrize("channels", [2, 4])
@pytest.mark.parametrize("levels", [2, 256])
def test_full_range_bins_are_not_alpha(rng, load_arrays, channels, levels):
    frames = rng.integers(0, levels, (20, 8, 8, channels)) / (levels - 1)
    assert load_arrays(labelled(frames)).preprocessing == Preprocessing(8, 8, channels)


@pytest.mark.parametrize("colours", [1, 3])
@pytest.mark.parametrize("clear_rows", [0, 6])
def test_real_alpha_is_laid_over_white(rng, load_arrays, contents, colours, clear_rows):
    images = rng.integers(0, 256, (20, 8, 8, colours + 1), np.uint8)
    images[..., -1] = 255
    flat = images[..., :-1].copy()
    images[:, :clear_rows], flat[:, :clear_rows] = 0, 255
    assert contents(load_arrays(labelled(images))) == contents(load_arrays(labelled(flat)))


@pytest.mark.parametrize("augmentation", AUGMENTATIONS)
@pytest.mark.parametrize("cached", [True, False])
@pytest.mark.parametrize("values", [[200, 0], [7, 7], [200, 90, 30, 0], [9, 200, 3, 4, 5]])
def test_channels_stay_apart_when_resized(load_arrays, monkeypatch, augmentation, cached, values):
    monkeypatch.setattr(dataset_module, "MAX_CACHE_BYTES", 2**30 * cached)
    frames = np.broadcast_to(np.uint8(values), (20, 20, 24, len(values)))
    dataset = load_arrays(labelled(frames), image_size=12)
    images, _ = next(train_batches(dataset.train, 4, seed=0, augmentation=augmentation))
    assert images[:, 6, 6].tolist() == [values] * 4
    assert conform_images(frames, dataset.preprocessing)[0, 6, 6].tolist() == values


@pytest.mark.parametrize(
    "low, high", [(0, 4), (0, 1.5), (0, 0.01), (0, 100), (0, 4095), (-1, 1), (1000, 1010)]
)
def test_any_range_uses_all_levels_and_is_recorded(rng, load_arrays, low, high):
    values = rng.uniform(low, high, (100, 8, 8))
    dim = low + (values[:10] - low) / 5
    dataset = load_arrays(labelled(values, dim))
    assert len(np.unique(everything(dataset.train))) == 256
    assert everything(dataset.test).max() == 51
    stored = Preprocessing(**json.loads(json.dumps(dataclasses.asdict(dataset.preprocessing))))
    views = everything(dataset.test)
    assert as_set(conform_images(dim, stored)) == as_set(views)
    np.testing.assert_array_equal(conform_images(views, stored), views)


@pytest.mark.parametrize("white, dtype", [(1, float), (4, float), (5, np.uint8)])
def test_values_beyond_the_training_range_are_clipped(rng, load_arrays, white, dtype):
    train = (rng.integers(0, 6, (20, 8, 8)) * white / 5).astype(dtype)
    test = train.copy()
    test[:, 0, 0], train[:, 0, 0] = 3 * white, white
    assert as_set(everything(load_arrays(labelled(train, test)).test)) == as_set(
        everything(load_arrays(labelled(train)).test)
    )


def test_other_units_and_channels_are_refused(rng, load_arrays, tmp_path):
    values = rng.uniform(0, 4, (20, 2, 8, 8))
    with pytest.raises(InputError, match="same units"):
        load_arrays(labelled(values, values * 60))
    with pytest.raises(InputError, match=r"test image array .* 1 channel"):
        load_arrays(labelled(values, values[:, 0]))
    preprocessing = load_arrays(labelled(values)).preprocessing
    with pytest.raises(InputError, match=r"image\[None\]"):
        conform_images(values[0], preprocessing)
    with pytest.raises(InputError, match="has 2 channel"):
        conform_images(values.astype(np.uint8), Preprocessing(8, 8, 1))
    Image.new("L", (8, 8)).save(tmp_path / "grey.png")
    with pytest.raises(InputError, match=r"\[N, 2, H, W\]"):
        read_images([tmp_path / "grey.png"], preprocessing)


@pytest.mark.parametrize("train_scale", [np.uint8(1), 1.0, 1 / 255, np.uint16(257), np.int32(257)])
def test_a_dark_test_split_stays_dark(rng, load_arrays, train_scale):
    train, dark = rng.integers(0, 256, (20, 8, 8), np.uint8), np.full((4, 8, 8), 2, np.uint8)
    for test in (dark * train_scale, dark):
        assert (everything(load_arrays(labelled(train * train_scale, test)).test) == 2).all()


def test_stretching_can_be_switched_off(rng, load_arrays):
    dataset = load_arrays(labelled(rng.integers(0, 17, (20, 8, 8))), stretch=False)
    assert dataset.preprocessing == Preprocessing(8, 8, 1)
    assert everything(dataset.test).max() == 16


def test_float_files_are_not_rounded_to_a_few_levels(rng, tmp_path, save_folder):
    save_folder(tmp_path, rng.uniform(0, 4, (8, 8, 8)).astype(np.float32), [0, 1] * 4, ".tiff")
    with pytest.raises(InputError, match="scale all images to 0-1"):
        load_dataset(path=str(tmp_path))


@pytest.mark.parametrize("augmentation", AUGMENTATIONS)
@pytest.mark.parametrize("shape", [(1, 1000), (1000, 1), (1, 16), (12, 5000), (1, 1000, 2)])
def test_signals_are_kept_whole(rng, load_arrays, augmentation, shape):
    signals = rng.integers(0, 256, (20, *shape), np.uint8)
    dataset = load_arrays(labelled(signals))
    images, _ = next(train_batches(dataset.train, 8, seed=0, augmentation=augmentation))
    assert as_set(images) <= as_set(signals)
    assert as_set(conform_images(signals, dataset.preprocessing)) == as_set(signals)


def test_signals_are_never_cropped(rng, load_arrays):
    signals = rng.random((20, 1, 1000))
    with pytest.raises(InputError, match="set it to None"):
        load_arrays(labelled(signals), image_size=64)
    with pytest.raises(InputError, match="cut, pad or resample"):
        load_arrays(labelled(signals, signals[..., :500]))
    with pytest.raises(InputError, match="cut, pad or resample"):
        conform_images(signals, Preprocessing(1, 500, 1))
