"""Reads image classification sets of TensorFlow Datasets (TFDS), without TensorFlow."""

import contextlib
import difflib
import io
import logging
import os
import re
import resource
import threading
from pathlib import Path
from typing import Any

import numpy as np

from snn_jax.data.pixels import decode_image
from snn_jax.data.source import SPLIT_ALIASES, LabelledImages, Source
from snn_jax.data.sources import sample, tfds_download
from snn_jax.errors import InputError

logger = logging.getLogger(__name__)

# name[/config][:version]. Other forms make TFDS search catalogues on the network.
_NAME = re.compile(r"[a-z]\w*(/[\w.-]+)?(:[0-9][0-9.*]*)?")


def read(name: str) -> Source:
    """Opens a data set in TFDS's folder, after downloading and preparing it if it is not there."""
    try:
        return _read(name)
    except ImportError as error:
        raise tfds_download.missing_package(name, error) from error


def _read(name: str) -> Source:
    import tensorflow_datasets as tfds

    # TFDS has no public switch for its cloud look-ups, which stall for minutes offline.
    tfds.core.utils.gcs_utils._is_gcs_disabled = True
    builder = _find_builder(tfds, name)
    image_key, label_key = _feature_keys(tfds, builder.info, name)
    # Asking TFDS about a folder that does not exist logs a puzzling warning.
    if not (builder.data_path.exists() and builder.is_prepared()):
        builder.info.set_file_format("array_record", override=True)
        tfds_download.prepare(builder, name)
        builder = tfds.builder_from_directory(builder.data_dir)
    if tfds.core.FileFormat.ARRAY_RECORD not in builder.info.available_file_formats():
        raise InputError(
            f"{builder.data_dir} is not in the ArrayRecord format that random access needs; "
            "set TFDS_DATA_DIR to another folder to prepare it there, or set data.path."
        )
    builder = tfds.builder_from_directory(builder.data_dir, file_format="array_record")
    _allow_open_files(sum(split.num_shards for split in builder.info.splits.values()))

    splits = {}
    for split, aliases in SPLIT_ALIASES.items():
        for saved_as in filter(builder.info.splits.__contains__, aliases):
            records = builder.as_data_source(saved_as).data_source  # Undecoded bytes.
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
        try:
            return tfds.builder(name)
        except tfds.core.DatasetNotFoundError:
            pass
        except (ValueError, AssertionError) as error:  # An unknown config or version.
            raise InputError(
                f"TFDS cannot open {name!r} ({tfds_download.one_line(error)}); correct data.name."
            ) from error
    if os.path.exists(os.path.expanduser(name)):
        raise InputError(f"{name!r} is a path, not a data set's name; give it as data.path.")
    known = [sample.NAME, *tfds.list_builders(with_community_datasets=False)]
    (nearest,) = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0)
    if name.lower() == "imagenet":  # Closer in spelling to several small look-alikes.
        nearest = "imagenet2012"
    raise InputError(
        f"Unknown data set {name!r}; did you mean {nearest!r}? For your own images, set data.path."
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


def _feature(record: bytes, key: str) -> Any:
    """Parses one feature only, where TFDS would decode the whole example."""
    from tensorflow_datasets.proto import tf_example_pb2

    return tf_example_pb2.Example.FromString(record).features.feature[key]


def _labels(records: Any, key: str, saved: Path) -> np.ndarray:
    """Returns int32 [N]. They lie among the images, so the one full pass is saved for next time."""
    with contextlib.suppress(OSError, ValueError, EOFError):
        if len(labels := np.load(saved, allow_pickle=False)) == len(records):
            return labels
    logger.info("Listing the labels of %d images in %s, once.", len(records), saved.parent)
    labels = np.fromiter(
        (_feature(record, key).int64_list.value[0] for record in records), np.int32
    )
    with contextlib.suppress(OSError):  # A shared data folder may be read-only.
        partial = saved.with_name(f"{os.getpid()}-{saved.name}")
        np.save(partial, labels)
        partial.replace(saved)
    return labels


def _labelled_images(records: Any, key: str, labels: np.ndarray, where: str) -> LabelledImages:
    lock = threading.Lock()  # ArrayRecord's readers are not promised to be thread-safe.

    def read_image(index: int) -> np.ndarray:
        with lock:
            record = records[index]
        encoded = _feature(record, key).bytes_list.value[0]
        return decode_image(io.BytesIO(encoded), f"Image {index} of {where}")

    return LabelledImages(labels, read_image)


def _allow_open_files(shards: int) -> None:
    """Every shard stays open, and ImageNet's 1,024 alone reach the usual limit."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = shards + 1024
    if 0 <= soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard if 0 <= hard < wanted else wanted, hard))
