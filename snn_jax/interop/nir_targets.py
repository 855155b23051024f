"""What each simulator's NIR importer reads and runs, as pip installs it."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from snn_jax.kinds import choice

if TYPE_CHECKING:  # `--help` lists the targets, and must not wait for JAX.
    from snn_jax.graph.network import Network
    from snn_jax.graph.snn import SNN
    from snn_jax.simulation.options import Simulation


class Target(NamedTuple):
    """The defaults are NIR's own, but for `reads_conv1d`, which few importers do."""

    name: str = "NIR"
    setup: str = ""  # what to do after importing
    resets: tuple[str, ...] = ("subtract", "zero")
    leaks: bool = True
    shortcuts: bool = True
    pools: tuple[str, ...] = ("AvgPool2d", "SumPool2d")
    reads_linear: bool = True  # or only Affine
    reads_conv1d: bool = False  # or a signal is a map of one row, under square kernels
    reads_if: bool = True  # or only LIF
    reads_reset: bool = True  # a file with v_reset
    reads_resistance: bool = True  # a LIF's r
    flattens_batch: bool = False  # counts a Flatten's dimensions from the batch's
    fires_at_threshold: bool = False  # and not only above it
    dt: float = 1.0


# Sinabs and Norse run nodes in depth-first order, so a sum would miss one of its terms.
TARGETS = {
    "sinabs": Target(
        "Sinabs",
        "Give each neuron layer spike_fn=SingleSpike and min_v_mem=None. For a reset to zero, "
        "give it reset_fn=MembraneReset() too.",
        leaks=False,
        shortcuts=False,
        pools=("SumPool2d",),
        reads_linear=False,
        reads_reset=False,
        fires_at_threshold=True,
    ),
    "norse": Target(
        "Norse",
        "Import with dt=1.",
        resets=("zero",),
        shortcuts=False,
        pools=("SumPool2d",),
        reads_linear=False,
        reads_resistance=False,
        flattens_batch=True,
    ),
    "snntorch": Target(
        "snnTorch",
        "Its dt is always 0.0001, and this graph's time constants are in those units.",
        resets=("zero",),
        pools=("AvgPool2d",),
        reads_if=False,
        flattens_batch=True,
        dt=1e-4,
    ),
    "spikingjelly": Target(
        "SpikingJelly",
        "Import with dt=1. If spikes subtract, give each neuron layer v_reset=None.",
        pools=("AvgPool2d",),
        reads_conv1d=True,
        fires_at_threshold=True,
    ),
}
TARGETS["speck"] = TARGETS["sinabs"]._replace(
    name="Speck",
    setup=f"{TARGETS['sinabs'].setup} Give the readout's core neurons to read. No chip has run "
    "such a file, and as Speck takes events one at a time, its spikes may differ.",
)
PLAIN = Target(reads_conv1d=True)


def named(target: str | None) -> Target:
    return PLAIN if target is None else TARGETS[choice(TARGETS).check("The target", target)]


def refusal(target: Target, network: "Network", snn: "SNN", simulation: "Simulation") -> str:
    """Why `target` would run the network with other spikes, with each setting to change; or ""."""
    faults = {}
    if simulation.neuron == "signed":
        faults["negative spikes"] = "snn.neuron=binary"
    if simulation.reset not in target.resets:
        faults[f"snn.reset={simulation.reset}"] = f"snn.reset={target.resets[0]}"
    if not target.leaks and is_leaky(snn):
        faults["a leak"] = "snn.leak=1 and finetune.learn_leaks=False"
    elif target is not PLAIN and any(np.ptp(np.asarray(leak)) for leak in snn.leaks):
        faults["leaks that differ between channels"] = "finetune.per_channel_leaks=False"
    if target is not PLAIN and simulation.settling:
        faults["layers that settle"] = "snn.settling=0"
    if not target.shortcuts and has_shortcuts(network):
        faults["shortcuts"] = "a network without them, such as model.name=vgg5"
    if not faults:
        return ""
    others = " SpikingJelly and snnTorch run shortcuts." * ("shortcuts" in faults)
    return (
        f"{target.name} cannot run {', or '.join(faults)}; "
        f"train or convert again with {', and '.join(faults.values())}.{others}"
    )


def is_leaky(snn: "SNN") -> bool:
    return any(np.any(np.asarray(leak) != 1) for leak in snn.leaks)


def has_shortcuts(network: "Network") -> bool:
    return any(len(network.graph.signals(node)) > 1 for node in network.graph.nodes)
