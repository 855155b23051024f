"""Reads image classification sets of TensorFlow Datasets (TFDS), without TensorFlow."""

import contextlib
import difflib
import importlib.util
import io
import logging
import os
import re
import resource
import shutil
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from snn_jax.data.pixels import decode_image
from snn_jax.data.source import SPLIT_ALIASES, LabelledImages, Source
from snn_jax.data.sources import sample, tfds_download, tfrecord
from snn_jax.errors import InputError

logger = logging.getLogger(__name__)

# name[/config][:version]. Other forms make TFDS search catalogues on the network.
_NAME = re.compile(r"[a-z]\w*(/[\w.-]+)?(:[0-9][0-9.*]*)?")
# TFDS keeps one format per folder, and each of `tfds.load` and `tfds.data_source` fails on the
# other's. Preparing apart from the user's own copies breaks neither.
OWN_FOLDER = "snn_jax"


def read(name: str) -> Source:
    """Opens a data set in TFDS's folder, after downloading and preparing it if it is not there."""
    try:
        import tensorflow_datasets as tfds

        with _without_cloud(tfds):
            return _read(tfds, name)
    except ImportError as error:
        raise tfds_download.missing_package(name, error) from error
    except OSError as error:
        raise InputError(
            f"The files of {name!r} cannot be read ({tfds_download.one_line(error)}); restore "
            "them, or set TFDS_DATA_DIR to another folder to prepare the data set there."
        ) from error


@contextlib.contextmanager
def _without_cloud(tfds: Any) -> Iterator[None]:
    """TFDS has no public switch for its cloud look-ups, which stall for minutes offline."""
    gcs = tfds.core.utils.gcs_utils
    before, gcs._is_gcs_disabled = gcs._is_gcs_disabled, True
    try:
        yield
    finally:
        gcs._is_gcs_disabled = before


def _read(tfds: Any, name: str) -> Source:
    builder = _find_builder(tfds, name)
    image_key, label_key = _feature_keys(tfds, builder.info, name)
    if not _is_usable(tfds, builder):
        builder = _own_copy(tfds, builder, name)
    file_format = _readable_format(builder)
    # Old data sets name no format, and are TFRecord files.
    chosen = file_format if file_format == "array_record" else None
    builder = tfds.builder_from_directory(builder.data_dir, file_format=chosen)

    splits = {}
    for split, aliases in SPLIT_ALIASES.items():
        for saved_as in filter(builder.info.splits.__contains__, aliases):
            records = _array_records(builder, saved_as) if chosen else _tfrecords(builder, saved_as)
            labels = _labels(records, label_key, Path(builder.data_dir) / f"{saved_as}-labels.npy")
            images = _labelled_images(records, image_key, labels, f"{name}'s {saved_as} split")
            # Competition test sets, such as ImageNet's, are labelled -1.
            if (labels >= 0).any():
                splits[split] = images.take(np.flatnonzero(labels >= 0))
    if "train" not in splits:
        raise InputError(f"The data set {name!r} has no labelled train split; choose another.")
    return Source(splits, tuple(builder.info.features[label_key].names))


def _is_prepared(builder: Any) -> bool:
    # Asking TFDS about a folder that does not exist logs a puzzling warning.
    return bool(builder.data_path.exists() and builder.is_prepared())


def _is_usable(tfds: Any, builder: Any) -> bool:
    if not _is_prepared(builder) or _readable_format(builder) is None:
        return False
    if any(alias in builder.info.splits for alias in SPLIT_ALIASES["train"]):
        return True
    # A data set that is downloaded by hand is prepared from whichever archives were there.
    code = _builder_class(tfds, builder)
    return not (code and code.MANUAL_DOWNLOAD_INSTRUCTIONS)


def _builder_class(tfds: Any, builder: Any) -> Any:
    """The code that prepares a data set, or None if TFDS knows only its files."""
    try:
        return tfds.builder_cls(builder.name)
    except tfds.core.DatasetNotFoundError:
        return None


