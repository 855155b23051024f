"""How large a trained network may be."""

import math
from collections.abc import Sequence

from snn_jax.errors import InputError

MAX_BYTES = 2 * 2**30
MAX_INPUT = 3 * 2048**2  # values in one example: a colour picture of the largest data.image_size


def check_size(name: str, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{name} holds {size / 2**30:,.1f} GiB, and at most {MAX_BYTES // 2**30} GiB are read; "
            "save it without its optimiser's state, or use a smaller network."
        )


def check_input(name: str, shape: Sequence[int | None], batch: int = 1) -> None:
    """`shape` is what a file declares for one example, with None where it is free."""
    values = math.prod(n or 1 for n in shape)
    if values > MAX_INPUT or 4 * batch * values > MAX_BYTES:
        sides = "×".join(str(n or "any") for n in (batch, *shape))
        raise InputError(
            f"{name} declares an input of {sides}. An example may have {MAX_INPUT:,} values, and a "
            f"batch {MAX_BYTES // 2**30} GiB; export it for a smaller input."
        )
