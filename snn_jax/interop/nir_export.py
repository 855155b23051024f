"""A spiking network as a graph of the Neuromorphic Intermediate Representation (NIR)."""

import io
import logging
import math
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from snn_jax.data import Preprocessing
from snn_jax.errors import InputError
from snn_jax.graph.checks import check_finite, check_one_output
from snn_jax.graph.network import Network
from snn_jax.graph.snn import SNN
from snn_jax.interop import nir_targets, speck
from snn_jax.interop.nir_nodes import Builder
from snn_jax.interop.refusals import require
from snn_jax.methods.encoders import ENCODERS
from snn_jax.runtime.files import write_whole
from snn_jax.simulation import checks
from snn_jax.simulation.options import NEURONS, PAPERS_NEURON, Simulation

if TYPE_CHECKING:
    import nir

logger = logging.getLogger(__name__)


def to_nir(
    network: Network,
    snn: SNN,
    simulation: Simulation,
    target: str | None = None,
    preprocessing: Preprocessing | None = None,
) -> "nir.NIRGraph":
    """Write a spiking network as a NIR graph.

    What NIR cannot express is logged and kept in the graph's `metadata`, or refused.

    Args:
        network: The layers, and the input that they take.
        snn: Its weights, thresholds and leaks.
        simulation: Its time steps, encoding and neuron.
        target: `sinabs`, `norse`, `snntorch` or `spikingjelly`, for the form that it reads, or
            `speck` for Sinabs's form with 8-bit weights and the chip's `cores` in the metadata.
            Sinabs has an older `nir`, and needs the file that `snn-jax export` writes.
        preprocessing: The run's. If that stretched arrays, the graph's scaling includes it.

    Returns:
        The graph, for `nir.write`.

    Examples:
        >>> graph = snn_jax.to_nir(network, snn, simulation, target="spikingjelly")
        >>> type(graph.nodes["Conv_0_neurons"]).__name__
        'IF'
    """
    network = checks.check_snn(network, snn, simulation)
    check_finite(snn)
    _check_expressible(network, simulation)
    consumer = nir_targets.named(target)
    refusal = nir_targets.refusal(consumer, network, snn, simulation)
    if target == "speck" and not nir_targets.has_shortcuts(network):
        # The sizes are judged now too, so that one new run can mend everything.
        _, unrounded = _build(network, snn, simulation, consumer)
        refusal = f"{refusal} {speck.refusal(unrounded, network)}"
    if refusal.strip():
        raise InputError(refusal.strip())
    if target == "speck":
        snn = speck.with_integer_weights(network, snn, simulation)
    built, graph = _build(network, snn, simulation, consumer)
    logit_scale = math.exp(float(snn.log_scale)) / simulation.timesteps / built.output_scale
    mean, std = _input_scaling(network, built.input_offset)
    if preprocessing and preprocessing.pixel_max is not None:
        # The run's p/255 is (v − low) / (high − low), for the values v that the user has.
        low, high = preprocessing.pixel_min, preprocessing.pixel_max
        mean, std = (low + mean * (high - low)) / 255, std * (high - low) / 255
    caveats = _caveats(network, snn, simulation, built, logit_scale)
    caveats |= {"target": consumer.setup} if target else {}
    logger.warning(
        "NIR cannot express the following, so set it up in the importing simulator. "
        "The graph's metadata repeats it.%s",
        "".join(f"\n  {topic}: {text}" for topic, text in caveats.items()),
    )
    graph.metadata = {
        "dt": consumer.dt,
        "timesteps": simulation.timesteps,
        "settling": simulation.settling,
        "reset": simulation.reset,
        "encoding": simulation.encoding,
        "values": network.values,
        "input_gain": simulation.input_gain,
        "pixel_mean": mean,
        "pixel_std": std,
        "input_order": built.input_order.astype(np.int32),
        "logit_scale": logit_scale,
        "not_expressed": caveats,
    }
    if built.integers is not None:
        graph.metadata["input_scale"] = built.input_scale
    if network.time_bins:
        graph.metadata["time_bins"] = network.time_bins
    if "values" in caveats:
        target_mean, target_std = map(np.array, network.target_scaling)
        graph.metadata |= {"target_mean": target_mean, "target_std": target_std}
    if network.frame_ms:
        graph.metadata["frame_ms"] = network.frame_ms
    if target == "speck":
        speck.fill_strided_kernels(graph)
        graph.metadata["cores"] = speck.assign_cores(graph)
    return graph


