"""Values and targets by step, and sequences that differ in length."""

import numpy as np
import pytest

from snn_jax.data import (
    Preprocessing,
    Split,
    evaluation_batches,
    load_dataset,
    read_images,
    train_batches,
)
from snn_jax.data.evaluation_data import conform_images, load_test_split
from snn_jax.data.scaling import measure_scaling
from snn_jax.data.targets import kind_of
from snn_jax.errors import InputError

RANDOM = np.random.default_rng(0)
FRAMES, CHANNELS = 7, 3
LENGTHS = {"train": np.arange(20) % 4 + 2, "test": np.array([FRAMES, 1, 4])}
X = {split: RANDOM.normal(size=(len(n), FRAMES, CHANNELS)) for split, n in LENGTHS.items()}
ANSWERS = {
    "classes": lambda x: np.int64(x[:, 0, 0] > 0),
    "values": lambda x: x[:, 0, :2],
    "classes_by_step": lambda x: np.where(x[..., 0] > 1, -1, 10 + 10 * (x[..., 0] > 0)),
    "values_by_step": lambda x: np.where(x[..., :1] > 1, np.nan, x.cumsum(1)),
}


def sequences(kind, filling, more=0, with_lengths=True):
    def filled(array, lengths):
        array = np.pad(np.float64(array), [(0, 0), (0, more)] + [(0, 0)] * (array.ndim - 2))
        array[np.arange(FRAMES + more) >= lengths[:, None]] = filling
        return array

    arrays = {}
    for split, lengths in LENGTHS.items():
        y = ANSWERS[kind](X[split])
        arrays[f"x_{split}"] = filled(X[split], lengths)
        arrays[f"y_{split}"] = filled(y, lengths) if "step" in kind else y
        if with_lengths:
            arrays[f"lengths_{split}"] = lengths
    return arrays


def described(dataset):
    digests = [split.digest() for split in (dataset.train, dataset.validation, dataset.test)]
    return dataset.preprocessing, dataset.class_names, digests


@pytest.mark.parametrize(
    ("y", "frames", "wanted"),
    [
        (np.arange(1, 51), None, "classes"),
        (np.repeat(np.arange(0, 900, 30), 2)[:, None], None, "classes"),
        ([3.0, 77.0, 120.0], None, "classes"),
        (np.eye(4), 4, "classes"),
        ([0.5, 1], None, "values"),
        ([[3, 9], [4, 2]], None, "values"),
        ([[0, 1, np.nan], [2, 2, -1]], 3, "classes_by_step"),
        ([["a", "b"], ["b", ""]], 2, "classes_by_step"),
        ([[0.5, np.nan], [1, 2]], 2, "values_by_step"),
        (np.full((2, 3, 1), 0.5), 3, "values_by_step"),
        (RANDOM.integers(25, 347, 442), None, None),
        ([[1, 1, 0], [0, 0, 1]], None, None),
        ([[0, 1, 2], [2, 2, 1]], 4, None),
        (np.full((2, 3), 0.5), 3, None),
        (np.eye(3)[[[0, 1], [2, 2]]], 2, None),
    ],
)
def test_the_kind_follows_from_y_where_only_one_fits(y, frames, wanted):
    if wanted:
        assert kind_of(y, frames) == wanted
    else:
        with pytest.raises(InputError, match=r"data\.targets=values"):
            kind_of(y, frames)


@pytest.mark.parametrize("kind", ANSWERS)
def test_padding_changes_nothing(kind, load_arrays):
    dataset = load_arrays(sequences(kind, 0), frames=True)
    assert dataset.preprocessing.targets == dataset.test.target_kind == kind
    for padding in (np.inf, 3), (-7.5, 0), (np.nan, 2, False):
        assert described(load_arrays(sequences(kind, *padding), frames=True)) == described(dataset)
    again = load_arrays(sequences(kind, 0), frames=True, like=dataset.preprocessing)
    assert described(again) == described(dataset)


