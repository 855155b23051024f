"""One message for all the nodes that cannot be converted, with what could replace each."""

import re
from collections import defaultdict
from collections.abc import Iterable

from snn_jax.errors import InputError

LONGEST_NAME = 120
MIXING = "an operation across the batch"
# By a pattern of the operation's name in ONNX or JAX. The first that matches counts.
_ADVICE = {
    MIXING: "put the network in evaluation mode, and see that it treats each example by itself",
    "quantize|qlinear|integer": "export the network before it is quantised",
    "lstm|gru|rnn|scan|while|loop|^if$|cond": "use a feed-forward network with no control flow",
    "top_?k|sort|zipmap|nonmax|nonzero": "end the network before it",
    "random|dropout": "put the network in evaluation mode",
    "conv": "use a convolution of constant weights in one or two dimensions",
}
_OTHERWISE = "write it with ordinary arithmetic, or end the network before it"


def printable(text: object) -> str:
    """A name or an error from a file, on one short line."""
    line = " ".join(str(text).split())
    return "".join(c if c.isprintable() else "?" for c in line)[: 3 * LONGEST_NAME]


def unconvertible(source: str, offenders: Iterable[tuple[str, str]]) -> InputError:
    """`offenders` has each node's name, and its operation's."""
    names = defaultdict[str, dict[str, None]](dict)
    for name, operation in offenders:
        names[printable(operation)][printable(name)[:LONGEST_NAME]] = None
    parts = [f"{kind} at {', '.join(at)} ({_advice(kind)})" for kind, at in names.items()]
    return InputError(
        f"{source} has operations that no neuron of ours can carry: {'; '.join(parts)}."
    )


def _advice(operation: str) -> str:
    matching = (fix for pattern, fix in _ADVICE.items() if re.search(pattern, operation.lower()))
    return next(matching, _OTHERWISE)
