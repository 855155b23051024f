"""One message for all the nodes that cannot be converted, with what could replace each."""

import re
from collections import defaultdict
from collections.abc import Iterable

from snn_jax.errors import InputError

LONGEST_NAME = 120
_NO_GATES = "a product of two signals, as in attention or a gate, which a sum could replace"
# By a pattern of the operation's name in ONNX or JAX. The first that matches counts.
_ADVICE = {
    "softmax": "it is dropped only as the last layer, so remove it",
    "product": _NO_GATES,
    "quantize|qlinear|integer": "export the network before it is quantised",
    "norm|lrn|rsqrt|square|integer_pow": "use batch norm, with its running statistics",
    "convtranspose|resize|upsample": "use convolutions and pools that keep or shrink the map",
    "lstm|gru|rnn|scan|while|loop|^if$|cond": "use a feed-forward network with no control flow",
    "argmax|topk|zipmap": "end the network at its logits",
    "elu|sigmoid|logistic|tanh|swish|silu|mish|soft|erf|exp|clip|^m(ax|in)$|select|where": (
        "use ReLU or ReLU6, or remove it if it is the last layer"
    ),
    "conv": "use an ordinary convolution in one or two dimensions",
    "pool|reduce": "pool over one or two spatial axes, without dilation",
    "pad": "pad with zeros",
}
_OTHERWISE = "use convolutions, dense layers, batch norm, ReLUs, pools and sums"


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
        f"{source} has operations that spiking neurons cannot carry out: {'; '.join(parts)}. "
        "Replace them in the source framework, and train it again there."
    )


def _advice(operation: str) -> str:
    matching = (fix for pattern, fix in _ADVICE.items() if re.search(pattern, operation.lower()))
    return next(matching, _OTHERWISE)
