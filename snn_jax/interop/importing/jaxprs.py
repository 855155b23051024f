"""The one reader: from the jaxpr of a trained network to its operations."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from snn_jax.graph.primitives import PRIMITIVES
from snn_jax.graph.tracing import follow, function_name, on_constants
from snn_jax.interop.importing.draft_graph import Signal, walk
from snn_jax.interop.importing.general_rules import for_one_example, general
from snn_jax.interop.importing.jax_rules import RULES
from snn_jax.interop.refusals import LONGEST_NAME, MIXING, printable, unconvertible

_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")
_LAYERS = {"conv_general_dilated": "Conv", "dot_general": "Dense"}


@dataclass
class Reader:
    """Evaluates a jaxpr on signals. What has no rule of its own becomes a general node."""

    source: str  # its name
    batch: int
    half_precision: bool = False
    layers: int = 0
    latest: str = "the input"
    into_softmax: list[Signal] = field(default_factory=list)
    dropped_softmax: bool = False

    def read(self, closed: Any, image: Signal) -> list[Signal | np.ndarray]:
        return follow(closed, [image], self.run, _CALLS)

    def run(self, equation: Any, operands: list, place: str, caller: str) -> list:
        if Signal not in map(type, operands):
            return on_constants(equation, operands)
        function, parts = caller or function_name(equation), range(len(equation.outvars))
        return [self.apply(equation, operands, part, place, function) for part in parts]

    def apply(self, equation: Any, operands: list, part: int, place: str, function: str) -> Signal:
        kind, result = equation.primitive.name, equation.outvars[part].aval
        signals = [x for x in operands if isinstance(x, Signal)]
        self.half_precision |= "16" in result.dtype.name
        if kind in _LAYERS:
            self.layers += 1
            self.latest = place = place or f"{_LAYERS[kind]}_{self.layers - 1}"
        name, shape = place or f"a node after {self.latest}", result.shape[1:]
        if "softmax" in function:
            self.into_softmax.append(signals[0])
        elif kind in RULES and self._suits_rules(equation, operands):
            options = {k: v for k, v in equation.params.items() if k not in ("name", "shape")}
            options |= {"part": part} if kind == "split" else {}
            if signal := RULES[kind](name, shape, *operands, **options):
                return signal
        if kind in ("mul", "div", "dot_general") and signals[1:] and function == kind:
            function = "product"
        if place and self.latest.startswith(f"{place}/"):  # it has no scope of its own
            name = f"{place} after {self.latest}"
        name, function = printable(name)[:LONGEST_NAME], printable(function)[:LONGEST_NAME]
        if not (single := for_one_example(equation, operands, part, self.batch)):
            cause = MIXING if kind in PRIMITIVES else kind
            raise unconvertible(self.source, name, cause)
        return general(single, name, function)

    def _suits_rules(self, equation: Any, operands: list) -> bool:
        """Whether its signals are floats, with the examples on their first axis."""
        pairs = zip(operands, equation.invars, strict=True)
        signals = [(x, atom.aval) for x, atom in pairs if isinstance(x, Signal)]
        if equation.primitive.name == "select_n":
            signals = signals[1:]
        is_usual = all(not x.batch and "float" in aval.dtype.name for x, aval in signals)
        return is_usual and equation.outvars[0].aval.shape[:1] == (self.batch,)

    def without_softmax(self, output: Signal) -> Signal:
        """The logits, if the network ends in a softmax over them."""
        whole = set(walk(output.operation))
        for logits in self.into_softmax:
            later = whole - set(walk(logits.operation))
            kinds = {x.options.get("function", x.kind).removeprefix("log_") for x in later}
            same_size = math.prod(logits.shape) == math.prod(output.shape)
            if same_size and kinds - {"reshape", "transpose", "constant"} == {"softmax"}:
                self.dropped_softmax = True
                return logits
        return output
