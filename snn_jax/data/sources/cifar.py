"""CIFAR-10 and CIFAR-100 as downloaded: the binary or the Python version, packed or not."""

import gzip
import re
import tarfile
import zlib
from collections.abc import Iterable
from pathlib import Path, PurePosixPath

import numpy as np

from snn_jax.data.files import is_image_name, list_folder, subfolders
from snn_jax.data.source import Reading, Source
from snn_jax.data.sources.arrays import check_size, source_from_arrays
from snn_jax.data.sources.plain_pickle import load_plain_pickle
from snn_jax.errors import InputError

_TRAIN = re.compile(r"(data_batch_\d+|train)(\.bin)?")
_TEST = re.compile(r"(test_batch|test)(\.bin)?")
_NAMES = re.compile(r"batches\.meta(\.txt)?|meta|fine_label_names\.txt")
_ARCHIVE = re.compile(r".*\.(tar|tar\.gz|tgz)", re.IGNORECASE)
_IMAGE_BYTES = 3 * 32 * 32


def recognises(path: Path) -> bool:
    """Whether `path` is a CIFAR archive or folder, or the folder that one was downloaded into."""
    return bool(_find(path))


def read(path: Path, reading: Reading) -> Source:
    """Reads all batches. CIFAR-100 gets its 100 fine labels."""
    found, *others = _find(path)
    if others:
        raise InputError(f"{path} holds both {found.name} and {others[0].name}; give one of them.")
    files = _read_folder(found) if found.is_dir() else _read_archive(found)
    _check_no_gaps(files, found)
    splits = {}
    patterns = {"train": _TRAIN, "test": _TEST}
    present = [split for split in patterns if any(map(patterns[split].fullmatch, files))]
    for split in patterns if reading.for_training or not present else reading.wanted(present):
        names = sorted(filter(patterns[split].fullmatch, files))
        if not names:
            raise InputError(
                f"{found} holds no CIFAR {split} batch; download it again, "
                "or unpack it if it is an archive of image folders."
            )
        images, labels = zip(*(_batch(files.pop(n), found / n) for n in names), strict=True)
        splits[split] = np.concatenate(images), np.concatenate(labels)
    source = source_from_arrays(splits, found, reading)
    meta = next(filter(_NAMES.fullmatch, files), None)
    if meta is None:
        return source
    return source.with_names(_class_names(files[meta], found / meta), found / meta)


def _find(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path] if _ARCHIVE.fullmatch(path.name) else []
    if _has_batches(path):
        return [path]
    unpacked = [f for f in subfolders(path) if "cifar" in f.name.lower() and _has_batches(f)]
    if unpacked or subfolders(path):
        return unpacked
    downloads = (entry for entry in list_folder(path) if "cifar" in entry.name.lower())
    return [Path(entry) for entry in downloads if _ARCHIVE.fullmatch(entry.name)]


def _has_batches(folder: Path) -> bool:
    names = [entry.name for entry in list_folder(folder) if entry.is_file()]
    # A stray file called "test" among class folders is no batch.
    has_test = any(map(_TEST.fullmatch, names)) and ("meta" in names or "test" not in names)
    return has_test or any(map(_TRAIN.fullmatch, names))


def _is_wanted(name: str) -> bool:
    return any(pattern.fullmatch(name) for pattern in (_TRAIN, _TEST, _NAMES))


def _read_folder(folder: Path) -> dict[str, bytes]:
    files = [Path(entry) for entry in list_folder(folder) if _is_wanted(entry.name)]
    check_size(sum(file.stat().st_size for file in files), folder)
    return {file.name: file.read_bytes() for file in files if file.is_file()}


def _read_archive(path: Path) -> dict[str, bytes]:
    files, size = {}, 0
    try:
        with tarfile.open(path) as archive:
            for member in archive:
                name = PurePosixPath(member.name).name
                if is_image_name(name):
                    raise InputError(f"{path} holds image files; unpack it and give the folder.")
                size += member.size
                check_size(size, path)
                if member.isfile() and _is_wanted(name) and (file := archive.extractfile(member)):
                    files[name] = file.read()
            # Only the end of a gzip stream tells whether what came before was intact.
            while archive.fileobj and archive.fileobj.read(2**20):
                pass
    except (tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise InputError(f"{path} is damaged or cut short; download it again.") from error
    return files


def _check_no_gaps(names: Iterable[str], folder: Path) -> None:
    numbers = {int(match[1]) for name in names if (match := re.match(r"data_batch_(\d+)", name))}
    if missing := set(range(1, len(numbers) + 1)) - numbers:
        raise InputError(f"{folder} lacks data_batch_{min(missing)}; download it again.")


def _batch(content: bytes, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Returns a batch's images, uint8 [n, 3, 32, 32], and labels [n]."""
    try:
        if path.suffix == ".bin":
            # CIFAR-100 puts a coarse label before the fine one.
            label_bytes = 1 if "batch" in path.name else 2
            records = np.frombuffer(content, np.uint8).reshape(-1, label_bytes + _IMAGE_BYTES)
            pixels, labels = records[:, label_bytes:], records[:, label_bytes - 1]
        else:
            batch = load_plain_pickle(content, path)
            pixels = np.asarray(batch["data"], np.uint8)
            labels = np.asarray(batch.get("fine_labels", batch.get("labels")), np.int32)
        return pixels.reshape(len(labels), 3, 32, 32), labels
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is not a whole CIFAR batch; download it again.") from error


def _class_names(content: bytes, path: Path) -> list[str]:
    if path.suffix == ".txt":
        lines = content.decode(errors="backslashreplace").splitlines()
        return [line.strip() for line in lines if line.strip()]
    meta = load_plain_pickle(content, path)
    names = meta.get("fine_label_names", meta.get("label_names", []))
    return [name.decode("latin-1") if isinstance(name, bytes) else str(name) for name in names]
