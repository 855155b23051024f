"""Where a kernel's taps fall on a map."""

from typing import NamedTuple

import numpy as np

Pair = tuple[int, int]  # for rows, then columns


class Geometry(NamedTuple):
    strides: Pair
    padding: tuple[Pair, Pair]  # before and after
    dilation: Pair = (1, 1)
    groups: int = 1

    def taps(self, axis: int, size: int, length: int) -> np.ndarray:
        """The input that each tap reads for each output, [size, outputs]. Padding is out of range.

        >>> Geometry((2, 2), ((0, 1), (0, 1))).taps(0, size=3, length=4).tolist()
        [[0, 2], [1, 3], [2, 4]]
        """
        (before, after), offsets = self.padding[axis], self.dilation[axis] * np.arange(size)
        return offsets[:, None] + np.arange(
            -before, length + after - offsets[-1], self.strides[axis]
        )