@pytest.mark.parametrize("kind", ANSWERS)
def test_longer_test_sequences_keep_every_frame_and_target(kind, load_arrays, tmp_path):
    dataset = load_arrays(sequences(kind, 9), frames=True)
    assert (dataset.preprocessing.time_bins, dataset.test.example_shape[0]) == (5, FRAMES)
    np.savez(path := tmp_path / "new.npz", **sequences(kind, 9))
    test = load_test_split(path, dataset.class_names, dataset.preprocessing, "classes" in kind)
    wanted = sequences(kind, np.nan)
    x, y = np.float32(wanted["x_test"]), np.float32(wanted["y_test"])
    np.testing.assert_equal(test.first(3)[:, :, 0, :, 0], x)
    if kind == "classes_by_step":
        assert dataset.class_names == ("10", "20")
        y = np.where(y > 0, y // 10 - 1, -1)
    np.testing.assert_equal(test.labels if test.has_labels else test.targets, y)
    ready = Split.of_arrays(test.first(3), targets=y, target_kind=kind)
    assert (ready.digest(), ready.lengths.tolist()) == (test.digest(), [FRAMES, 1, 4])
    np.testing.assert_equal(next(evaluation_batches(test, 4))[0][:3], test.first(3))
    _, batched = next(train_batches(test, 3, seed=0, augmentation="none"))
    np.testing.assert_equal(np.sort(batched, 0), np.sort(y, 0))


def test_values_are_measured_on_the_training_split(load_arrays, arrays):
    arrays |= {"y_train": arrays["x_train"][:, 0, 0, 0] / 2, "y_test": np.full(9, 1e6)}
    dataset = load_arrays(arrays)
    wanted = dataset.train.first(99)[:, 0, 0, :1] / 2
    np.testing.assert_equal(dataset.train.targets, wanted)
    assert dataset.preprocessing.target_mean == pytest.approx((wanted.mean(),))
    assert dataset.preprocessing.target_std == pytest.approx((wanted.std(),))
    assert dataset.class_names == ()
    assert load_arrays(arrays, for_learning=False).preprocessing.target_mean is None


@pytest.mark.parametrize("cell", ["{:.1f}", '"{:,.0f}"', '"{:,.2f}"'])
def test_a_tables_amounts_are_values_however_they_are_written(cell, tmp_path):
    amounts = 1500 + 737 * np.arange(30)
    rows = [f"{x / 1000:.4f},{cell.format(x)}" for x in amounts]
    (path := tmp_path / "prices.csv").write_text("\n".join(["size,price", *rows]))
    train = load_dataset(path=path, label_column="price", targets="values").train
    np.testing.assert_allclose(train.targets.ravel(), 1000 * train.first(99).ravel(), rtol=1e-6)
    with pytest.raises(InputError, match=r"data\.targets=values"):
        load_dataset(path=path, label_column="price")


def test_files_and_lists_of_any_length_are_padded_to_the_longest(load_arrays, tmp_path):
    dataset = load_arrays(sequences("classes", 0), frames=True)
    for split, lengths in LENGTHS.items():
        for i, label in enumerate(ANSWERS["classes"](X[split])):
            (folder := tmp_path / split / str(label)).mkdir(parents=True, exist_ok=True)
            np.save(folder / f"{i}.npy", X[split][i, : lengths[i]])
    assert described(load_dataset(path=tmp_path)) == described(dataset)
    wanted = np.float32(sequences("classes", np.nan)["x_test"])[1:, :4, None, :, None]
    files = [next(tmp_path.glob(f"test/*/{i}.npy")) for i in (1, 2)]
    np.testing.assert_equal(read_images(files, dataset.preprocessing), wanted)
    for given in list(map(np.load, files)), wanted:
        np.testing.assert_equal(conform_images(given, dataset.preprocessing), wanted)
    wanted[1, 1] = np.nan
    with pytest.raises(InputError, match="NaN"):
        conform_images(wanted, dataset.preprocessing)


def test_scaling_and_augmentation_leave_padding_alone(load_arrays):
    train = load_arrays(sequences("classes", 0), frames=True).train
    x = train.first(99)
    own = np.concatenate([frames[:length] for frames, length in zip(x, train.lengths, strict=True)])
    assert measure_scaling(x) == measure_scaling(own[None])
    for frames in x, np.tile(x, (1, 1, 4, 1, 1)):
        shortest = Split.of_arrays(frames[train.lengths == 2], np.zeros(sum(train.lengths == 2)))
        batch, _ = next(train_batches(shortest, 8, seed=0, augmentation="shift"))
        assert np.isfinite(batch[:, :2]).all() and np.isnan(batch[:, 2:]).all()
    by_step = load_arrays(sequences("classes_by_step", 0), frames=True).train
    with pytest.raises(InputError, match="away from their targets"):
        train_batches(by_step, 8, seed=0, augmentation="shift")


def test_a_run_that_skipped_the_lengths_goes_on_skipping_them(tmp_path):
    x = np.ones((20, 6, 2), np.float32)
    np.savez(tmp_path / "x.npz", x=x, y=np.arange(20) % 2, lengths=np.arange(20) % 4 + 3)
    path = str(tmp_path / "x.npz")
    new = load_dataset(path=path, frames=True)
    assert load_dataset(path=path, frames=True, like=new.preprocessing).train.lengths.min() == 3
    format_5 = Preprocessing(1, 2, 1, values="real", time_bins=6)
    old = load_dataset(path=path, frames=True, like=format_5)
    assert old.preprocessing == format_5 and old.train.lengths.min() == 6
