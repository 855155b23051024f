import gzip
import struct

import numpy as np
import pytest

from snn_jax.data import load_dataset


def save_idx(folder, arrays, suffix="", prefix=""):
    folder.mkdir(parents=True, exist_ok=True)
    for key, array in arrays.items():
        split = "train" if key.endswith("train") else "t10k"
        name = f"{prefix}{split}-{'images' if key[0] == 'x' else 'labels'}-idx{array.ndim}-ubyte"
        content = struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape)
        content += array.astype(np.uint8).tobytes()
        (folder / (name + suffix)).write_bytes(gzip.compress(content) if suffix else content)


@pytest.fixture
def grey(arrays):
    return {key: array[..., 0] if key[0] == "x" else array for key, array in arrays.items()}


@pytest.mark.parametrize("suffixes", [[""], [".gz"], ["", ".gz"]])
def test_idx_equals_arrays(tmp_path, grey, load_arrays, contents, suffixes):
    for suffix in suffixes:
        save_idx(tmp_path / "MNIST/raw", grey, suffix)
    expected = contents(load_arrays(grey))
    assert contents(load_dataset(path=str(tmp_path))) == expected
    assert contents(load_dataset(path=str(next(tmp_path.glob("*/*/*"))))) == expected


def test_several_sets_in_a_folder_are_not_mixed(tmp_path, grey, refusal):
    save_idx(tmp_path, grey, prefix="digits-")
    save_idx(tmp_path, grey | {"y_train": grey["y_train"] + 1}, prefix="letters-")
    assert "several IDX data sets" in refusal(tmp_path)
    dataset = load_dataset(path=str(tmp_path / "digits-train-images-idx3-ubyte"))
    assert dataset.class_names == ("0", "1", "2")


@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_bad_files_are_named(tmp_path, grey, refusal, suffix):
    save_idx(tmp_path, grey, suffix)
    path = tmp_path / f"t10k-images-idx3-ubyte{suffix}"
    for content in (path.read_bytes()[:-5], b"<html>", b""):
        path.write_bytes(content)
        assert str(path) in refusal(tmp_path)
    path.write_bytes(struct.pack(">HBB3I", 0, 8, 3, 10**9, 28, 28))
    assert "over the limit" in refusal(tmp_path)
    path.unlink()
    assert "lacks the IDX file of test images" in refusal(tmp_path)
