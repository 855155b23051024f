"""Whether two networks differ, judged on the same examples."""

import math
from typing import Any

import numpy as np
from scipy import special


def paired(first: np.ndarray, second: np.ndarray) -> dict[str, Any]:
    """Compare two networks by whether each got each example right, [N].

    Only the examples on which they differ tell them apart. With b of them right by the first alone
    and c by the second alone, the second's accuracy is higher by

        d = (c − b)/N   ±   √((b + c)/N − d²) / √N

    and the p-value is that of McNemar's exact test, two-sided.

    >>> round(paired(np.arange(100) < 90, np.arange(100) < 80)["p_value"], 4)
    0.002
    """
    only_first = int(np.sum(first & ~second))
    only_second = int(np.sum(second & ~first))
    differing, examples = only_first + only_second, len(first)
    difference = (only_second - only_first) / examples
    tail = special.bdtr(min(only_first, only_second), differing, 0.5) if differing else 1.0
    return {
        "only_first": only_first,
        "only_second": only_second,
        "difference": difference,
        "standard_error": math.sqrt((differing / examples - difference**2) / examples),
        "p_value": min(1.0, 2 * float(tail)),
    }
