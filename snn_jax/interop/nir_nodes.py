"""The nodes and edges of a spiking network's NIR graph.

Every spike is 1: what it is worth goes into the weights after it. Every threshold is 1, or on an
integer grid a whole number, and the weights before it make up for that. Maps are C, H, W, and
those of a 1-D network C, W.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from snn_jax.errors import InputError
from snn_jax.graph import input_scaling
from snn_jax.graph.input_scaling import is_channel_affine, scale_and_shift
from snn_jax.graph.network import Network
from snn_jax.graph.nodes import Node
from snn_jax.graph.running import fixed_values
from snn_jax.graph.snn import SNN
from snn_jax.graph.wiring import is_sum
from snn_jax.interop import nir_convolutions
from snn_jax.interop.nir_convolutions import Term
from snn_jax.interop.nir_targets import Target
from snn_jax.methods.settling import first_step
from snn_jax.models.layers import AvgPool, Conv, Layer, Shape
from snn_jax.simulation.inputs import integer_scale
from snn_jax.simulation.options import Simulation

# One rounding step above 1, so that a simulator that fires at v ≥ threshold still fires at v > 1.
THRESHOLD = np.nextafter(np.float32(1), np.float32(2))
NO_LEAK = 2.0**30  # a time constant, in steps, whose decay rounds to 1


class _Signal(NamedTuple):
    """One of the module's values, in terms of the sum y of some NIR nodes.

    Its channel c is worth[c]·y[position[c]], where a flat vector's entries count as channels.
    """

    sources: list[str]
    worth: np.ndarray
    position: np.ndarray


class _Dynamics(NamedTuple):
    """A layer's neurons in NIR's terms. Each is a number, or one per channel."""

    gain: Any  # of the current, per threshold
    offset: Any  # added to the current
    v_threshold: Any
    v_initial: Any
    v_leak: Any = 0.0


class Builder:
    """Collects NIR's nodes and edges, layer after layer. `i` is a place in the graph."""

    def __init__(
        self, nir: Any, network: Network, snn: SNN, simulation: Simulation, target: Target
    ) -> None:
        self.nir, self.graph, self.snn = nir, network.graph, snn
        self.simulation, self.target = simulation, target
        self.fixed = fixed_values(self.graph, snn.weights)
        self.integers = None if (n := snn.integer_thresholds) is None else np.asarray(n, float)
        whole = self.integers is not None
        self.input_scale = (whole and integer_scale(network, simulation)) or 1.0
        self.output_scale = 1.0 if self.integers is None else float(self.integers[-1])
        self.nodes: dict[str, Any] = {}
        self.edges: list[tuple[str, str]] = []
        self.signals: dict[int, _Signal] = {}
        self.add_input()
        for i in self.graph.neurons:  # in order, so that no recursion reaches past a layer
            self.signal(i)
        self.add_output()

    def add(self, name: str, node: Any, sources: list[str]) -> str:
        name = "".join(letter if letter.isalnum() else "_" for letter in name)
        while name in self.nodes:
            name += "_"
        self.nodes[name] = node
        self.edges += [(source, name) for source in sources]
        return name

    def add_input(self) -> None:
        """The consumer puts the input in `input_order`, and adds `input_offset` to direct input."""
        reshaped, scaling = input_scaling.front(self.graph)
        first = reshaped if len(self.graph.nodes[reshaped].shape) == 3 else 0
        shape = self.graph.nodes[first].shape
        self.along_rows = self.target.reads_conv1d and nir_convolutions.is_one_dimensional(
            self.graph, shape
        )
        name = self.add("input", self.nir.Input(self.channels_first(shape)), [])
        by_channel = np.moveaxis(input_scaling.positions(self.graph, first), -1, 0)
        self.input_order = by_channel.reshape(self.channels_first(shape))
        channels = np.arange(shape[-1])
        self.signals[first] = _Signal([name], np.ones(len(channels)) / self.input_scale, channels)
        self.input_offset, self.scaled_input = np.zeros(()), first
        if scaling and self.simulation.encoder.constant:
            factor, offset = input_scaling.factor_and_offset(self.graph, self.snn.weights)
            self.input_offset, self.scaled_input = np.asarray(offset), scaling[-1]
            signal = self.signal(reshaped)
            self.signals[scaling[-1]] = signal._replace(worth=np.asarray(factor) * signal.worth)

    def add_output(self) -> None:
        logits = self.graph.nodes[self.graph.output]
        # Importers do not sum the edges into an Output, as they do elsewhere.
        finish = self.currents if logits.kind == "Dense" else self.relay
        last = finish(self.graph.output, np.full(logits.shape[-1], self.output_scale))
        self.add("output", self.nir.Output(self.channels_first(logits.shape)), last)

    def channels_first(self, shape: Shape) -> np.ndarray:
        sides = shape[1:-1] if self.along_rows else shape[:-1]
        return np.array([shape[-1], *sides])

    def currents(self, i: int, gain: np.ndarray, offset: Any = 0.0) -> list[str]:
        """New weighted nodes that sum to gain·node + offset, with one gain per channel."""
        node = self.graph.nodes[i]
        if is_sum(self.graph, node):
            (first, second), sign = node.inputs, 1 if node.kind == "add" else -1
            return self.currents(first, gain, offset) + self.currents(second, sign * gain)
        if is_channel_affine(self.graph, node) and i != self.scaled_input:
            scale, shift = map(np.asarray, scale_and_shift(node, self.fixed))
            return self.currents(self.graph.signals(node)[0], scale * gain, shift * gain + offset)
        if terms := nir_convolutions.as_terms(self.graph, node, self.fixed):
            return [self.weighted(node, term, gain, offset / len(terms)) for term in terms]
        if not node.options.get("parameters"):
            return self.relay(i, gain, offset)
        own = dict(
            zip(node.options["parameters"], map(self.fixed.get, node.inputs[1:]), strict=True)
        )
        if "kernel" not in own or own.keys() - {"kernel", "bias"}:
            raise _inexpressible(node)
        term = Term(node.inputs[0], node.layer, np.asarray(own["kernel"]))
        return [self.weighted(node, term, gain, np.asarray(own.get("bias", 0.0)) * gain + offset)]

    def relay(self, i: int, gain: np.ndarray, offset: Any = 0.0) -> list[str]:
        """gain·node + offset by diagonal weights, since SpikingJelly does not import nir.Scale."""
        node = self.graph.nodes[i]._replace(name=f"{self.graph.nodes[i].name}_relay")
        identity = nir_convolutions.mixing(i, len(node.shape), np.eye(len(gain)))
        return [self.weighted(node, identity, gain, offset)]

    def weighted(self, node: Node, term: Term, gain: np.ndarray, offset: Any) -> str:
        """A new node for gain·term + offset."""
        source, layer, kernel = nir_convolutions.ungrouped(term)
        signal = self.signal(source)
        kernel = (kernel * gain * signal.worth[:, None])[..., np.argsort(signal.position), :]
        weight = np.ascontiguousarray(np.moveaxis(kernel, (-1, -2), (0, 1)), np.float32)
        bias = offset * np.ones(len(gain))
        if self.integers is not None:
            weight, bias = _whole(node, weight), _whole(node, bias)
        return self.layer(node, layer, source, weight, bias.astype(np.float32)).sources[0]

    def pool(self, node: Node, layer: AvgPool, i: int) -> _Signal:
        """An average, or a sum whose division goes into the next weights."""
        pools = () if self.along_rows else self.target.pools
        if self.integers is None and "AvgPool2d" in pools:
            return self.layer(node, layer, i)
        signal, window = self.signal(i), np.array(layer.window)
        if "SumPool2d" in pools:
            pool = self.nir.SumPool2d(window, window, np.array([0, 0]))
            sources = [self.add(node.name, pool, signal.sources)]
        else:
            channels = len(signal.worth)
            _, summing, ones = nir_convolutions.window_sum(i, channels, layer.window, layer.window)
            weight = np.ascontiguousarray(ones.transpose(3, 2, 0, 1), np.float32)
            sources = self.layer(node, summing, i, weight, np.zeros(channels, np.float32)).sources
        return _Signal(sources, signal.worth / window.prod(), signal.position)

    def layer(self, node: Node, layer: Layer, i: int, *weight_and_bias: np.ndarray) -> _Signal:
        shape = self.graph.nodes[i].shape
        if type(layer) is Conv:
            weight, bias = weight_and_bias
            new = nir_convolutions.to_nir(self.nir, layer, shape, weight, bias, self.along_rows)
        else:
            new = layer.to_nir(self.nir, shape, *weight_and_bias)
        if new is None:
            raise _inexpressible(node)
        if isinstance(new, self.nir.Linear) and not self.target.reads_linear:
            new = self.nir.Affine(new.weight, np.zeros(len(new.weight), np.float32))
        return self.signal(i)._replace(sources=[self.add(node.name, new, self.signal(i).sources)])

    def signal(self, i: int) -> _Signal:
        if i not in self.signals:
            self.signals[i] = self.new_signal(i)
        return self.signals[i]

    def new_signal(self, i: int) -> _Signal:
        node = self.graph.nodes[i]
        if len(node.shape) not in (1, 3):
            raise _inexpressible(node)
        if node.kind == "neurons":
            return self.neurons(node, self.graph.neurons.index(i))
        source = self.graph.signals(node)[0]
        if is_channel_affine(self.graph, node) and node.kind not in input_scaling.SHIFTS:
            signal, (scale, _) = self.signal(source), scale_and_shift(node, self.fixed)
            return signal._replace(worth=np.asarray(scale) * signal.worth)
        if self.needs_weights(node):
            scale = self.output_scale  # on an integer grid, only the readout's sum is such a signal
            gain, in_order = np.full(node.shape[-1], scale), np.arange(node.shape[-1])
            return _Signal(self.currents(i, gain), 1 / gain, in_order)
        shape = self.graph.nodes[source].shape
        if node.kind == "AvgPool":
            return self.pool(node, AvgPool(node.options["fields"]["window"]), source)
        if node.is_layer:
            return self.layer(node, node.layer, source)
        if node.kind == "reduce_sum" and node.options["axes"] == (1, 2):
            mean = self.pool(node, AvgPool((shape[0], shape[1])), source)
            total = mean._replace(worth=shape[0] * shape[1] * mean.worth)
            return self.flatten(total, (1, 1, shape[2]))
        if node.kind in ("reshape", "squeeze") and len(node.shape) == 1:
            return self.flatten(self.signal(source), shape)
        raise _inexpressible(node)

    def needs_weights(self, node: Node) -> bool:
        return bool(
            node.options.get("parameters")
            or is_sum(self.graph, node)
            or is_channel_affine(self.graph, node)
            or nir_convolutions.as_terms(self.graph, node, self.fixed)
        )

    def flatten(self, signal: _Signal, shape: Shape) -> _Signal:
        """NIR flattens in C, H, W order, the module in H, W, C; the next weights make up for it."""
        first = -len(shape) if self.target.flattens_batch else 0
        flatten = self.nir.Flatten({"input": self.channels_first(shape)}, start_dim=first)
        pixels = math.prod(shape[:-1])
        position = np.arange(math.prod(shape)).reshape(-1, pixels).T.ravel()
        name = self.add("flatten", flatten, signal.sources)
        return _Signal([name], np.tile(signal.worth, pixels), position)

    def neurons(self, node: Node, layer: int) -> _Signal:
        """IF or LIF neurons that fire as ours do."""
        leak = np.asarray(self.snn.leaks[layer], float).ravel()
        if not np.all((leak > 0) & (leak <= 1)):
            raise InputError(
                f"{node.name} has a leak of {leak[np.abs(leak - 0.5).argmax()]:g}, for which NIR "
                "has no time constant; keep snn.leak above 0 and at most 1."
            )
        threshold = np.ones(node.shape[-1]) * np.asarray(self.snn.thresholds[layer]).ravel()
        wait = first_step(layer, len(self.snn.leaks), self.simulation.settling)
        dynamics = self.dynamics(layer, leak, wait)
        tau = 1 / np.maximum(1 - leak, 1 / NO_LEAK)
        as_if = np.all(leak == 1) and self.target.reads_if
        r = tau if as_if or self.target.reads_resistance else 1.0
        gain, offset = tau / r * dynamics.gain / threshold, tau / r * dynamics.offset
        sources = self.currents(node.inputs[0], gain, offset)

        def for_each_neuron(values: Any) -> np.ndarray:
            shape = self.channels_first(node.shape)
            by_channel = np.reshape(values, (-1, *[1] * (len(shape) - 1)))
            return np.broadcast_to(by_channel, shape).astype(np.float32)

        start = np.ravel(dynamics.v_initial)
        v_initial = float(start[0]) if np.all(start == start[0]) else for_each_neuron(start)
        metadata = {"v_initial": v_initial, "first_step": wait}
        shared = {"v_threshold": for_each_neuron(dynamics.v_threshold), "metadata": metadata}
        if as_if:
            neurons = self.nir.IF(r=for_each_neuron(1), **shared)
        else:
            neurons = self.nir.LIF(
                tau=for_each_neuron(tau * self.target.dt),
                r=for_each_neuron(r),
                v_leak=for_each_neuron(dynamics.v_leak),
                **shared,
            )
        name = self.add(f"{node.name}_neurons", neurons, sources)
        return _Signal([name], threshold, np.arange(len(threshold)))

    def dynamics(self, layer: int, leak: np.ndarray, wait: int) -> _Dynamics:
        """With reset to zero, NIR's potential is v = u/θ.

        NIR's neuron resets as it fires, so what it subtracts leaks, and the paper's does not. They
        agree on the potential v = λ·u/θ + 1 − λ, which passes 1 where u passes θ:

            u[t] = λ·u[t−1] − θ·o[t−1] + I[t]  ⇔  v[t] = λ·(v[t−1] − o[t−1]) + λ·I[t]/θ + (1 − λ)²

        The last term is a bias, since importers insist on v_leak = 0. A layer misses it for the
        `wait` steps in which it takes no current, and starts higher to make up for that. Only where
        that would make it fire is the term written as v_leak = 1 − λ.
        """
        subtracts, start = self.simulation.reset == "subtract", self.simulation.initial_potential
        if self.integers is not None:
            gain = level = self.integers[layer]
            start = float(np.round(np.float32(start) * np.float32(level)))
            if self.target.fires_at_threshold:  # among whole numbers, v > N is v − 1 ≥ N
                start, level = (start - 1, level) if subtracts else (start, level + 1)
            return _Dynamics(gain, 0.0, level, start)
        if not subtracts:
            return _Dynamics(1.0, 0.0, THRESHOLD, start)
        if wait and np.any(leak * (1 - leak) > (1 - leak**2 * start) * leak**wait):
            return _Dynamics(leak, 0.0, THRESHOLD, leak * start + 1 - leak, v_leak=1 - leak)
        return _Dynamics(leak, (1 - leak) ** 2, THRESHOLD, leak * start + (1 - leak) / leak**wait)


def _whole(node: Node, values: np.ndarray) -> np.ndarray:
    if not np.allclose(values, np.round(values), rtol=1e-5, atol=1e-3):
        raise InputError(
            f"The weights of {node.name} have left their integer grid; "
            "round them again with snn_jax.finetune(..., epochs=0, weight_bits=...)."
        )
    return np.round(values)


def _inexpressible(node: Node) -> InputError:
    if node.kind == "MaxPool":
        return InputError(
            f"{node.name} cannot be exported, since NIR has no max pooling; "
            "train the network with AvgPool in its place."
        )
    if node.kind in ("Conv", "slice", "pad", "reduce_window_sum"):
        return InputError(
            f"{node.name} cannot be exported, since NIR reads only square kernels with even "
            "padding, and none gives this map; treat its rows and columns alike."
        )
    return InputError(
        f"{node.name} cannot be exported to NIR; write the network from Conv, Dense, AvgPool, "
        "flatten, sums, slices, zero padding, and a scale and a shift for each channel."
    )
