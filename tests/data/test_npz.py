import numpy as np
import pytest

from snn_jax.data import load_dataset
from snn_jax.data.sources import arrays as array_source
from snn_jax.errors import InputError


@pytest.mark.parametrize(
    "form, names",
    [
        (lambda y: y[:, None], ("0", "1", "2")),
        (lambda y: np.eye(3)[y], ("0", "1", "2")),
        (lambda y: y.astype(np.float32), ("0", "1", "2")),
        (lambda y: y + 1, ("1", "2", "3")),
        (lambda y: y + 9, ("9", "10", "11")),
        (lambda y: np.array(["01", "1", "é"])[y], ("01", "1", "é")),
        (lambda y: np.array([b"ant", b"bee", b"cat"])[y], ("ant", "bee", "cat")),
    ],
)
def test_label_forms_give_the_same_data(arrays, load_arrays, contents, form, names):
    dataset = load_arrays({k: form(v) if k[0] == "y" else v for k, v in arrays.items()})
    assert dataset.class_names == names
    assert contents(dataset) == contents(load_arrays(arrays))


@pytest.mark.parametrize(
    "keys",
    [
        ("X_train", "Y_train", "X_val", "Y_val"),
        ("train_images", "train_labels", "test_images", "test_labels"),
        ("trainX", "trainY", "testX", "testY"),
    ],
)
def test_key_names_and_float_channels_first(arrays, load_arrays, contents, keys):
    values = [v.transpose(0, 3, 1, 2) / 255 if v.ndim == 4 else v for v in arrays.values()]
    assert contents(load_arrays(dict(zip(keys, values, strict=True)))) == contents(
        load_arrays(arrays)
    )


def test_unnamed_arrays_in_a_folder_are_split(tmp_path, arrays):
    np.savez(tmp_path / "data.npz", arrays["x_train"], arrays["y_train"])
    dataset = load_dataset(path=str(tmp_path))
    assert (len(dataset.train), len(dataset.validation), len(dataset.test)) == (20, 4, 6)


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"y_train": np.arange(29) % 3}, "30 train images but 29 labels"),
        ({"y_test": np.full(9, np.nan)}, "test label array .* NaNs"),
        ({"y_test": np.full(9, 0.5)}, "fractions"),
        ({"y_test": np.ones((9, 3))}, "not one-hot"),
        ({"y_test": np.array(["a"] * 9, object)}, "'y_test' .* Python objects"),
        ({"x_test": np.full((9, 8, 6), np.nan)}, "test image array .* NaN"),
        ({"x_val": np.zeros((9, 8, 6))}, "name them x_train"),
        ({"images": np.zeros((9, 8, 6))}, "both 'x_train' and 'images'"),
    ],
)
def test_bad_arrays_name_the_cause(arrays, load_arrays, change, cause):
    with pytest.raises(InputError, match=cause):
        load_arrays(arrays | change)


def test_damaged_and_oversized_files_are_refused(tmp_path, arrays, refusal, monkeypatch):
    path = tmp_path / "data.npz"
    np.savez(path, **arrays)
    monkeypatch.setattr(array_source, "MAX_ARRAY_BYTES", 1000)
    assert "save it as image folders" in refusal(path)
    path.write_bytes(path.read_bytes()[:500])
    assert f"{path} is damaged" in refusal(path)
