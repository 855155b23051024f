"""A spiking network as a graph of the Neuromorphic Intermediate Representation (NIR).

In the graph every spike is 1 and every threshold is 1: what a spike is worth goes into the weights
after it, and each threshold into the weights before it. Maps are C, H, W, and a step lasts dt = 1.
"""

import functools
import logging
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from snn_jax.errors import InputError
from snn_jax.graph.network import Network
from snn_jax.graph.nodes import Node
from snn_jax.graph.running import fixed_values
from snn_jax.interop.extras import require
from snn_jax.models.layers import AvgPool, Conv, Dense, Layer
from snn_jax.simulation import arguments
from snn_jax.simulation.snn import SNN, Simulation
from snn_jax.simulation.unroll import first_step

if TYPE_CHECKING:
    import nir

logger = logging.getLogger(__name__)

# One rounding step above 1, so that a simulator that fires at v ≥ threshold still fires at v > 1.
THRESHOLD = np.nextafter(np.float32(1), np.float32(2))


def to_nir(network: Network, snn: SNN, simulation: Simulation) -> "nir.NIRGraph":
    """The network's graph. What NIR cannot express is logged and kept in `metadata`, or refused."""
    arguments.check_simulation(network, simulation)
    arguments.check_snn(network, snn)
    if simulation.neuron == "signed":
        raise InputError(
            "NIR has no neuron that fires negative spikes; convert again with snn.neuron=binary."
        )
    builder = _Builder(network, snn, simulation)
    builder.output(network.graph.output)
    caveats = _caveats(network, snn, simulation)
    logger.warning(
        "NIR cannot express the following, so set it up in the importing simulator. "
        "The graph's metadata repeats it.%s",
        "".join(f"\n  {topic}: {text}" for topic, text in caveats.items()),
    )
    metadata = {
        "dt": 1.0,
        "timesteps": simulation.timesteps,
        "settling": simulation.settling,
        "reset": "subtract",
        "encoding": simulation.encoding,
        "input_gain": simulation.input_gain,
        "pixel_mean": np.array(network.mean, ndmin=1),
        "pixel_std": np.array(network.std, ndmin=1),
        "logit_scale": _logit_scale(snn, simulation),
        "not_expressed": caveats,
    }
    return builder.nir.NIRGraph(builder.nodes, builder.edges, metadata)


def write(path: str | os.PathLike[str], network: Network, snn: SNN, simulation: Simulation) -> None:
    """Save `to_nir`'s graph as a file that `nir.read` reads."""
    graph = to_nir(network, snn, simulation)
    try:
        with Path(path).expanduser().open("w+b") as file:
            _nir().write(file, graph)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written ({error.strerror}); give a file in a writable folder."
        ) from error


def _nir() -> Any:
    return require("nir", "nir", "Export to NIR")


def _logit_scale(snn: SNN, simulation: Simulation) -> float:
    return math.exp(float(snn.log_scale)) / simulation.timesteps


def _caveats(network: Network, snn: SNN, simulation: Simulation) -> dict[str, str]:
    """What a consumer has to do besides running the graph."""
    steps, leaky = simulation.timesteps, any(leak != 1 for leak in snn.leaks)
    delay = simulation.settling
    read = f"all steps but the first {delay}" if delay else "all steps"
    encodings = {
        "poisson": "At each step, feed sign(x)/g with probability min(1, g·|x|), and otherwise 0; "
        f"g = {simulation.input_gain:g}.",
        "direct": "Feed x itself at each step; the first layer's input is analog.",
    }
    caveats = {
        "reset": "A spike subtracts the threshold. NIR can only say v_reset=0, which loses charge.",
        "time": f"Run {steps} steps of dt=1, with no delay between layers, anew for each image.",
        "pixels": f"Scale pixels p as x = (p/255 − {network.mean}) / {network.std}, in C, H, W.",
        "encoding": encodings[simulation.encoding],
        "readout": f"The output is one step's current. Sum it over {read}, and multiply by "
        f"{_logit_scale(snn, simulation):.6g} for logits.",
    }
    if simulation.initial_potential or leaky:
        caveats["initial_potential"] = "Start each layer at its node's metadata['v_initial']."
    if delay:
        caveats["settling"] = "Give each layer no current before its node's metadata['first_step']."
    if leaky:
        caveats["leak"] = "In each step multiply v by 1 − dt/tau, add the input, fire, then reset."
    if simulation.precision != "float32":
        caveats["precision"] = f"The run multiplied in {simulation.precision}, not in float32."
    return caveats


class _Signal(NamedTuple):
    """One of the module's values, in terms of the sum y of some NIR nodes.

    Its channel c is worth[c]·y[position[c]], where a flat vector's entries count as channels.
    """

    sources: list[str]
    worth: np.ndarray
    position: np.ndarray


def _channels_first(shape: tuple[int, ...]) -> np.ndarray:
    return np.array([shape[-1], *shape[:-1]])


