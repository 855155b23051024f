"""Keeps decoded images on disk, so that epochs are cheap and memory stays flat."""

import array
import os
import tempfile
import weakref
from collections.abc import Iterable

import numpy as np

from snn_jax.errors import InputError


class ImageCache:
    """Images of one height, width and type, with any channels, in an unnamed temporary file.

    The file is read rather than mapped, since mapped pages count as the process's memory. It
    vanishes with this object or with the process, however that ends.
    """

    def __init__(self, images: Iterable[np.ndarray], height: int, width: int) -> None:
        self._shape = (height, width, -1)
        self._offsets = array.array("q", [0])
        self._dtype = np.dtype(np.uint8)
        self.channels = 1
        try:
            self._descriptor = _unnamed_file()
            weakref.finalize(self, os.close, self._descriptor)
            with open(self._descriptor, "wb", buffering=2**20, closefd=False) as file:
                for image in images:
                    self._offsets.append(self._offsets[-1] + file.write(image.tobytes()))
                    self.channels = max(self.channels, image.shape[-1])
                    self._dtype = image.dtype
        except OSError as error:
            raise InputError(
                f"Decoded images cannot be kept in the temporary folder ({error.strerror}); "
                "free some space, or set TMPDIR to another folder."
            ) from error

    def read(self, index: int) -> np.ndarray:
        """Returns image `index`, [H, W, c]. Safe to call from several threads."""
        start, end = self._offsets[index], self._offsets[index + 1]
        pixels = os.pread(self._descriptor, end - start, start)
        return np.frombuffer(pixels, self._dtype).reshape(self._shape)


def _unnamed_file() -> int:
    with tempfile.TemporaryFile() as file:
        return os.dup(file.fileno())
