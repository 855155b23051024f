"""How large a trained network may be."""

from snn_jax.errors import InputError

MAX_BYTES = 2 * 2**30


def check_size(name: str, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{name} holds {size / 2**30:,.1f} GiB, and at most {MAX_BYTES // 2**30} GiB are read; "
            "save it without its optimiser's state, or use a smaller network."
        )
