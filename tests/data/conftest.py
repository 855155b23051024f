import numpy as np
import pytest
from PIL import Image

from snn_jax.data import load_dataset
from snn_jax.errors import InputError


@pytest.fixture
def arrays():
    """30 + 9 colour images of 8x6, with three interleaved classes, under Keras's names."""
    rng = np.random.default_rng(0)
    return {
        "x_train": rng.integers(0, 256, (30, 8, 6, 3), np.uint8),
        "y_train": np.arange(30) % 3,
        "x_test": rng.integers(0, 256, (9, 8, 6, 3), np.uint8),
        "y_test": np.arange(9) % 3,
    }


@pytest.fixture
def load_arrays(tmp_path_factory):
    def load(arrays, **options):
        path = tmp_path_factory.mktemp("arrays") / "data.npz"
        np.savez(path, **arrays)
        return load_dataset(path=str(path), **options)

    return load


@pytest.fixture
def save_folder():
    def save(folder, images, labels, suffix=".png"):
        for number, (image, label) in enumerate(zip(images, labels, strict=True)):
            (folder / str(label)).mkdir(parents=True, exist_ok=True)
            Image.fromarray(image).save(folder / str(label) / f"{number}{suffix}", lossless=True)

    return save


@pytest.fixture
def contents():
    """Everything that training can see of a data set, in a form that `==` compares."""

    def of(dataset):
        splits = dataset.train, dataset.validation, dataset.test
        seen = [(s.labels.tolist(), s.read(range(len(s))).tobytes()) for s in splits]
        return dataset.preprocessing, seen

    return of


@pytest.fixture
def refusal():
    """The one-line message with which `load_dataset` refuses its arguments."""

    def message(path=None, **options):
        with pytest.raises(InputError) as caught:
            load_dataset(path=path and str(path), **options)
        assert "\n" not in str(caught.value)
        return str(caught.value)

    return message
