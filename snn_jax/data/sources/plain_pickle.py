"""Reads pickled dictionaries of numbers, text and byte arrays without running code from them."""

import io
import pickle
from pathlib import Path
from typing import Any

import numpy as np

from snn_jax.errors import InputError


def load_plain_pickle(content: bytes, path: Path) -> dict[str, Any]:
    """Unpickles the `content` of `path`: a dictionary whose arrays hold integers."""
    try:
        loaded = _Unpickler(io.BytesIO(content), encoding="bytes").load()
        return {
            _text(key): value.array if isinstance(value, _Array) else value
            for key, value in loaded.items()
        }
    except Exception as error:  # A damaged pickle can raise nearly anything.
        cause = " ".join(str(error).split())
        raise InputError(
            f"{path} is not a pickle of plain data ({cause}); download it again."
        ) from error


class _Dtype:
    """Stands in for `np.dtype`. NumPy's own unpickling trusts its input, so it is never used."""

    def __init__(self, code: str | bytes, *_: object) -> None:
        self.dtype = np.dtype(_text(code))
        if self.dtype.kind not in "ui":
            raise pickle.UnpicklingError(f"it holds an array of {self.dtype}")

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.dtype = self.dtype.newbyteorder(_text(state[1]))  # type: ignore[arg-type]


class _Array:
    """Stands in for `np.ndarray`, which pickles as an empty array and a state to fill it with."""

    def __init__(self, *_: object) -> None:
        self.array = np.empty(0, np.uint8)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        _, shape, dtype, is_fortran, buffer = state
        self.array = _from_buffer(buffer, dtype, shape, "F" if is_fortran else "C")


def _from_buffer(buffer: bytes, dtype: _Dtype, shape: tuple[int, ...], order: Any) -> np.ndarray:
    return np.frombuffer(buffer, dtype.dtype).reshape(shape, order=order)


def _text(value: str | bytes) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else value


_STAND_INS = {
    "numpy.dtype": _Dtype,
    "numpy.ndarray": _Array,
    "numpy.core.multiarray._reconstruct": _Array,
    "numpy.core.multiarray.scalar": lambda dtype, buffer: _from_buffer(buffer, dtype, (), "C"),
    "numpy.core.numeric._frombuffer": _from_buffer,
    "_codecs.encode": lambda text, _: text.encode("latin-1"),  # Python 3's bytes in protocol 2.
}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        full_name = f"{module}.{name}".replace("numpy._core.", "numpy.core.")
        if full_name not in _STAND_INS:
            raise pickle.UnpicklingError(f"it would run {full_name}")
        return _STAND_INS[full_name]
