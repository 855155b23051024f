import errno
import tempfile
import tracemalloc

import numpy as np
import pytest

from snn_jax.data import Preprocessing, load_dataset
from snn_jax.data import dataset as dataset_module


def numbered(labels):
    """Grey images whose first two pixels spell their number."""
    images = np.full((len(labels), 5, 5), 255, np.uint8)
    images[:, 0, 0], images[:, 0, 1] = np.divmod(np.arange(len(labels)), 256)
    return {"x": images, "y": np.asarray(labels)}


def numbers(split):
    return (split.read(range(len(split)))[:, 0, :2, 0] @ [256, 1]).tolist()


def test_the_shipped_sample():
    dataset = load_dataset(name="fashion_mnist_sample")
    assert dataset.preprocessing == Preprocessing(28, 28, 1)
    for split, each in ((dataset.train, 500), (dataset.validation, 100), (dataset.test, 100)):
        assert split.labels.dtype == np.int32
        assert np.bincount(split.labels).tolist() == [each] * 10
    images = dataset.train.read(range(5000))
    assert images.mean() / 255 == pytest.approx(0.286, abs=0.003)
    darkest = np.argmin([images[dataset.train.labels == label].mean() for label in range(10)])
    assert dataset.class_names[darkest] == "Sandal"


def test_sorted_data_gives_disjoint_balanced_splits_with_true_labels(load_arrays):
    arrays = numbered(np.repeat(range(4), 50))
    dataset = load_arrays(arrays, validation_examples=12)
    splits = dataset.train, dataset.validation, dataset.test
    assert [np.bincount(s.labels).tolist() for s in splits] == [[37] * 4, [3] * 4, [10] * 4]
    assert sorted(number for split in splits for number in numbers(split)) == list(range(200))
    for split in splits:
        np.testing.assert_array_equal(arrays["y"][numbers(split)], split.labels)


def test_the_seed_decides_the_split(load_arrays):
    arrays = numbered(np.arange(100) % 4)
    first, again, other = (numbers(load_arrays(arrays, seed=seed).test) for seed in (1, 1, 2))
    assert first == again
    assert set(first) != set(other)


def test_rare_classes_stay_in_training(load_arrays):
    dataset = load_arrays(numbered([0] * 100 + [1] * 5 + [2]))
    assert np.bincount(dataset.train.labels).tolist() == [64, 3, 1]


def test_example_counts_bound_the_splits_evenly(load_arrays):
    dataset = load_arrays(numbered([0] * 300 + [1] * 100), train_examples=50, test_examples=8)
    splits = dataset.train, dataset.validation, dataset.test
    assert [np.bincount(s.labels).tolist() for s in splits] == [[20, 20], [5, 5], [4, 4]]


@pytest.mark.parametrize("count", [2, 8])
def test_fewer_images_than_classes(load_arrays, count):
    dataset = load_arrays(numbered(range(100)), train_examples=count, test_examples=3)
    assert (len(dataset.train), len(dataset.validation), len(dataset.test)) == (count - 1, 1, 3)
    assert len(dataset.class_names) == 100


def test_every_prefix_of_a_subset_is_balanced(load_arrays):
    train = load_arrays(numbered([0] * 200 + [1] * 50 + [2] * 50)).train
    subset = train.subset(31, seed=3)
    counts = np.eye(3)[subset.labels].cumsum(axis=0)
    assert len(set(numbers(subset))) == 31
    assert np.ptp(counts, axis=1).max() == 1
    assert numbers(subset) == numbers(train.subset(31, seed=3)) != numbers(train.subset(31, seed=4))
    assert sorted(numbers(train.subset(10_000, seed=3))) == sorted(numbers(train))


def test_channels_come_from_the_pixels(load_arrays, contents):
    grey = numbered(np.arange(20) % 2)
    coloured = grey | {"x": np.stack([grey["x"]] * 3, axis=-1)}
    assert contents(load_arrays(coloured)) == contents(load_arrays(grey))
    for number in range(0, 20, 3):
        images = coloured["x"].copy()
        images[number, 4, 4, 2] = 9
        assert load_arrays(grey | {"x": images}).preprocessing.channels == 3


def test_streaming_equals_caching(arrays, load_arrays, contents, monkeypatch):
    cached = load_arrays(arrays, image_size=4, crop_fraction=0.875)
    monkeypatch.setattr(dataset_module, "MAX_CACHE_BYTES", 0)
    streamed = load_arrays(arrays, image_size=4, crop_fraction=0.875)
    assert cached.train.cache is not None
    assert streamed.train.cache is None
    assert contents(streamed) == contents(cached)


def test_memory_does_not_grow_with_the_pixels(tmp_path, save_folder):
    images = np.zeros((200, 128, 128, 3), np.uint8)
    images[..., 0] = 1

    def peak(count):
        save_folder(tmp_path / str(count), images[:count], np.arange(count) % 2)
        tracemalloc.start()
        try:
            load_dataset(path=str(tmp_path / str(count)))
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(200) - peak(20) < images.nbytes / 5


def test_a_full_disk_names_the_fix(refusal, monkeypatch):
    def fail():
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", fail)
    assert "TMPDIR" in refusal(name="fashion_mnist_sample", train_examples=10)


@pytest.mark.parametrize(
    "field, value",
    [
        ("train_examples", 0),
        ("train_examples", 1),
        ("test_examples", -1),
        ("validation_examples", 0),
        ("image_size", 100_000),
        ("crop_fraction", 1.5),
    ],
)
def test_bad_arguments_are_named(refusal, field, value):
    assert f"data.{field}" in refusal(name="fashion_mnist_sample", **{field: value})


@pytest.mark.parametrize("cache_bytes", [0, 2**30])
def test_a_digest_follows_the_data_and_not_its_place(
    tmp_path, arrays, save_folder, monkeypatch, cache_bytes
):
    monkeypatch.setattr(dataset_module, "MAX_CACHE_BYTES", cache_bytes)

    def digests(name, images, labels):
        save_folder(tmp_path / name, images, labels)
        dataset = load_dataset(path=str(tmp_path / name))
        return [split.digest() for split in (dataset.train, dataset.validation, dataset.test)]

    x, y = arrays["x_train"], arrays["y_train"]
    first = digests("first", x, y)
    assert digests("copy", x, y) == first
    assert digests("relabelled", x, np.r_[y[:-1], 0]) != first
    x[17] = 0
    assert digests("changed", x, y) != first
