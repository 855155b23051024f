import struct

import numpy as np
import pytest

from snn_jax.data import Preprocessing, Split, load_dataset
from snn_jax.data.evaluation_data import load_test_split
from snn_jax.errors import InputError

NAMES = ("ant", "bee", "cat", "T-shirt/top")
INPUT = Preprocessing(8, 6, 3)


def pairs(split):
    images = split.read(range(len(split)))
    return sorted(zip(split.labels.tolist(), map(np.ndarray.tobytes, images), strict=True))


@pytest.mark.parametrize(
    "splits, chosen",
    [
        ([""], ""),
        (["train"], "train"),
        (["test"], "test"),
        (["wrapper/Val"], "wrapper/Val"),
        (["train", "val"], "val"),
        (["val", "test"], "test"),
        (["train", "val", "test"], "test"),
    ],
)
@pytest.mark.parametrize("classes", [{"bee": 1, "T-shirt_top": 3}, {"cat": 2}])
def test_folders_are_labelled_by_name(tmp_path, arrays, save_folder, splits, chosen, classes):
    images, names = arrays["x_test"][:8], (list(classes) * 8)[:8]
    for split in splits:
        saved = (images, names) if split == chosen else (images[:2], ["other"] * 2)
        save_folder(tmp_path / split, *saved)
    split = load_test_split(str(tmp_path), NAMES, INPUT)
    assert split.class_names == NAMES
    assert pairs(split) == sorted(
        (classes[name], image.tobytes()) for name, image in zip(names, images, strict=True)
    )


@pytest.mark.parametrize("options", [{}, {"image_size": 4, "crop_fraction": 0.8}])
def test_the_runs_own_file_gives_its_test_split(tmp_path, arrays, options):
    np.savez(path := tmp_path / "data.npz", **arrays)
    dataset = load_dataset(path=str(path), **options)
    split = load_test_split(str(path), dataset.class_names, dataset.preprocessing)
    assert pairs(split) == pairs(dataset.test)


@pytest.mark.parametrize("keys", [("x_test", "y_test"), ("x_val", "y_val"), ("images", "labels")])
def test_arrays_are_scaled_as_in_the_run(tmp_path, keys):
    values = np.full((3, 2, 8, 8), 0.8), np.array(["cat"] * 3)
    np.savez(tmp_path / "data.npz", **dict(zip(keys, values, strict=True)))
    split = load_test_split(str(tmp_path), NAMES, Preprocessing(8, 8, 2, pixel_max=4))
    assert pairs(split) == [(2, bytes([51]) * 128)] * 3


def test_lone_idx_and_cifar_test_files(tmp_path):
    (idx := tmp_path / "idx").mkdir()
    (idx / "t10k-images-idx3-ubyte").write_bytes(struct.pack(">4I", 0x803, 2, 8, 8) + bytes(128))
    (idx / "t10k-labels-idx1-ubyte").write_bytes(struct.pack(">2I", 0x801, 2) + bytes([7, 3]))
    assert load_test_split(str(idx), ("1", "3", "7"), INPUT).labels.tolist() == [2, 1]
    (cifar := tmp_path / "batches").mkdir()
    (cifar / "test_batch.bin").write_bytes(bytes([1]) + bytes(3072))
    (cifar / "batches.meta.txt").write_text("dog\ncat\n")
    assert load_test_split(str(cifar), NAMES, INPUT).labels.tolist() == [2]


def test_unknown_classes_are_refused_with_the_nearest(tmp_path, arrays, save_folder):
    save_folder(tmp_path, arrays["x_test"][:2], ["ant", "Cats"])
    with pytest.raises(InputError, match=r"'Cats' \(nearest: 'cat'\);"):
        load_test_split(str(tmp_path), NAMES, INPUT)


@pytest.mark.parametrize("name", ["test", "Validation"])
def test_held_out_images_alone_are_not_trained_on(tmp_path, arrays, save_folder, refusal, name):
    save_folder(tmp_path / name, arrays["x_train"], arrays["y_train"])
    assert f"set data.path to {tmp_path / name} " in refusal(tmp_path)
    assert len(load_dataset(path=str(tmp_path / name)).test) == 6


def test_splits_know_their_classes(arrays, load_arrays):
    train = load_arrays(arrays).train
    assert train.subset(3, 0).class_names == ("0", "1", "2")
    assert Split(train.originals, train.preprocessing, None, train.rows).class_names is None
