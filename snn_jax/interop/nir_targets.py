"""What each simulator's NIR importer reads and runs, as pip installs it."""

from typing import TYPE_CHECKING, NamedTuple

from snn_jax.errors import InputError
from snn_jax.kinds import choice

if TYPE_CHECKING:  # `--help` lists the targets, and must not wait for JAX.
    from snn_jax.graph.network import Network
    from snn_jax.simulation.options import Simulation
    from snn_jax.simulation.snn import SNN


class Target(NamedTuple):
    """The defaults are NIR's own."""

    name: str = "NIR"
    setup: str = ""  # what to do after importing
    resets: tuple[str, ...] = ("subtract", "zero")
    leaks: bool = True
    settles: bool = True
    shortcuts: bool = True
    pools: tuple[str, ...] = ("AvgPool2d", "SumPool2d")
    reads_linear: bool = True  # or only Affine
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
        "Give each neuron layer spike_fn=SingleSpike and min_v_mem=None.",
        resets=("subtract",),
        leaks=False,
        settles=False,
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
        settles=False,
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
        settles=False,
        pools=("AvgPool2d",),
        reads_if=False,
        flattens_batch=True,
        dt=1e-4,
    ),
    "spikingjelly": Target(
        "SpikingJelly",
        "Import with dt=1. If spikes subtract, give each neuron layer v_reset=None.",
        settles=False,
        pools=("AvgPool2d",),
        fires_at_threshold=True,
    ),
}


def named(target: str | None) -> Target:
    return Target() if target is None else TARGETS[choice(TARGETS).check("The target", target)]


def check(target: Target, network: "Network", snn: "SNN", simulation: "Simulation") -> None:
    """Refuse a network that `target` would run with other spikes, naming each setting to change."""
    graph, faults = network.graph, {}
    if simulation.neuron == "signed":
        faults["negative spikes"] = "snn.neuron=binary"
    if simulation.reset not in target.resets:
        faults[f"snn.reset={simulation.reset}"] = f"snn.reset={target.resets[0]}"
    if not target.leaks and any(leak != 1 for leak in snn.leaks):
        faults["a leak"] = "snn.leak=1 and finetune.learn_leaks=False"
    if not target.settles and simulation.settling:
        faults["layers that settle"] = "snn.settling=0"
    if not target.shortcuts and any(len(graph.signals(node)) > 1 for node in graph.nodes):
        faults["shortcuts"] = "a network without them, such as model.name=vgg5"
    if faults:
        others = " SpikingJelly and snnTorch run shortcuts." * ("shortcuts" in faults)
        raise InputError(
            f"{target.name} cannot run {', or '.join(faults)}; "
            f"train or convert again with {', and '.join(faults.values())}.{others}"
        )
