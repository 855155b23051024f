"""What a file holds, by its first bytes, since a suffix may be missing or wrong."""

import importlib.util
import re
import zipfile
from pathlib import Path
from typing import Literal

from snn_jax.errors import InputError
from snn_jax.interop.limits import check_size

_WANTED = "give a trained network: an ONNX, Keras or PyTorch file, or a Hugging Face folder"
_AS_DATA = "data goes in data.path"
_TEXTS = {
    (".csv", ".tsv"): ("a table", _AS_DATA),
    (".yaml", ".yml"): ("a YAML file", "settings go in flags, or in a Python file as --config"),
    (".py",): ("Python code", "no code is run from it, so give its model as module="),
    (".json",): ("a JSON file", "if it belongs to a model's folder, give that folder"),
}


def kind_of(path: Path) -> Literal["keras", "onnx", "tensors"]:
    """Refuses by name what is often taken for a network, and is none that can be read."""
    check_size(path.name, path.stat().st_size)
    try:
        with path.open("rb") as file:
            start = file.read(1024)
    except OSError as error:
        raise InputError(f"{path} cannot be opened ({error.strerror}); {_WANTED}.") from error
    entries, is_hdf5 = _entries(path), start.startswith(b"\x89HDF")
    if start[4:8] == b"TFL3" or path.suffix == ".pb":
        raise InputError(f"{path} is TensorFlow's; convert it with tf2onnx, and give that file.")
    if path.suffix == ".nir" or (is_hdf5 and _is_nir(path)):
        raise InputError(
            f"{path} is a NIR graph, and NIR is only written, not read; give the ANN that it was "
            "converted from, or the folder of the run that exported it."
        )
    if start.startswith(b"\x93NUMPY") or (entries and all(x.endswith(".npy") for x in entries)):
        raise InputError(f"{path} holds NumPy arrays, and no network ({_AS_DATA}); {_WANTED}.")
    if _is_text(start):
        raise _text_refusal(path, start)
    if is_hdf5 or "config.json" in entries or path.suffix in (".keras", ".h5"):
        return "keras"
    is_onnx = path.suffix.lower() == ".onnx" or (start[:1] == b"\x08" and start[8:9] != b"{")
    return "onnx" if is_onnx else "tensors"


def _entries(path: Path) -> list[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.namelist()
    except (zipfile.BadZipFile, ValueError):
        return []


def _is_nir(path: Path) -> bool:
    if not importlib.util.find_spec("h5py"):
        return False
    import h5py

    try:
        with h5py.File(path) as file:
            return {"node", "version"} <= set(file)
    except OSError:
        return False


def _is_text(start: bytes) -> bool:
    """Every format of weights has a control character among its first bytes."""
    is_utf_16 = start[:2] in (b"\xff\xfe", b"\xfe\xff")
    return is_utf_16 or bool(start and not re.search(rb"[\x00-\x08\x0e-\x1f]", start))


def _text_refusal(path: Path, start: bytes) -> InputError:
    if b"git-lfs" in start[:50]:
        return InputError(
            f"{path} is a Git LFS pointer, and not the file that it stands for; run `git lfs pull` "
            "in its repository, or download the file itself."
        )
    if re.search(rb"<(!doctype )?html", start, re.IGNORECASE):
        return InputError(f"{path} is a web page; download the raw file that the page links to.")
    known = (what for suffixes, what in _TEXTS.items() if path.suffix.lower() in suffixes)
    kind, hint = next(known, ("text", "a download may have failed"))
    return InputError(f"{path} is {kind}, and no network ({hint}); {_WANTED}.")
