"""Whether a network fits SynSense's Speck, and on which cores. The limits are Sinabs 3.1.3's.

Each of its nine cores is a convolution, IF neurons and a sum pool. A dense layer is a convolution
whose kernel covers its input map. With c inputs, f features, a k×k kernel and an h×w output,

    kernel memory = c · 2^(⌈log₂ k·k⌉ + ⌈log₂ f⌉)        neuron memory = f · 2^(⌈log₂ h⌉ + ⌈log₂ w⌉)
"""

import logging
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from snn_jax.errors import InputError
from snn_jax.graph.network import Network
from snn_jax.graph.snn import SNN
from snn_jax.methods import integer_weights
from snn_jax.simulation import checks
from snn_jax.simulation.options import Simulation

logger = logging.getLogger(__name__)

KI = 1024
KERNEL_MEMORY = KI * np.array([16, 16, 16, 32, 32, 64, 64, 16, 16])  # entries, by core
NEURON_MEMORY = KI * np.array([64, 64, 64, 32, 32, 16, 16, 16, 16])
BITS = {"weight": 8, "bias": 8, "v_threshold": 16}
STRIDES, POOLS = {1, 2, 4, 8}, {1, 2, 4}


class CoreLayer(NamedTuple):
    """A layer with weights, as the convolution that a core would run."""

    name: str
    input_map: tuple[int, ...]  # C, H, W
    output_map: tuple[int, ...]
    kernel: tuple[int, ...]
    stride: tuple[int, ...] = (1, 1)
    padding: tuple[int, ...] = (0, 0)
    dilation: tuple[int, ...] = (1, 1)
    is_dense: bool = False

    @property
    def kernel_memory(self) -> int:
        taps, features = math.prod(self.kernel), self.output_map[0]
        return self.input_map[0] * _power_of_two(taps) * _power_of_two(features)

    @property
    def neuron_memory(self) -> int:
        features, rows, columns = self.output_map
        return features * _power_of_two(rows) * _power_of_two(columns)

    @property
    def fits(self) -> np.ndarray:
        """Whether each core has the memory for it."""
        return (self.kernel_memory <= KERNEL_MEMORY) & (self.neuron_memory <= NEURON_MEMORY)


def refusal(graph: Any, network: Network) -> str:
    """What of a NIR graph without shortcuts does not fit, and what to shrink; or ""."""
    layers = core_layers(graph)
    faults = [*_faults_of_order(graph), *(fault for x in layers for fault in _faults(x))]
    if np.any(network.mean):
        faults.append("Its input is centred, and the chip takes only events; set data.mean=0.")
    if len(layers) > len(KERNEL_MEMORY):
        faults.append(
            f"It has {len(layers)} layers with weights, and the chip {len(KERNEL_MEMORY)} cores; "
            "use fewer layers (model.features, model.hidden)."
        )
    else:
        placed = zip(layers, _best_cores(layers), strict=True)
        faults += [_lack_of_memory(layer) for layer, core in placed if not layer.fits[core]]
    return "The network does not fit Speck. " + " ".join(faults) if faults else ""


def fill_strided_kernels(graph: Any) -> None:
    """Add zeros to a kernel whose last step stops short of the map's end, if they cost no memory.

    Sinabs's memory check does not round down. It takes a 3×3 kernel at stride 2 on 128×128 to give
    64.5×64.5, and so four times the neurons. The 4×4 kernel has the same output, and passes.
    """
    for node in graph.nodes.values():
        if hasattr(node, "dilation"):
            side = node.weight.shape[-1]
            unread = (np.add(node.input_shape, np.multiply(2, node.padding)) - side) % node.stride
            zeros = int(unread.min())
            if _power_of_two((side + zeros) ** 2) == _power_of_two(side**2):
                node.weight = np.pad(node.weight, [(0, 0), (0, 0), (0, zeros), (0, zeros)])


def assign_cores(graph: Any) -> dict[str, int]:
    """A core for each layer with weights, by name, for a graph in integers that fits."""
    for name, node in graph.nodes.items():
        for field, bits in BITS.items():
            values = getattr(node, field, 0)
            if np.min(values) < -(2 ** (bits - 1)) or np.max(values) >= 2 ** (bits - 1):
                raise InputError(
                    f"{name} has a {field} of {np.abs(values).max():.0f}, past Speck's {bits} "
                    "bits; train or convert again with a lower finetune.weight_bits, which halves "
                    "it for each bit."
                )
    layers = core_layers(graph)
    return {layer.name: core for layer, core in zip(layers, _best_cores(layers), strict=True)}


