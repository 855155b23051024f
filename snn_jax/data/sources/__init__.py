"""One reader for each way of saving labelled examples, and the choice among them."""

from pathlib import Path

from snn_jax.data.files import subfolders
from snn_jax.data.source import Reading, Source, split_in_name
from snn_jax.data.sources import (
    array_files,
    cifar,
    feature_tables,
    folders,
    heidelberg,
    idx,
    label_tables,
    moving,
    sample,
    tfds,
)
from snn_jax.errors import InputError


def open_source(name: str | None, path: str | None, reading: Reading) -> Source:
    """Opens the data at `path` if that is given, and otherwise the data set called `name`."""
    if path:
        try:
            return _open_path(Path(path).expanduser(), reading)
        except OSError as error:
            raise InputError(
                f"{error.filename or path} cannot be read ({error.strerror}); check the path."
            ) from error
    if not name:
        raise InputError(f"No data is named; set data.path, or data.name to {sample.NAME!r}.")
    if name == moving.NAME:
        return moving.read()
    return sample.read() if name == sample.NAME else tfds.read(name)


def _open_path(path: Path, reading: Reading) -> Source:
    if not path.exists():
        what = f"data.path {path}" if reading.for_training else path
        raise InputError(f"{what} does not exist; give a folder or file of images.")
    if label_tables.recognises(path, reading):
        return label_tables.read(path, reading)
    if path.is_dir() and folders.has_splits(path):
        return folders.read(path, reading)
    for reader in (cifar, idx, array_files, feature_tables, heidelberg):
        if reader.recognises(path):
            return reader.read(path, reading)
    if not path.is_dir():
        raise InputError(
            f"{path} is not an .npz, .npy, CSV, HDF5, IDX or CIFAR file. Save a spreadsheet as "
            "CSV, or unpack an archive and give the folder that holds one folder per class."
        )
    # Archives and download tools wrap data in a folder or two, as in MNIST/raw.
    inner = subfolders(path)
    if len(inner) != 1 or not _is_wrapped(inner[0], reading):
        return folders.read(path, reading)
    source = _open_path(inner[0], reading)
    is_held_out = split_in_name(inner[0].name) in ("test", "validation")
    if reading.for_training and is_held_out and len(source.splits) == 1:
        raise folders.no_training_split(inner[0])
    return source


def _is_wrapped(folder: Path, reading: Reading) -> bool:
    """Whether the only folder in another holds the data, rather than one class of it."""
    is_class = folder.name in reading.class_names or folders.loose_images(folder)
    return not is_class and not folder.is_symlink()
