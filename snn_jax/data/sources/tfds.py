"""Image classification sets of TensorFlow Datasets (TFDS), through its data sources."""

import contextlib
import io
import logging
import os
import re
import resource
import shutil
import textwrap
import threading
import urllib.parse
from pathlib import Path
from typing import Any

import numpy as np

from snn_jax.data.pixels import decode_image
from snn_jax.data.source import SPLIT_ALIASES, LabelledImages, Source
from snn_jax.data.sources import sample
from snn_jax.errors import InputError
from snn_jax.kinds import nearest

logger = logging.getLogger(__name__)

# name[/config][:version]. Other forms make TFDS search catalogues on the network.
_NAME = re.compile(r"[a-z]\w*(/[\w.-]+)?(:[0-9][0-9.*]*)?")
# TFDS keeps one format in a folder, and `tfds.load` cannot read the one that data sources need.
OWN_FOLDER = "snn_jax_array_record"
TIMEOUT_SECONDS = 5, 30  # for a download site to connect, and to answer
_IMAGENET_ARCHIVE = re.compile(r"ILSVRC2012_img_(?:train|val)\.tar")


def read(name: str) -> Source:
    """Opens a data set in TFDS's folder, after downloading and preparing it if it is not there."""
    try:
        import array_record  # noqa: F401  Without it, TFDS would fail only after the download.
        import tensorflow_datasets as tfds

        # TFDS has no public switch for its cloud look-ups, which stall for minutes offline.
        gcs = tfds.core.utils.gcs_utils
        before, gcs._is_gcs_disabled = gcs._is_gcs_disabled, True
        try:
            return _read(tfds, name)
        finally:
            gcs._is_gcs_disabled = before
    except ImportError as error:
        raise InputError(
            f"The data set {name!r} needs TensorFlow Datasets and its helpers ({_brief(error)}); "
            "in snn-jax's folder run: pip install -r requirements.txt. Or set data.path, or set "
            f"data.name to {sample.NAME!r}."
        ) from error
    except InputError:
        raise
    except Exception as error:  # Each data set's own code decides what it raises.
        raise InputError(
            f"TFDS cannot give {name!r} ({_brief(error)}); correct data.name, or set data.path to "
            "a copy on this machine, or TFDS_DATA_DIR to another folder to prepare it there."
        ) from error


def _read(tfds: Any, name: str) -> Source:
    builder = _find_builder(tfds, name)
    image_key, label_key = _feature_keys(tfds, builder.info, name)
    if not _is_usable(builder):
        builder = _own_copy(tfds, name)
    builder = tfds.builder_from_directory(builder.data_dir, file_format="array_record")
    _allow_open_files(sum(info.num_shards for info in builder.info.splits.values()))
    splits = {}
    for split, aliases in SPLIT_ALIASES.items():
        for saved_as in filter(builder.info.splits.__contains__, aliases):
            raw = tfds.decode.DeserializeMethod.RAW_BYTES
            records = builder.as_data_source(saved_as, deserialize_method=raw)
            labels = _labels(records, label_key, Path(builder.data_dir) / f"{saved_as}-labels.npy")
            images = _labelled_images(records, image_key, labels, f"{name}'s {saved_as} split")
            # Competition test sets, such as ImageNet's, are labelled -1.
            if (labels >= 0).any():
                splits[split] = images.take(np.flatnonzero(labels >= 0))
    if "train" not in splits:
        raise InputError(f"The data set {name!r} has no labelled train split; choose another.")
    return Source(splits, tuple(builder.info.features[label_key].names))


def _find_builder(tfds: Any, name: str) -> Any:
    if _NAME.fullmatch(name):
        with contextlib.suppress(tfds.core.DatasetNotFoundError):
            return tfds.builder(name)
    if os.path.exists(os.path.expanduser(name)):
        raise InputError(f"{name!r} is a path, not a data set's name; give it as data.path.")
    known = [sample.NAME, *tfds.list_builders(with_community_datasets=False)]
    # ImageNet is closer in spelling to several small look-alikes.
    meant = "imagenet2012" if name.lower() == "imagenet" else nearest(name, known)
    raise InputError(
        f"Unknown data set {name!r}; did you mean {meant!r}? For your own images, set data.path."
    )


def _feature_keys(tfds: Any, info: Any, name: str) -> tuple[str, str]:
    """Returns the names of the image and of the label among a data set's features."""
    features = info.features if isinstance(info.features, tfds.features.FeaturesDict) else {}
    for keys in (info.supervised_keys or [], ("image", "label")):
        kinds = [features[key] for key in keys if isinstance(key, str) and key in features]
        match kinds:
            case [tfds.features.Image(np_dtype=np.uint8 | np.uint16), tfds.features.ClassLabel()]:
                return keys[0], keys[1]
    raise InputError(f"The data set {name!r} is not images with one class each; choose another.")


def _is_usable(builder: Any) -> bool:
    # Asking TFDS about a folder that does not exist logs a puzzling warning.
    if not (builder.data_path.exists() and builder.is_prepared()):
        return False
    formats = {form.value for form in builder.info.available_file_formats()}
    return "array_record" in formats and any(map(builder.info.splits.get, SPLIT_ALIASES["train"]))


