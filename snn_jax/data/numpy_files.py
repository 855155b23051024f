"""Arrays in `.npy` and `.npz` files, read without running any pickle."""

import zipfile
import zlib
from pathlib import Path

import numpy as np

from snn_jax.errors import InputError


def sizes_by_key(file: Path) -> dict[str, int]:
    """The unpacked bytes of each array. An `.npy` file's only key is empty."""
    try:
        with zipfile.ZipFile(file) as archive:
            return {x.filename.removesuffix(".npy"): x.file_size for x in archive.infolist()}
    except zipfile.BadZipFile as error:
        if file.suffix.lower() == ".npz":
            raise InputError(f"{file} is damaged or cut short; save it again.") from error
        return {"": file.stat().st_size}


def load_array(file: Path, key: str) -> np.ndarray:
    try:
        if not key:
            return np.array(np.lib.format.open_memmap(file, "r"))  # which checks its length first
        with np.load(file, allow_pickle=False) as arrays:
            return np.asarray(arrays[key])
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, MemoryError) as error:
        what = f"The array {key!r} of {file}" if key else file
        raise InputError(
            f"{what} is damaged, cut short or holds Python objects, which are not read; save it "
            "again as numbers, or as text with .astype(str)."
        ) from error
