"""What importing and exporting refuse: a missing package, too large a network, an operation."""

import importlib
import math
import re
from collections.abc import Sequence
from types import ModuleType

from snn_jax.errors import InputError

MAX_BYTES = 2 * 2**30
MAX_INPUT = 3 * 2048**2  # values in one example: a colour picture of the largest data.image_size
LARGEST_BATCH = 1024
LONGEST_NAME = 120
MIXING = "an operation across the batch"
LOAD_IT_YOURSELF = "if you trust it, load it yourself and give it as module=, or export it to ONNX."
# By a pattern of the operation's name in ONNX or JAX. The first that matches counts.
_ADVICE = {
    MIXING: "put the network in evaluation mode, and see that it treats each example by itself",
    "training mode|random|dropout": "put the network in evaluation mode, as with model.eval()",
    "quantize|qlinear|integer": "export the network before it is quantised",
    "lstm|gru|rnn|scan|while|loop|^if|^cond": "use a feed-forward network with no control flow",
    "top_?k|sort|zipmap|nonmax|nonzero": "end the network before its post-processing",
    r"\.": "export it with standard operators, before a runtime has optimised it",
    "^conv_general": "use a convolution of constant weights in one or two dimensions",
    "": "write that step with other operations, or end the network before it",
}


def require(module: str, purpose: str) -> ModuleType:
    """Import an optional `module`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing(module.partition(".")[0], purpose) from error


def missing(package: str, purpose: str) -> InputError:
    return InputError(f"{purpose} needs the package {package}; run: pip install {package}")


def check_size(name: str, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{name} holds {size / 2**30:,.1f} GiB, and at most {MAX_BYTES // 2**30} GiB are read; "
            "save it without its optimiser's state, or use a smaller network."
        )


def check_input(name: str, shape: Sequence[int | None], batch: int = 1) -> None:
    """`shape` is what a file declares for one example, with None where it is free."""
    values = math.prod(n or 1 for n in shape)
    if values > MAX_INPUT or batch > LARGEST_BATCH or 4 * batch * values > MAX_BYTES:
        sides = "×".join(str(n or "any") for n in (batch, *shape))
        raise InputError(
            f"{name} declares an input of {sides}. An example may have {MAX_INPUT:,} values, and a "
            f"batch {LARGEST_BATCH:,} examples or {MAX_BYTES // 2**30} GiB; "
            "export it for a smaller input."
        )


def unconvertible(source: str, node: str, operation: str) -> InputError:
    advice = next(fix for pattern, fix in _ADVICE.items() if re.search(pattern, operation.lower()))
    return InputError(
        f"{source} cannot be converted: {printable(operation)} at {printable(node)} ({advice})."
    )


def printable(text: object) -> str:
    """A name or an error from a file, on one short line."""
    line = " ".join(str(text).split())
    return "".join(c if c.isprintable() else "?" for c in line)[: 3 * LONGEST_NAME]


def some(names: list[str], most: int = 4) -> str:
    if len(names) <= most:
        return ", ".join(names)
    return f"{', '.join(names[:most])} and {len(names) - most} more"