def share_threshold(node: Any) -> None:
    """Give the IF node of an open HDF5 file one threshold, as a core has and Sinabs insists on."""
    node["metadata/shape"] = node["r"].shape
    for field in "r", "v_threshold":
        node[field] = np.ravel(node.pop(field))[0]


def with_integer_weights(network: Network, snn: SNN, simulation: Simulation) -> SNN:
    if snn.integer_thresholds is not None:
        return snn
    if network.time_bins and simulation.timesteps % network.time_bins:
        raise InputError(
            f"Speck takes whole events, and {simulation.timesteps} steps would blend the frames; "
            f"train or convert again with snn.timesteps={network.time_bins}."
        )
    try:
        input_scale = checks.check_integer_weights(network, simulation)
        rounded = integer_weights.rounding(network, snn, input_scale, BITS["weight"])(snn)
    except InputError as error:
        raise InputError(
            "Speck needs a network that can take finetune.weight_bits=8, and this one cannot: "
            f"{re.split('[;.] [Ll]eave', str(error))[0]}."
        ) from error
    logger.warning(
        "The weights are rounded to 8 bits now, so the accuracy that was measured is not this "
        "file's. A run with finetune.weight_bits=8 trains and tests the integers themselves."
    )
    return rounded


def core_layers(graph: Any) -> list[CoreLayer]:
    layers, last_map = [], (1, 1, 1)
    for name, node in graph.nodes.items():  # in order, since the graph is a chain
        output = tuple(node.output_type["output"].tolist())
        if hasattr(node, "dilation"):
            geometry = tuple(node.stride), tuple(node.padding), tuple(node.dilation)
            layers.append(CoreLayer(name, last_map, output, node.weight.shape[2:], *geometry))
        elif hasattr(node, "weight"):
            layers.append(CoreLayer(name, last_map, (*output, 1, 1), last_map[1:], is_dense=True))
            output = layers[-1].output_map
        last_map = output if len(output) == 3 else last_map
    return layers


def _faults(layer: CoreLayer) -> Iterator[str]:
    name, (inputs, *input_sides), (features, *output_sides) = layer[:3]
    smaller_input, pool = "use smaller input (data.image_size)", "put a pool or a stride before it"
    for what, size, most, fix in (
        ("an input map with a side of", max(input_sides), 128, smaller_input),
        ("an output map with a side of", max(output_sides), 64, f"{smaller_input}, or {pool}"),
        ("a kernel with a side of", max(layer.kernel), 16, pool if layer.is_dense else "shrink it"),
        ("a width of", max(inputs, features), 1024, "use fewer channels"),
        ("padding of", max(layer.padding), 7, "pad less"),
    ):
        if size > most:
            yield f"{name} has {what} {size:,}, and a core at most {most:,}; {fix}."
    if set(layer.stride) - STRIDES or max(layer.dilation) > 1:
        yield f"{name} needs a stride of 1, 2, 4 or 8, and no dilation."


def _faults_of_order(graph: Any) -> Iterator[str]:
    """A core is weights, then neurons, then a pool. Pools in a row are one pool."""
    window, gives_currents = np.ones(2, int), False
    for name, node in graph.nodes.items():
        has_weights, is_pool = hasattr(node, "weight"), hasattr(node, "kernel_size")
        if gives_currents and (has_weights or is_pool):
            yield f"{name} takes currents, and a core sends only spikes; put neurons before it."
        if is_pool:
            window = window * node.kernel_size
            if window[0] != window[1] or window[0] not in POOLS:
                rows, columns = window
                yield f"{name} pools over {rows}×{columns}; pool 2×2 or 4×4 between two layers."
        elif has_weights or hasattr(node, "v_threshold"):
            window, gives_currents = np.ones(2, int), has_weights


def _lack_of_memory(layer: CoreLayer) -> str:
    cause = "a core has at most 64 and 16, 32 and 32, or 16 and 64 Ki"
    if layer.fits.any():
        cause = "other layers need all the cores that have so much"
    field = "model.hidden" if layer.is_dense else "model.features"
    return (
        f"{layer.name} needs {layer.kernel_memory / KI:.4g} Ki of kernel memory and "
        f"{layer.neuron_memory / KI:.4g} Ki of neuron memory, and {cause}; "
        f"give it fewer features ({field}), or put a pool or fewer features before it."
    )


def _best_cores(layers: list[CoreLayer]) -> list[int]:
    """A different core for each layer, such that as many of them fit as can."""
    return linear_sum_assignment([layer.fits for layer in layers], maximize=True)[1].tolist()


def _power_of_two(number: int) -> int:
    """2^⌈log₂ number⌉."""
    return 1 << (int(number) - 1).bit_length()