def _readable_format(builder: Any) -> str | None:
    formats = {form.value for form in builder.info.available_file_formats()} or {"tfrecord"}
    if "array_record" in formats and importlib.util.find_spec("array_record"):
        return "array_record"
    return "tfrecord" if "tfrecord" in formats else None


def _own_copy(tfds: Any, theirs: Any, name: str) -> Any:
    """Returns the builder of the copy in `OWN_FOLDER`, which is prepared if need be."""
    if _builder_class(tfds, theirs) is None:
        raise InputError(
            f"{theirs.data_dir} is neither in the TFRecord format nor readable as ArrayRecord; "
            "install array_record if it is that, or prepare it as TFRecord, or set data.path."
        )
    root = Path(tfds.core.constants.DATA_DIR).expanduser()
    builder = tfds.builder(name, data_dir=root / OWN_FOLDER)
    if not _is_prepared(builder):
        builder.info.set_file_format("tfrecord", override=True)
        tfds_download.prepare(builder, name, root / "downloads")
        builder = tfds.builder_from_directory(builder.data_dir)
    if not _is_usable(tfds, builder):
        shutil.rmtree(builder.data_dir)  # TFDS would never add the missing split to it.
        raise InputError(
            f"The archives in {root / 'downloads' / 'manual'} give {name!r} no train split; "
            "add the training archive, or choose another data set."
        )
    return builder


def _array_records(builder: Any, split: str) -> Any:
    _allow_open_files(sum(info.num_shards for info in builder.info.splits.values()))
    return builder.as_data_source(split).data_source  # Undecoded bytes.


def _tfrecords(builder: Any, split: str) -> tfrecord.Records:
    info, folder = builder.info.splits[split], Path(builder.data_dir)
    template = info.filename_template.replace(filetype_suffix="tfrecord")
    files = [folder / name for name in template.sharded_filenames(info.num_shards)]
    saved = folder / f"{split}-offsets.npy"
    index = _remembered(saved, info.num_examples, lambda: tfrecord.index_records(files))
    if len(index) != info.num_examples:
        raise InputError(
            f"{folder} holds {len(index)} of its {info.num_examples} {split} images; "
            "delete that folder to prepare it again."
        )
    return tfrecord.Records(files, index)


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
    """Returns int32 [N]. They lie among the images, so listing them takes a full pass."""

    def list_labels() -> np.ndarray:
        logger.info("Listing the labels of %d images in %s, once.", len(records), saved.parent)
        labels = (_feature(record, key).int64_list.value[0] for record in records)
        return np.fromiter(labels, np.int32)

    return _remembered(saved, len(records), list_labels)


def _remembered(saved: Path, length: int, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """Returns the array [length, ...] in `saved`, or computes it and saves it for next time."""
    with contextlib.suppress(OSError, ValueError, EOFError):
        if len(array := np.load(saved, allow_pickle=False)) == length:
            return array
    array = compute()
    with contextlib.suppress(OSError):  # A shared data folder may be read-only.
        partial = saved.with_name(f"{os.getpid()}-{saved.name}")
        np.save(partial, array)
        partial.replace(saved)
    return array


def _labelled_images(records: Any, key: str, labels: np.ndarray, where: str) -> LabelledImages:
    lock = threading.Lock()  # ArrayRecord's readers are not promised to be thread-safe.

    def read_image(index: int) -> np.ndarray:
        with lock:
            record = records[index]
        encoded = _feature(record, key).bytes_list.value[0]
        return decode_image(io.BytesIO(encoded), f"Image {index} of {where}")

    return LabelledImages(labels, read_image, stamp=lambda index: f"{index} of {where}")


def _allow_open_files(shards: int) -> None:
    """Every shard stays open, and ImageNet's 1,024 alone reach the usual limit."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = shards + 1024
    if 0 <= soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard if 0 <= hard < wanted else wanted, hard))
