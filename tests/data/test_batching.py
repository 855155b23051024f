import itertools
import threading

import numpy as np
import pytest

from snn_jax.data import dataset as dataset_module
from snn_jax.data import evaluation_batches, load_dataset, train_batches
from snn_jax.data.options import AUGMENTATIONS
from snn_jax.errors import InputError


@pytest.fixture
def split(arrays, load_arrays):
    return load_arrays(arrays).train  # 24 images


def take(count, *args, **options):
    return list(itertools.islice(train_batches(*args, **options), count))


def test_each_epoch_shows_images_once_in_a_new_order(split):
    truth = dict(zip(map(bytes, split.read(range(24))), split.labels, strict=True))
    images, labels = map(
        np.concatenate, zip(*take(8, split, 5, seed=0, augmentation="none"), strict=True)
    )
    first, second = list(map(bytes, images[:20])), list(map(bytes, images[20:]))
    assert len(set(first)) == len(set(second)) == 20
    assert first != second
    assert labels.tolist() == [truth[image] for image in first + second]
    assert (images.dtype, labels.dtype) == (np.uint8, np.int32)


def test_a_split_smaller_than_a_batch_is_repeated(split):
    ((_, labels),) = take(1, split.subset(3, seed=0), 9, seed=0, augmentation="none")
    assert np.bincount(labels).tolist() == [3, 3, 3]


@pytest.mark.parametrize("augmentation", [x for x in AUGMENTATIONS if x != "swap_halves"])
def test_batches_depend_only_on_seed_and_step(split, augmentation):
    options = {"seed": 1, "augmentation": augmentation}
    whole = take(11, split, 6, **options)
    np.testing.assert_equal(take(5, split, 6, start=6, **options), whole[6:])
    shares = [take(11, split, 6, host=host, hosts=3, **options) for host in range(3)]
    for batch, *parts in zip(whole, *shares, strict=True):
        np.testing.assert_equal(tuple(map(np.concatenate, zip(*parts, strict=True))), batch)
    assert not np.array_equal(take(1, split, 6, **options | {"seed": 2})[0][0], whole[0][0])


@pytest.mark.parametrize("batch_size, hosts", [(1, 1), (7, 1), (10, 2), (24, 3), (64, 4)])
def test_evaluation_shows_every_image_once(split, batch_size, hosts):
    shares = [evaluation_batches(split, batch_size, host=h, hosts=hosts) for h in range(hosts)]
    parts = [part for step in zip(*shares, strict=True) for part in step]
    assert {len(array) for part in parts for array in part} == {batch_size // hosts}
    images, labels, indices = map(np.concatenate, zip(*parts, strict=True))
    assert indices.tolist() == [*range(24), *[-1] * (-24 % batch_size)]
    assert indices.dtype == np.int32
    np.testing.assert_array_equal(images[:24], split.read(range(24)))
    np.testing.assert_array_equal(labels[:24], split.labels, strict=True)


def test_closing_ends_the_threads(split):
    before = set(threading.enumerate())
    batches = train_batches(split, 4, seed=0, augmentation="imagenet")
    next(batches)
    assert set(threading.enumerate()) > before
    batches.close()
    assert set(threading.enumerate()) <= before


def test_a_host_decodes_only_its_slice_and_errors_reach_the_caller(
    tmp_path, arrays, save_folder, monkeypatch
):
    monkeypatch.setattr(dataset_module, "MAX_CACHE_BYTES", 0)
    save_folder(tmp_path / "train", arrays["x_train"], arrays["y_train"])
    save_folder(tmp_path / "test", arrays["x_test"][:2], [0, 1])
    test = load_dataset(path=str(tmp_path)).test
    (tmp_path / "test" / str(test.labels[1]) / f"{test.labels[1]}.png").write_bytes(b"")
    assert len(list(evaluation_batches(test, 2, host=0, hosts=2))) == 1
    with pytest.raises(InputError, match=r"\.png cannot be read"):
        list(evaluation_batches(test, 2, host=1, hosts=2))


def test_bad_arguments_are_refused_at_the_call(split):
    with pytest.raises(InputError, match="crop_flip"):
        train_batches(split, 4, seed=0, augmentation="cropflip")
    with pytest.raises(InputError, match="multiple of 3"):
        evaluation_batches(split, 4, hosts=3)
