"""The nodes and edges of a spiking network's NIR graph.

Every spike is 1: what it is worth goes into the weights after it. Every threshold is 1, or on an
integer grid a whole number, and the weights before it make up for that. Maps are C, H, W.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from snn_jax.errors import InputError
from snn_jax.graph.network import Network
from snn_jax.graph.nodes import Node
from snn_jax.graph.running import fixed_values
from snn_jax.graph.wiring import constant_factor, is_sum
from snn_jax.interop.nir_targets import Target
from snn_jax.models.layers import AvgPool, Conv, Dense, Layer
from snn_jax.simulation.inputs import integer_scale
from snn_jax.simulation.options import Simulation
from snn_jax.simulation.simulator import first_step
from snn_jax.simulation.snn import SNN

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


def _channels_first(shape: tuple[int, ...]) -> np.ndarray:
    return np.array([shape[-1], *shape[:-1]])


class Builder:
    """Collects NIR's nodes and edges, working back from the logits. `i` is a place in the graph."""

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
        self.nodes: dict[str, Any] = {"input": nir.Input(_channels_first(network.input_shape))}
        self.edges: list[tuple[str, str]] = []
        self.signal = functools.cache(self.new_signal)
        logits = self.graph.nodes[self.graph.output]
        # Importers do not sum the edges into an Output, as they do elsewhere.
        finish = self.currents if logits.kind == "Dense" else self.relay
        last = finish(self.graph.output, np.full(logits.shape, self.output_scale))
        self.add("output", nir.Output(np.array(logits.shape)), last)

    def add(self, name: str, node: Any, sources: list[str]) -> str:
        name = "".join(letter if letter.isalnum() else "_" for letter in name)
        while name in self.nodes:
            name += "_"
        self.nodes[name] = node
        self.edges += [(source, name) for source in sources]
        return name

    def currents(self, i: int, gain: np.ndarray, offset: float = 0.0) -> list[str]:
        """New weighted nodes that sum to gain·node + offset, with one gain per channel."""
        node = self.graph.nodes[i]
        if is_sum(self.graph, node):
            (first, second), sign = node.inputs, 1 if node.kind == "add" else -1
            return self.currents(first, gain, offset) + self.currents(second, sign * gain)
        if (factor := constant_factor(node, self.fixed)) is not None:
            return self.currents(self.graph.signals(node)[0], factor * gain, offset)
        if not node.options.get("parameters"):
            return self.relay(i, gain, offset)
        own = dict(
            zip(node.options["parameters"], map(self.fixed.get, node.inputs[1:]), strict=True)
        )
        if "kernel" not in own or own.keys() - {"kernel", "bias"}:
            raise _inexpressible(node)
        kernel, bias = np.asarray(own["kernel"]) * gain, np.asarray(own.get("bias", 0.0)) * gain
        return self.weighted(node, node.layer, node.inputs[0], kernel, bias + offset)

    def relay(self, i: int, gain: np.ndarray, offset: float = 0.0) -> list[str]:
        """gain·node + offset by diagonal weights, since SpikingJelly does not import nir.Scale."""
        node = self.graph.nodes[i]._replace(name=f"{self.graph.nodes[i].name}_relay")
        layer = Dense(len(gain)) if len(node.shape) == 1 else Conv(len(gain), size=1)
        kernel = np.diag(gain) if len(node.shape) == 1 else np.diag(gain)[None, None]
        return self.weighted(node, layer, i, kernel, np.full_like(gain, offset))

    def weighted(self, node: Node, layer: Layer, i: int, kernel: Any, bias: Any) -> list[str]:
        """`layer` on the signal at i, with an HWIO or IO kernel."""
        signal = self.signal(i)
        kernel = (kernel * signal.worth[:, None])[..., np.argsort(signal.position), :]
        weight = np.ascontiguousarray(np.moveaxis(kernel, (-1, -2), (0, 1)), np.float32)
        if self.integers is not None:
            weight, bias = _whole(node, weight), _whole(node, bias)
        return self.layer(node, layer, i, weight, bias.astype(np.float32)).sources

    def pool(self, node: Node, layer: AvgPool, i: int) -> _Signal:
        """An average, or a sum whose division goes into the next weights."""
        if self.integers is None and "AvgPool2d" in self.target.pools:
            return self.layer(node, layer, i)
        signal, window = self.signal(i), np.array(layer.window)
        if "SumPool2d" in self.target.pools:
            pool = self.nir.SumPool2d(window, window, np.array([0, 0]))
            sources = [self.add(node.name, pool, signal.sources)]
        else:
            channels = np.eye(len(signal.worth), dtype=np.float32)
            ones = np.tile(channels[..., None, None], layer.window)
            summing = Conv(len(ones), layer.window, layer.window, padding=0)
            sources = self.layer(node, summing, i, ones, 0 * channels[0]).sources
        return _Signal(sources, signal.worth / window.prod(), signal.position)

    def layer(self, node: Node, layer: Layer, i: int, *weight_and_bias: np.ndarray) -> _Signal:
        if (new := layer.to_nir(self.nir, self.graph.nodes[i].shape, *weight_and_bias)) is None:
            raise _inexpressible(node)
        if isinstance(new, self.nir.Linear) and not self.target.reads_linear:
            new = self.nir.Affine(new.weight, np.zeros(len(new.weight), np.float32))
        return self.signal(i)._replace(sources=[self.add(node.name, new, self.signal(i).sources)])

    def new_signal(self, i: int) -> _Signal:
        node = self.graph.nodes[i]
        if len(node.shape) not in (1, 3):
            raise _inexpressible(node)
        ones, in_order = np.ones(node.shape[-1]), np.arange(node.shape[-1])
        if node.kind == "input":
            return _Signal(["input"], ones / self.input_scale, in_order)
        if node.kind == "neurons":
            return self.neurons(node, self.graph.neurons.index(i))
        if node.options.get("parameters") or is_sum(self.graph, node):
            scale = self.output_scale  # on an integer grid, only the readout's sum is such a signal
            return _Signal(self.currents(i, ones * scale), ones / scale, in_order)
        source = self.graph.signals(node)[0]
        signal, shape = self.signal(source), self.graph.nodes[source].shape
        if (factor := constant_factor(node, self.fixed)) is not None:
            return signal._replace(worth=factor * signal.worth)
        if node.kind == "AvgPool":
            return self.pool(node, AvgPool(node.options["fields"]["window"]), source)
        if node.is_layer:
            return self.layer(node, node.layer, source)
        if node.kind == "reduce_sum" and node.options["axes"] == (1, 2):
            mean = self.pool(node, AvgPool((shape[0], shape[1])), source)
            total = mean._replace(worth=shape[0] * shape[1] * mean.worth)
            return self.flatten(total, (1, 1, shape[2]))
        if node.kind in ("reshape", "squeeze") and len(node.shape) == 1:
            return self.flatten(signal, shape)
        raise _inexpressible(node)

    def flatten(self, signal: _Signal, shape: tuple[int, ...]) -> _Signal:
        """NIR flattens in C, H, W order, the module in H, W, C; the next weights make up for it."""
        first = -len(shape) if self.target.flattens_batch else 0
        flatten = self.nir.Flatten({"input": _channels_first(shape)}, start_dim=first)
        pixels = math.prod(shape[:-1])
        position = np.arange(math.prod(shape)).reshape(-1, pixels).T.ravel()
        name = self.add("flatten", flatten, signal.sources)
        return _Signal([name], np.tile(signal.worth, pixels), position)

    def neurons(self, node: Node, layer: int) -> _Signal:
        """IF or LIF neurons that fire as ours do. With reset to zero, their potential is v = u/θ.

        NIR's neuron resets as it fires, so what it subtracts leaks, and the paper's does not. They
        agree on the potential v = λ·u/θ + 1 − λ, which passes 1 where u passes θ:

            u[t] = λ·u[t−1] − θ·o[t−1] + I[t]  ⇔  v[t] = λ·(v[t−1] − o[t−1]) + λ·I[t]/θ + (1 − λ)²
        """
        leak = np.asarray(self.snn.leaks[layer]).item()
        if not 0 < leak <= 1:
            raise InputError(
                f"{node.name} has a leak of {leak:g}, for which NIR has no time constant; "
                "keep snn.leak above 0 and at most 1."
            )
        threshold = np.ones(node.shape[-1]) * np.asarray(self.snn.thresholds[layer]).ravel()
        subtracts, start = self.simulation.reset == "subtract", self.simulation.initial_potential
        gain, offset, level = 1.0, 0.0, float(THRESHOLD)
        if self.integers is not None:
            gain = level = self.integers[layer]
            start = float(np.round(np.float32(start) * np.float32(level)))
            if self.target.fires_at_threshold:  # among whole numbers, v > N is v − 1 ≥ N
                start, level = (start - 1, level) if subtracts else (start, level + 1)
        elif subtracts:
            gain, offset, start = leak, (1 - leak) ** 2, leak * start + 1 - leak
        tau = 1 / (1 - leak) if leak < 1 else NO_LEAK
        as_if = leak == 1 and self.target.reads_if
        r = tau if as_if or self.target.reads_resistance else 1.0
        sources = self.currents(node.inputs[0], tau / r * gain / threshold, tau / r * offset)
        ones = np.ones(_channels_first(node.shape), np.float32)
        wait = first_step(layer, len(self.snn.leaks), self.simulation.settling)
        metadata = {"v_initial": start, "first_step": wait}
        shared = {"v_threshold": float(level) * ones, "metadata": metadata}
        if as_if:
            neurons = self.nir.IF(r=ones, **shared)
        else:
            neurons = self.nir.LIF(
                tau=tau * self.target.dt * ones, r=r * ones, v_leak=0 * ones, **shared
            )
        name = self.add(f"{node.name}_neurons", neurons, sources)
        return _Signal([name], threshold, np.arange(len(threshold)))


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
    return InputError(
        f"{node.name} cannot be exported to NIR; write the network from Dense, AvgPool, flatten, "
        "sums, constant factors, and Conv with a square kernel, even padding and one group."
    )
