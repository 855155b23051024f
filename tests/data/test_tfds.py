import contextlib
import hashlib
import http.server
import io
import socket
import sys
import threading

import numpy as np
import pytest
from PIL import Image

from snn_jax.data import load_dataset
from snn_jax.data.sources import tfds as reader


@pytest.fixture(autouse=True)
def only_loopback(monkeypatch):
    look_up, others = socket.getaddrinfo, []

    def guarded(host, *args, **kwargs):
        if host != "127.0.0.1":
            others.append(host)
            raise socket.gaierror(host)
        return look_up(host, *args, **kwargs)

    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(socket, "getaddrinfo", guarded)
    yield
    assert not others


@pytest.fixture
def tfds(tmp_path, monkeypatch):
    """TFDS with an empty data folder, no network and no TensorFlow."""
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path))
    import tensorflow_datasets as tfds

    monkeypatch.setattr(tfds.core.constants, "DATA_DIR", str(tmp_path))
    monkeypatch.setattr(tfds.core.utils.gcs_utils, "_is_gcs_disabled", True)
    return tfds


@pytest.fixture
def tiny(tfds, tmp_path, arrays):
    """A prepared data set laid out like ImageNet, whose `test` split has no labels."""
    module = pytest.importorskip("array_record.python.array_record_module")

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
        writer = module.ArrayRecordWriter(str(path), "group_size:1")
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


def test_missing_tfds_names_the_extra_and_a_path_needs_none(tmp_path, arrays, refusal, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorflow_datasets", None)
    assert "pip install -r requirements.txt" in refusal(name="cifar10")
    np.savez(tmp_path / "data.npz", **arrays)
    assert len(load_dataset(name="cifar10", path=str(tmp_path)).test) == 9


@contextlib.contextmanager
def serve(content=b""):
    """A loopback site. Yields the address of its one file."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            with contextlib.suppress(OSError):
                self.send_response(200)
                self.end_headers()
                self.wfile.write(content)

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/toy.npz"
        finally:
            server.shutdown()


@pytest.fixture
def dead_url():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{reserved.getsockname()[1]}/toy.npz"


@pytest.fixture
def archive(arrays):
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


@pytest.fixture
def toy(tfds, archive, tmp_path, monkeypatch):
    """Defines the builder `toy`, which real TFDS prepares."""

    monkeypatch.setattr(reader, "_import_tensorflow", lambda: None)

    def define(*urls):
        checksum = hashlib.sha256(archive).hexdigest()
        info = tfds.download.checksums.UrlInfo

        class Toy(tfds.core.GeneratorBasedBuilder):
            pkg_dir_path = tmp_path
            VERSION = tfds.core.Version("1.0.0")
            MANUAL_DOWNLOAD_INSTRUCTIONS = None if urls else "Save train.npz and test.npz."

            def _info(self):
                label = tfds.features.ClassLabel(num_classes=3)
                features = {"image": tfds.features.Image(), "label": label}
                return tfds.core.DatasetInfo(
                    builder=self, features=tfds.features.FeaturesDict(features)
                )

            def _split_generators(self, manager):
                if urls:
                    files = dict.fromkeys(("train", "test"), manager.download(list(urls))[0])
                else:
                    files = {file.stem: file for file in manager.manual_dir.iterdir()}
                return {name: self._generate_examples(file, name) for name, file in files.items()}

            def _generate_examples(self, file, split):
                with np.load(file) as saved:
                    for key, label in enumerate(saved[f"y_{split}"]):
                        Image.fromarray(saved[f"x_{split}"][key]).save(png := io.BytesIO(), "PNG")
                        yield key, {"image": png.getvalue(), "label": label}

        size = tfds.core.utils.Size(len(archive))
        Toy.url_infos = {url: info(size, checksum, url.rpartition("/")[2]) for url in urls}
        return Toy

    yield define
    tfds.core.registered._DATASET_REGISTRY.pop("toy", None)


@pytest.fixture
def manual(tmp_path):
    (folder := tmp_path / "downloads/manual").mkdir(parents=True)
    return folder


def test_preparing_leaves_the_users_place_free(toy, archive, arrays, contents, tmp_path):
    with serve(archive) as url:
        toy(url)
        dataset = load_dataset(name="toy")
    views = dataset.test.read(range(9))
    assert {(x.tobytes(), y) for x, y in zip(views, dataset.test.labels, strict=True)} == {
        (x.tobytes(), y) for x, y in zip(arrays["x_test"], arrays["y_test"], strict=True)
    }
    assert not (tmp_path / "toy").exists()
    assert contents(load_dataset(name="toy")) == contents(dataset)


def test_an_archive_saved_by_hand_needs_no_site(toy, archive, manual, dead_url, refusal):
    toy(dead_url)
    assert f"save {dead_url} as {manual / 'toy.npz'}" in refusal(name="toy")
    (manual / "toy.npz").write_bytes(archive)
    assert len(load_dataset(name="toy").test) == 9


@pytest.mark.parametrize("name", ["toy", "toy:1.0.0"])
def test_a_training_archive_can_be_added_later(toy, archive, manual, refusal, tmp_path, name):
    (manual / "test.npz").write_bytes(archive)
    toy()(file_format="array_record").download_and_prepare()
    assert "add the training archive" in refusal(name=name)
    (manual / "train.npz").write_bytes(archive)
    assert len(load_dataset(name=name).train) == 24
    assert (tmp_path / "toy/1.0.0/dataset_info.json").exists()


def test_imagenet_is_not_prepared_from_one_archive(tfds, manual, refusal):
    (manual / "ILSVRC2012_img_val.tar").touch()
    assert "It lacks ILSVRC2012_img_train.tar." in refusal(name="imagenet2012")
