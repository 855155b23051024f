"""Arrays that are not ordinary pictures: counts, other ranges, many channels, and signals."""

import dataclasses
import json

import numpy as np
import pytest
from PIL import Image

from snn_jax.data import Preprocessing, load_dataset, read_images, train_batches
from snn_jax.data import dataset as dataset_module
from snn_jax.data.evaluation_data import conform_images
from snn_jax.data.options import AUGMENTATIONS
from snn_jax.data.scaling import measure_scaling, scaling_over_range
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


@pytest.mark.parametrize("channels", [1, 2, 3, 4, 10])
@pytest.mark.parametrize("dtype", [np.uint8, np.int64, np.float32])
@pytest.mark.parametrize("first", [True, False])
def test_counts_keep_their_channels_and_their_values(rng, load_arrays, channels, dtype, first):
    counts = rng.integers(0, 6, (20, 12, 12, channels))
    saved = counts.transpose(0, 3, 1, 2) if first else counts
    dataset = load_arrays(labelled(saved.astype(dtype)))
    assert as_set(everything(dataset.test)) == as_set(np.float32(counts))
    for other in np.uint8, np.int64, np.float32:
        given = conform_images(saved.astype(other), dataset.preprocessing)
        np.testing.assert_array_equal(given, np.float32(counts), strict=True)


@pytest.mark.parametrize("channels", [2, 4])
def test_a_saturated_channel_is_data_too(rng, load_arrays, channels):
    images = rng.integers(0, 256, (20, 8, 8, channels), np.uint8)
    images[..., -1] = 255
    assert as_set(everything(load_arrays(labelled(images)).test)) == as_set(images)


@pytest.mark.parametrize("augmentation", [x for x in AUGMENTATIONS if x != "swap_halves"])
@pytest.mark.parametrize("cached", [True, False])
@pytest.mark.parametrize("values", [[200, 0], [77, 77], [200, 90, 30, 0], [9, 200, 3, 4, 5]])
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
def test_any_other_range_arrives_as_it_was_saved(rng, load_arrays, low, high):
    values = np.float32(rng.uniform(low, high, (20, 8, 8)))
    dataset = load_arrays(labelled(values))
    assert as_set(everything(dataset.test)) == as_set(values)
    stored = Preprocessing(**json.loads(json.dumps(dataclasses.asdict(dataset.preprocessing))))
    np.testing.assert_array_equal(conform_images(values, stored)[..., 0], values)


@pytest.mark.parametrize("stray", [255, -9999])
def test_one_stray_value_flattens_nothing(rng, load_arrays, stray):
    clean = np.float32(rng.integers(0, 256, (20, 8, 8)) / 255)
    values = clean.copy()
    values[3, 0, 0] = stray
    assert as_set(everything(load_arrays(labelled(values)).test)) == as_set(values)
    for refused in (
        lambda: scaling_over_range(values, 0.5, 0.5),
        lambda: measure_scaling(values[..., None]),
        lambda: measure_scaling(values[:, :1, :, None], is_table=True),
        lambda: load_arrays(labelled(clean, values)),
        lambda: load_arrays(labelled(values), values="pixels"),
        lambda: conform_images(values, Preprocessing(8, 8, 1)),
    ):
        with pytest.raises(InputError, match=str(stray)):
            refused()


def test_a_dark_16_bit_image_is_the_same_in_any_batch(rng, load_arrays):
    bright = rng.integers(0, 2**16, (20, 8, 8), np.uint16)
    dark, preprocessing = bright[:1] >> 8, load_arrays(labelled(bright)).preprocessing
    for batch in dark, np.concatenate([dark, bright]):
        np.testing.assert_array_equal(conform_images(batch, preprocessing)[0, ..., 0], dark[0])
    pixels = Preprocessing(8, 8, 1)
    assert not conform_images(np.concatenate([dark, bright]), pixels)[0].any()
    with pytest.raises(InputError, match="8-bit pixels or dark"):
        conform_images(dark, pixels)


@pytest.mark.parametrize(
    "dtype, high, suffix",
    [(np.uint16, 256, ".png"), (np.uint16, 2**16, ".png"), ("f4", 4, ".tiff")],
)
def test_deep_files_lose_nothing(rng, tmp_path, save_folder, dtype, high, suffix):
    images = rng.uniform(0, high, (10, 8, 8)).astype(dtype)
    save_folder(tmp_path, images, [0, 1] * 5, suffix)
    dataset = load_dataset(path=str(tmp_path))
    assert as_set(everything(dataset.train)) < as_set(np.float32(images))
    read = read_images([tmp_path / "0" / f"0{suffix}"], dataset.preprocessing)
    np.testing.assert_array_equal(read[0, ..., 0], images[0])
    if high <= 256:
        with pytest.raises(InputError, match=r"nearly black|a few levels"):
            load_dataset(path=str(tmp_path), values="pixels")
    Image.new("L", (8, 8)).save(tmp_path / "shallow.png")
    with pytest.raises(InputError, match="has 8-bit pixels"):
        read_images([tmp_path / "shallow.png"], dataset.preprocessing)


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_a_run_that_recorded_a_stretch_keeps_it(rng, load_arrays, dtype):
    counts, recorded = rng.integers(0, 7, (20, 8, 8, 2)), Preprocessing(8, 8, 2, pixel_max=5)
    levels = np.uint8(counts.clip(0, 5) * 51)
    dataset = load_arrays(labelled(counts.astype(dtype)), like=recorded)
    assert dataset.preprocessing == recorded
    assert as_set(everything(dataset.test)) == as_set(levels)
    for given in counts.astype(dtype), levels:
        np.testing.assert_array_equal(conform_images(given, recorded), levels)
    with pytest.raises(InputError, match="same units"):
        conform_images(counts * 60.0, recorded)


def test_a_run_that_recorded_three_channels_lays_the_fourth_over_white(rng, load_arrays):
    images = rng.integers(0, 256, (20, 8, 8, 4), np.uint8)
    images[..., -1] = 255
    dataset = load_arrays(labelled(images), like=Preprocessing(8, 8, 3))
    assert as_set(everything(dataset.test)) == as_set(images[..., :3])


def test_other_channels_are_refused(rng, load_arrays, tmp_path):
    values = rng.integers(0, 256, (20, 2, 8, 8))
    with pytest.raises(InputError, match=r"test image array .* 1 channel"):
        load_arrays(labelled(values, values[:, 0]))
    preprocessing = load_arrays(labelled(values)).preprocessing
    with pytest.raises(InputError, match=r"image\[None\]"):
        conform_images(values[0], preprocessing)
    with pytest.raises(InputError, match="has 2 channel"):
        conform_images(values // 8, Preprocessing(8, 8, 1))
    Image.new("L", (8, 8)).save(tmp_path / "grey.png")
    with pytest.raises(InputError, match=r"\[N, 2, H, W\]"):
        read_images([tmp_path / "grey.png"], preprocessing)


@pytest.mark.parametrize("train_scale", [np.uint8(1), 1.0, 1 / 255, np.uint16(257)])
def test_a_dark_test_split_stays_dark(rng, load_arrays, train_scale):
    train, dark = rng.integers(0, 256, (20, 8, 8), np.uint8), np.full((4, 8, 8), 2, np.uint8)
    for test in (dark * train_scale, dark):
        assert (
            everything(load_arrays(labelled(train * train_scale, test), values="pixels").test) == 2
        ).all()


@pytest.mark.parametrize("augmentation", [x for x in AUGMENTATIONS if x != "swap_halves"])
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
