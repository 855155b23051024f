"""IDX files, the format of MNIST and its relatives, gzipped or not."""

import gzip
import math
import re
import struct
import zlib
from pathlib import Path

import numpy as np

from snn_jax.data.files import list_folder
from snn_jax.data.source import Reading, Source
from snn_jax.data.sources.arrays import check_size, source_from_arrays
from snn_jax.errors import InputError

_FILE_NAME = re.compile(
    r"(?P<set>.*?)(?P<split>train|t10k|test)[-_.](?P<role>images|labels)[-_.]idx\d.*", re.IGNORECASE
)
_DTYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}


def recognises(path: Path) -> bool:
    """Whether `path` is named like an IDX file, or is a folder of such files."""
    return bool(_matches(path) if path.is_dir() else _FILE_NAME.fullmatch(path.name))


def read(path: Path, reading: Reading) -> Source:
    """Reads a folder of IDX files, or one such file together with its companions."""
    folder = path if path.is_dir() else path.parent
    matches = _matches(folder)
    if not path.is_dir():
        chosen = next(match["set"] for match in matches if match.string == path.name)
        matches = [match for match in matches if match["set"] == chosen]
    if len({match["set"] for match in matches}) > 1:
        raise InputError(f"{folder} holds several IDX data sets; give one file of the one to use.")

    files: dict[str, dict[str, Path]] = {"train": {}} if reading.for_training else {}
    for match in matches:
        split = "train" if match["split"].lower() == "train" else "test"
        files.setdefault(split, {}).setdefault(match["role"].lower(), folder / match.string)
    files = {split: files[split] for split in reading.wanted(files)}
    for split, roles in files.items():
        if missing := {"images", "labels"} - roles.keys():
            raise InputError(f"{folder} lacks the IDX file of {split} {min(missing)}; add it.")
    splits = {
        split: (read_array(roles["images"]), read_array(roles["labels"]))
        for split, roles in files.items()
    }
    return source_from_arrays(splits, folder, reading)


def read_array(path: Path) -> np.ndarray:
    """Reads one IDX file: two zero bytes, a type code, a rank, the shape, and the values."""
    with path.open("rb") as file:
        is_gzipped = file.read(2) == b"\x1f\x8b"
    try:
        with gzip.open(path) if is_gzipped else path.open("rb") as stream:
            zeros, type_code, rank = struct.unpack(">HBB", stream.read(4))
            if zeros or type_code not in _DTYPES:
                raise InputError(f"{path} does not start like an IDX file; download it again.")
            shape = struct.unpack(f">{rank}I", stream.read(4 * rank))
            dtype = np.dtype(_DTYPES[type_code])
            size = math.prod(shape) * dtype.itemsize
            check_size(size, path)
            # Asking for one byte more reaches the end, where gzip verifies its checksum.
            values = stream.read(size + 1)
    except (struct.error, gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise InputError(f"{path} is damaged ({error}); download it again.") from error
    if len(values) != size:
        raise InputError(f"{path} is not as long as its shape {shape} needs; download it again.")
    return np.frombuffer(values, dtype).reshape(shape)


def _matches(folder: Path) -> list[re.Match[str]]:
    names = (entry.name for entry in list_folder(folder) if entry.is_file())
    return [match for match in map(_FILE_NAME.fullmatch, names) if match]
