"""Scalars for TensorBoard, from the first host only.

The file format is written here because the libraries for it take 200 MB or more: TensorBoard's
loads TensorFlow, and tensorboardX loads PyTorch wherever that is installed.
"""

import struct
import time
from pathlib import Path

from snn_jax.runtime import devices

SESSION_START = bytes([1 << 3, 1])  # a SessionLog whose status is START


class Scalars:
    """A TensorBoard event file in `folder`, or nothing if that is None. It writes at once.

    What earlier files hold from the first step written here on was lost, and TensorBoard drops it.
    """

    def __init__(self, folder: Path | None) -> None:
        self._file, self._has_begun = None, False
        if folder and devices.is_first_host():
            folder.mkdir(parents=True, exist_ok=True)
            self._file = (folder / f"events.out.tfevents.{int(time.time())}.snn-jax").open("ab")
        self._append(0, _field(3, b"brain.Event:2"))

    def write(self, step: int, **values: float) -> None:
        if not self._has_begun:
            # TensorBoard drops steps at each start but a folder's first, which old files lack.
            for _ in range(2):
                self._append(step, _field(7, SESSION_START))
            self._has_begun = True
        for name, value in values.items():
            entry = _field(1, name.encode()) + struct.pack("<Bf", 2 << 3 | 5, value)
            self._append(step, _field(5, _field(1, entry)))

    def close(self) -> None:
        if self._file:
            self._file.close()

    def _append(self, step: int, content: bytes) -> None:
        """One TFRecord that holds an `Event` of TensorFlow's event.proto."""
        if self._file:
            event = struct.pack("<BdB", 1 << 3 | 1, time.time(), 2 << 3) + _varint(step) + content
            length = struct.pack("<Q", len(event))
            self._file.write(length + _masked_crc32c(length) + event + _masked_crc32c(event))
            self._file.flush()


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


def _field(number: int, content: bytes) -> bytes:
    return bytes([number << 3 | 2]) + _varint(len(content)) + content


def _masked_crc32c(data: bytes) -> bytes:
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82F63B78 * (crc & 1)
    crc ^= 0xFFFFFFFF
    return struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF)
