"""One reader for each way of saving labelled images, and the choice among them."""

from pathlib import Path

from snn_jax.data.files import subfolders
from snn_jax.data.source import Source
from snn_jax.data.sources import cifar, folders, idx, npz, sample, tfds
from snn_jax.errors import InputError


def open_source(name: str | None, path: str | None) -> Source:
    """Opens the data at `path` if that is given, and otherwise the data set called `name`."""
    if path:
        try:
            return _open_path(Path(path).expanduser())
        except OSError as error:
            raise InputError(
                f"{error.filename or path} cannot be read ({error.strerror}); check data.path."
            ) from error
    if not name:
        raise InputError(f"No data is named; set data.path, or data.name to {sample.NAME!r}.")
    return sample.read() if name == sample.NAME else tfds.read(name)


def _open_path(path: Path) -> Source:
    if not path.exists():
        raise InputError(f"data.path {path} does not exist; give a folder or file of images.")
    if path.is_dir() and folders.has_splits(path):
        return folders.read(path)
    for reader in (cifar, idx, npz):
        if reader.recognises(path):
            return reader.read(path)
    if not path.is_dir():
        raise InputError(
            f"{path} is not an .npz, IDX or CIFAR file; unpack it if it is an archive, "
            "and give the folder that holds one folder a class."
        )
    # Archives and download tools wrap data in a folder or two, as in MNIST/raw.
    inner = subfolders(path)
    if len(inner) == 1 and not inner[0].is_symlink() and not folders.loose_images(inner[0]):
        return _open_path(inner[0])
    return folders.read(path)