def _own_copy(tfds: Any, name: str) -> Any:
    """Returns the builder of the copy in `OWN_FOLDER`, which is prepared if need be."""
    root = Path(tfds.core.constants.DATA_DIR).expanduser()
    downloads = root / "downloads"
    builder = tfds.builder(name, data_dir=root / OWN_FOLDER, file_format="array_record")
    if _is_usable(builder):
        return builder
    if builder.MANUAL_DOWNLOAD_INSTRUCTIONS:
        _check_manual_files(builder.MANUAL_DOWNLOAD_INSTRUCTIONS, name, downloads / "manual")
    else:
        _check_site(builder, downloads)
    _import_tensorflow()
    logger.info("Downloading and preparing %s in %s, once.", name, builder.data_dir)
    builder.download_and_prepare(download_dir=downloads)
    if not _is_usable(builder):
        shutil.rmtree(builder.data_dir)  # TFDS would never add the missing split to it.
        raise InputError(
            f"The archives in {downloads} give {name!r} no train split; "
            "add the training archive, or choose another data set."
        )
    return builder


def _check_manual_files(instructions: str, name: str, folder: Path) -> None:
    """TFDS would prepare ImageNet from whichever archive it finds, and take hours over it."""
    archives = sorted(set(_IMAGENET_ARCHIVE.findall(instructions)))
    missing = [file for file in archives if not (folder / file).exists()]
    if missing or not any(folder.glob("*")):
        lacking = f" It lacks {' and '.join(missing)}." if missing else ""
        raise InputError(
            f"{name!r} must be downloaded by hand into {folder}, or given as image folders in "
            f"data.path.{lacking} TFDS says: {_brief(instructions)}"
        )


def _check_site(builder: Any, downloads: Path) -> None:
    """If no archive is here yet, its site must answer. TFDS itself would retry for minutes."""
    import requests
    from tensorflow_datasets.core.download.resource import get_dl_fname

    infos = builder.url_infos or {}
    for url, info in infos.items():
        names = [get_dl_fname(url, key) for key in (info.checksum, None)]
        places = [f"manual/{info.filename}", *names, *(f"{builder.name}/{x}" for x in names)]
        if any((downloads / place).exists() for place in places):
            return
    url = next(iter(infos), "")
    if len({urllib.parse.urlsplit(x).netloc for x in infos}) != 1 or not url.startswith("http"):
        return
    try:
        requests.get(url, stream=True, timeout=TIMEOUT_SECONDS).close()
    except requests.RequestException as error:
        raise InputError(
            f"{builder.name!r} is not in {downloads.parent} yet, and its download site cannot be "
            f"reached ({_brief(error)}); connect to the internet, or set data.path to a copy on "
            f"this machine, or save {url} as {downloads / 'manual'}/{infos[url].filename}."
        ) from error


def _import_tensorflow() -> None:
    """Finds a missing TensorFlow before the download, and keeps it off the memory of GPUs."""
    import tensorflow as tf

    with contextlib.suppress(RuntimeError):  # The caller already uses TensorFlow.
        tf.config.set_visible_devices([], "GPU")


def _feature(record: bytes, key: str) -> Any:
    """Parses one feature only, where TFDS would decode the whole example."""
    from tensorflow_datasets.proto import tf_example_pb2

    return tf_example_pb2.Example.FromString(record).features.feature[key]


def _labels(records: Any, key: str, saved: Path) -> np.ndarray:
    """int32 [N]. They lie among the images, so the pass that lists them is saved for next time."""
    with contextlib.suppress(OSError, ValueError, EOFError):
        if len(labels := np.load(saved, allow_pickle=False)) == len(records):
            return labels
    logger.info("Listing the labels of %d images in %s, once.", len(records), saved.parent)
    labels = np.fromiter((_feature(x, key).int64_list.value[0] for x in records), np.int32)
    with contextlib.suppress(OSError):  # A shared data folder may be read-only.
        partial = saved.with_name(f"{os.getpid()}-{saved.name}")
        np.save(partial, labels)
        partial.replace(saved)
    return labels


def _labelled_images(records: Any, key: str, labels: np.ndarray, where: str) -> LabelledImages:
    lock = threading.Lock()  # ArrayRecord's readers are not promised to be thread-safe.

    def name(index: int) -> str:
        return f"Image {index} of {where}"

    def read_image(index: int) -> np.ndarray:
        with lock:
            record = records[index]
        encoded = _feature(record, key).bytes_list.value[0]
        return decode_image(io.BytesIO(encoded), name(index))

    return LabelledImages(labels, read_image, stamp=name)


def _allow_open_files(shards: int) -> None:
    """Every shard stays open, and ImageNet's 1,024 alone reach the usual limit."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = shards + 1024
    if 0 <= soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard if 0 <= hard < wanted else wanted, hard))


def _brief(text: object) -> str:
    """One of TFDS's messages can fill a screen."""
    return textwrap.shorten(str(text), 300, placeholder=" ...")
