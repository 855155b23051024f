"""The refusal of a network that holds NaN or infinite numbers."""

from typing import Any

import jax
import numpy as np

from snn_jax.errors import InputError


def check_finite(parameters: Any) -> None:
    """`parameters` is an ANN's weights or an SNN. No NaN fires, so it would give no other sign."""
    for path, values in jax.tree.leaves_with_path(parameters):
        if not np.isfinite(values).all():
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            raise InputError(
                f"The network holds NaN or infinite numbers, first in {name}; use an earlier "
                "checkpoint, or train it again with a lower learning rate."
            )