class _Builder:
    """Collects NIR's nodes and edges, working back from the logits. `i` is a place in the graph."""

    def __init__(self, network: Network, snn: SNN, simulation: Simulation) -> None:
        self.nir, self.graph, self.snn, self.simulation = _nir(), network.graph, snn, simulation
        self.fixed = fixed_values(self.graph, snn.weights)
        self.nodes: dict[str, Any] = {"input": self.nir.Input(_channels_first(network.image_shape))}
        self.edges: list[tuple[str, str]] = []
        self.signal = functools.cache(self.new_signal)

    def output(self, i: int) -> None:
        logits = self.graph.nodes[i]
        # Importers do not sum the edges into an Output, as they do elsewhere.
        last = (self.currents if logits.kind == "Dense" else self.relay)(i, np.ones(logits.shape))
        self.add("output", self.nir.Output(np.array(logits.shape)), last)

    def factor(self, node: Node) -> float | None:
        """c, if the node computes c·x."""
        numbers = [self.fixed[i] for i in node.inputs if np.shape(self.fixed.get(i, [])) == ()]
        if node.kind in ("mul", "div") and numbers:
            return float(numbers[0]) ** (1 if node.kind == "mul" else -1)
        return -1.0 if node.kind == "neg" else None

    def is_sum(self, node: Node) -> bool:
        shapes = [self.graph.nodes[i].shape for i in self.graph.signals(node)]
        return node.kind in ("add", "sub") and shapes == [node.shape] * 2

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
        if self.is_sum(node):
            (first, second), sign = node.inputs, 1 if node.kind == "add" else -1
            return self.currents(first, gain, offset) + self.currents(second, sign * gain)
        if (factor := self.factor(node)) is not None:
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
        return self.layer(node, layer, i, weight, bias.astype(np.float32)).sources

    def layer(self, node: Node, layer: Layer, i: int, *weight_and_bias: np.ndarray) -> _Signal:
        if (new := layer.to_nir(self.nir, self.graph.nodes[i].shape, *weight_and_bias)) is None:
            raise _inexpressible(node)
        return self.signal(i)._replace(sources=[self.add(node.name, new, self.signal(i).sources)])

    def new_signal(self, i: int) -> _Signal:
        node = self.graph.nodes[i]
        if len(node.shape) not in (1, 3):
            raise _inexpressible(node)
        ones, in_order = np.ones(node.shape[-1]), np.arange(node.shape[-1])
        if node.kind == "input":
            return _Signal(["input"], ones, in_order)
        if node.kind == "neurons":
            return self.neurons(node, self.graph.neurons.index(i))
        if node.options.get("parameters") or self.is_sum(node):
            return _Signal(self.currents(i, ones), ones, in_order)
        source = self.graph.signals(node)[0]
        signal, shape = self.signal(source), self.graph.nodes[source].shape
        if (factor := self.factor(node)) is not None:
            return signal._replace(worth=factor * signal.worth)
        if node.is_layer:
            return self.layer(node, node.layer, source)
        if node.kind == "reduce_sum" and node.options["axes"] == (1, 2):
            mean = self.layer(node, AvgPool((shape[0], shape[1])), source)
            total = mean._replace(worth=shape[0] * shape[1] * mean.worth)
            return self.flatten(total, (1, 1, shape[2]))
        if node.kind in ("reshape", "squeeze") and len(node.shape) == 1:
            return self.flatten(signal, shape)
        raise _inexpressible(node)

    def flatten(self, signal: _Signal, shape: tuple[int, ...]) -> _Signal:
        """NIR flattens in C, H, W order, the module in H, W, C; the next weights make up for it."""
        flatten = self.nir.Flatten({"input": _channels_first(shape)}, start_dim=0)
        pixels = math.prod(shape[:-1])
        position = np.arange(math.prod(shape)).reshape(-1, pixels).T.ravel()
        name = self.add("flatten", flatten, signal.sources)
        return _Signal([name], np.tile(signal.worth, pixels), position)

    def neurons(self, node: Node, layer: int) -> _Signal:
        """IF or LIF neurons that fire as the paper's do, given reset by subtraction.

        NIR's neuron resets as it fires, so its reset leaks, and the paper's does not. They agree
        on the potential v = λ·u/θ + 1 − λ, which passes 1 where u passes θ:

            u[t] = λ·u[t−1] − θ·o[t−1] + I[t]  ⇔  v[t] = λ·(v[t−1] − o[t−1]) + λ·I[t]/θ + (1 − λ)²
        """
        leak = np.asarray(self.snn.leaks[layer]).item()
        if not 0 < leak <= 1:
            raise InputError(
                f"{node.name} has a leak of {leak:g}, for which NIR has no time constant; "
                "keep snn.leak above 0 and at most 1."
            )
        threshold = np.ones(node.shape[-1]) * np.asarray(self.snn.thresholds[layer]).ravel()
        sources = self.currents(node.inputs[0], leak / threshold, (1 - leak) ** 2)
        ones = np.ones(_channels_first(node.shape), np.float32)
        start = leak * self.simulation.initial_potential + 1 - leak
        wait = first_step(layer, len(self.snn.leaks), self.simulation.settling)
        metadata = {"v_initial": start, "first_step": wait}
        shared = {"v_threshold": THRESHOLD * ones, "metadata": metadata}
        if leak == 1:
            neurons = self.nir.IF(r=ones, **shared)
        else:
            tau = ones / (1 - leak)
            neurons = self.nir.LIF(tau=tau, r=tau, v_leak=0 * ones, **shared)
        name = self.add(f"{node.name}_neurons", neurons, sources)
        return _Signal([name], threshold, np.arange(len(threshold)))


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
