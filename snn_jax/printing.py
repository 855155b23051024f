"""Short forms of large values, so that our objects print as a few lines in a notebook."""

from typing import Any

import jax
import numpy as np

MOST_ITEMS = 6


def brief(value: Any) -> str:
    """Arrays by their shape, numbers to four digits, and long sequences cut short.

    >>> brief((np.zeros((2, 3)), np.float32(1 / 3))), brief(list(range(9)))
    ('(<float64[2, 3]>, 0.3333)', '(0, 1, 2, …, 8: 9 in all)')
    """
    if isinstance(value, tuple | list) and not hasattr(value, "_fields"):
        if len(value) <= MOST_ITEMS:
            return f"({', '.join(map(brief, value))})"
        return f"({', '.join(map(brief, value[:3]))}, …, {brief(value[-1])}: {len(value)} in all)"
    if not hasattr(value, "dtype"):
        return f"{value:.4g}" if isinstance(value, float) else repr(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array) and not value.shape:
        return repr(value) if isinstance(value, jax.core.Tracer) else f"{value.item():.4g}"
    return f"<{value.dtype}{list(value.shape)}>"