def write(
    path: str | os.PathLike[str],
    network: Network,
    snn: SNN,
    simulation: Simulation,
    target: str | None = None,
    preprocessing: Preprocessing | None = None,
) -> "nir.NIRGraph":
    """Save `to_nir`'s graph as a file that the target's `nir.read` reads, and return it."""
    graph, content = to_nir(network, snn, simulation, target, preprocessing), io.BytesIO()
    _nir().write(content, graph)
    if not nir_targets.named(target).reads_reset:
        with require("h5py", "Export to NIR").File(content, "r+") as file:
            for node in file["node/nodes"].values():
                node.pop("v_reset", None)
                if target == "speck" and "v_threshold" in node:
                    speck.share_threshold(node)
    write_whole(path, content.getbuffer())
    return graph


def _build(
    network: Network, snn: SNN, simulation: Simulation, target: nir_targets.Target
) -> tuple[Builder, "nir.NIRGraph"]:
    built = Builder(_nir(), network, snn, simulation, target)
    return built, _nir().NIRGraph(built.nodes, built.edges, {})


def _input_scaling(network: Network, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A mean and a deviation for [H, W, C], under which the scaled input is higher by `offset`."""
    mean, std = (np.array(values, ndmin=1) for values in (network.mean, network.std))
    if network.input_shape[2] == 1:  # Several values then go along W, as a table's features do.
        mean, std = (values[:, None] if values.size > 1 else values for values in (mean, std))
    if offset.any():
        mean = mean - std * offset
        mean = mean[0, 0] if np.all(mean == mean[0, 0]) else mean
    return mean, std


def _check_expressible(network: Network, simulation: Simulation) -> None:
    """Each target refuses signed neurons itself, along with its other faults."""
    check_one_output(network.graph, "is exported")
    if simulation.neuron not in (*PAPERS_NEURON, "signed"):
        raise InputError(
            f"The {NEURONS.name(simulation.neuron)} neuron cannot be exported, since its step is "
            "code and NIR holds none; train or convert again with snn.neuron=binary, which takes "
            "a network of ReLUs."
        )
    if simulation.has_memory:
        raise InputError(
            "Recurrent layers and a leaky readout cannot be exported; train again with "
            "snn.recurrent=False and snn.readout_leak=1."
        )
    if simulation.encoding not in ("poisson", "direct", "frames"):
        raise InputError(
            f"The {ENCODERS.name(simulation.encoding)} encoding cannot be exported; train or "
            "convert again with snn.encoding=poisson or direct."
        )


def _nir() -> Any:
    return require("nir", "Export to NIR")


def _caveats(
    network: Network, snn: SNN, simulation: Simulation, built: Builder, logit_scale: float
) -> dict[str, str]:
    """What a consumer has to do besides running the graph."""
    steps, leaky = simulation.timesteps, nir_targets.is_leaky(snn)
    delay = simulation.settling
    read = f"all steps but the first {delay}" if delay else "all steps"
    frames = f"{network.time_bins or 'its'} frames of equal length"
    if network.frame_ms:
        frames = f"frames of {network.frame_ms:g} ms, of which {network.time_bins} take all steps"
    encodings = {
        "poisson": "At each step, feed sign(x)/g with probability min(1, g·|x|), and otherwise 0; "
        f"g = {simulation.input_gain:g}.",
        "direct": "Feed x itself at each step; the first layer's input is analog.",
        "frames": f"Cut a recording into {frames}. Feed "
        "their x in order, each for an equal share of the steps; a step that several share gets "
        "their mean, weighted by that share.",
    }
    raw = "pixels p as x = (p/255" if network.values == "pixels" else "values v as x = (v"
    caveats = {
        "reset": "A spike subtracts the threshold. NIR can only say v_reset=0, which loses charge.",
        "time": f"Run {steps} steps of dt={built.target.dt:g}, with no delay between layers, "
        "anew for each example.",
        "pixels": f"Scale {raw} − metadata['pixel_mean']) / metadata['pixel_std']. "
        "Then put the channels first: of x [H, W, C], the input is "
        "x.ravel()[metadata['input_order']].",
        "encoding": encodings[str(simulation.encoding)],
        "readout": f"The output is one step's current. Sum it over {read}, and multiply by "
        f"{logit_scale:.6g} for logits.",
    }
    if network.target_mean or network.target_std:
        caveats["values"] = "Multiply those by metadata['target_std'], and add ['target_mean']."
    if simulation.reset == "zero":
        del caveats["reset"]
    if whole := snn.integer_thresholds is not None:
        caveats["integers"] = f"Multiply that input by {built.input_scale:.6g}, and round it."
    if simulation.initial_potential or leaky or whole:
        caveats["initial_potential"] = "Start each layer at its node's metadata['v_initial']."
    if delay:
        caveats["settling"] = "Give each layer no current before its node's metadata['first_step']."
    if leaky:
        caveats["leak"] = (
            "In each step move v by dt/tau of the way to v_leak, add the input, fire, then reset."
        )
    if simulation.precision != "float32" and not whole:
        caveats["precision"] = f"The run multiplied in {simulation.precision}, not in float32."
    return caveats
