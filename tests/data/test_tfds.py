import http.server
import io
import socket
import sys
import threading
import time

import numpy as np
import pytest
from PIL import Image

from snn_jax.data import load_dataset
from snn_jax.data.sources import tfds_download
from snn_jax.data.sources.tfds_download import is_reachable


@pytest.fixture
def tfds(tmp_path, monkeypatch):
    """TFDS with an empty data folder, no network and no TensorFlow."""
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path))
    import tensorflow_datasets as tfds

    monkeypatch.setattr(tfds.core.constants, "DATA_DIR", str(tmp_path))
    monkeypatch.setattr(tfds.core.utils.gcs_utils, "_is_gcs_disabled", True)
    monkeypatch.setattr(tfds_download, "is_reachable", lambda url: False)
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: pytest.fail("used the network"))
    return tfds


@pytest.fixture
def tiny(tfds, tmp_path, arrays):
    """A prepared data set laid out like ImageNet, whose `test` split has no labels."""
    from array_record.python.array_record_module import ArrayRecordWriter

    folder = tmp_path / "tiny/1.0.0"
    folder.mkdir(parents=True)
    features = tfds.features.FeaturesDict(
        {"image": tfds.features.Image(), "label": tfds.features.ClassLabel(names=["z", "y", "x"])}
    )
    splits = {
        "train": (arrays["x_train"], arrays["y_train"]),
        "validation": (arrays["x_test"], arrays["y_test"]),
        "test": (arrays["x_train"][:4], [-1] * 4),
    }
    for split, (images, labels) in splits.items():
        path = folder / f"tiny-{split}.array_record-00000-of-00001"
        writer = ArrayRecordWriter(str(path), "group_size:1")
        for image, label in zip(images, labels, strict=True):
            Image.fromarray(image).save(file := io.BytesIO(), "PNG")
            writer.write(features.serialize_example({"image": file.getvalue(), "label": label}))
        writer.close()
    infos = [tfds.core.SplitInfo(name, [len(y)], 1) for name, (_, y) in splits.items()]
    tfds.folder_dataset.write_metadata(
        data_dir=folder, features=features, split_infos=infos, check_data=False
    )
    return folder


def test_prepared_data_equals_arrays_offline(tiny, arrays, load_arrays, contents):
    for _ in ("lists the labels", "finds them saved"):
        dataset = load_dataset(name="tiny")
        assert dataset.class_names == ("z", "y", "x")
        assert contents(dataset) == contents(load_arrays(arrays))
        np.testing.assert_array_equal(np.load(tiny / "train-labels.npy"), arrays["y_train"])


@pytest.mark.parametrize(
    "name, advice",
    [
        ("cifar1O", "did you mean 'cifar10'?"),
        ("ImageNet", "did you mean 'imagenet2012'?"),
        ("fashion_mnist_sampel", "did you mean 'fashion_mnist_sample'?"),
        ("someone:cifar10", "Unknown data set"),
        ("cifar10:9.9.9", "correct data.name"),
        ("imagenet2012", "ILSVRC2012_img_train.tar"),
        ("imdb_reviews", "not images with one class each"),
    ],
)
def test_what_cannot_be_loaded_gets_advice(tfds, refusal, name, advice):
    assert advice in refusal(name=name)


def test_no_network_names_data_path(tfds, refusal):
    assert "cannot be reached; connect to the internet, or set data.path" in refusal(name="cifar10")


def test_missing_tensorflow_is_found_before_downloading(tfds, refusal, monkeypatch):
    monkeypatch.setattr(tfds_download, "is_reachable", lambda url: True)
    monkeypatch.setitem(sys.modules, "tensorflow", None)
    assert "`tfds` extra" in refusal(name="cifar10")


def test_missing_tfds_names_the_extra_and_a_path_needs_none(tmp_path, arrays, refusal, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorflow_datasets", None)
    assert "`tfds` extra or requirements.txt" in refusal(name="cifar10")
    np.savez(tmp_path / "data.npz", **arrays)
    assert len(load_dataset(name="cifar10", path=str(tmp_path)).test) == 9


def test_any_answer_is_reachable_and_silence_is_not(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    with http.server.HTTPServer(("127.0.0.1", 0), http.server.BaseHTTPRequestHandler) as server:
        url = f"http://127.0.0.1:{server.server_port}/"
        threading.Thread(target=server.handle_request, daemon=True).start()
        assert is_reachable(url)
        monkeypatch.setattr(tfds_download, "CONNECT_SECONDS", 0.1)
        start = time.monotonic()
        assert not is_reachable(url)
        assert time.monotonic() - start < 3
