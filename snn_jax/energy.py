"""Two estimates of energy from counts of operations. Neither is a measurement of any chip.

The prices are for 45 nm, from M. Horowitz, "Computing's Energy Problem (and what we can do about
it)", ISSCC 2014.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

from snn_jax.kinds import NOT_NEGATIVE, Options, setting

ADD_PJ = 0.9  # in float32
MAC_PJ = 4.6  # a multiplication at 3.7 pJ, and an addition
SHIFT_PJ = 0.03  # Multiplying by a power of two adds to the exponent, which has 8 bits.


def energy_pj(accumulates: float, macs: float, shifts: float = 0.0) -> float:
    """The arithmetic of the synapses alone.

        0.9 pJ · accumulates + 4.6 pJ · multiply-accumulates + 0.03 pJ · shifts

    >>> energy_pj(accumulates=100, macs=10)
    136.0
    """
    return ADD_PJ * accumulates + MAC_PJ * macs + SHIFT_PJ * shifts


@dataclasses.dataclass(frozen=True)
class Prices(Options):
    """What a chip with 8-bit weights and activations pays, for the estimate with memory.

    Attributes:
        add: An addition or a comparison, in pJ.
        mac: A multiply-accumulate, in pJ.
        byte: Reading or writing one byte, in pJ. The default is that of 32 KB of SRAM.
        potential_bytes: The size of a membrane potential.
    """

    section = "prices"

    add: float = setting(0.03, NOT_NEGATIVE, "an addition, in pJ")
    mac: float = setting(0.23, NOT_NEGATIVE, "a multiply-accumulate, in pJ")
    byte: float = setting(5.0, NOT_NEGATIVE, "reading or writing one byte, in pJ")
    potential_bytes: float = setting(2, NOT_NEGATIVE, "the size of a membrane potential")


def is_graded(stage: Mapping[str, Any]) -> bool:
    """Whether an entry of results.json is of graded neurons, under whatever name."""
    return "neurobench_energy_pj" in stage


def energy_with_memory(stage: Mapping[str, Any], prices: Prices | None = None) -> float:
    """Estimate the energy of one example with 8-bit weights, memory traffic and the neurons' work.

    | each effective…       | pays | and moves                                                 |
    |-----------------------|------|-----------------------------------------------------------|
    | synaptic operation    | add  | a weight, and a potential there and back                  |
    | multiply-accumulate   | mac  | a weight and an activation; its sum stays in a register   |
    | step of a neuron      | add  | its potential there and back, or in an ANN its activation |
    | bias, or step of pool | add  | one byte                                                  |

    With graded neurons, a synaptic operation pays a second `add` for its shift. The functions
    between the layers pay a `mac` for each operation, and read each layer's sums: at every step in
    the SNN, as wide as a potential, and once in the ANN, as a byte.

    Args:
        stage: One network's entry in results.json, such as `results["ann"]`.
        prices: Your chip's prices. None is `Prices()`.

    Returns:
        The energy in pJ.

    Examples:
        >>> cheap_memory = operations.Prices(byte=0.5)
        >>> snn_pj = operations.energy_with_memory(results["hybrid"], cheap_memory)
        >>> snn_pj < results["hybrid"]["energy_with_memory_pj"]
        True
    """
    prices = prices or Prices()
    others = dict(stage["other_operations"])
    neuron_updates = others.pop("neuron_updates", 0)
    potential_traffic = 2 * prices.potential_bytes
    is_spiking = "timesteps" in stage
    function_operations = others.pop("function_operations", 0)
    function_inputs = others.pop("function_inputs", 0)
    synapse = 2 * prices.add if is_graded(stage) else prices.add
    work = [  # how many, the price of the arithmetic, and the bytes moved
        (stage["effective_synaptic_operations"], synapse, 1 + potential_traffic),
        (stage["effective_macs"], prices.mac, 2),
        (neuron_updates, prices.add, potential_traffic if is_spiking else 1),
        (function_operations, prices.mac, 0),
        (function_inputs, 0, prices.potential_bytes if is_spiking else 1),
        (sum(others.values()), prices.add, 1),
    ]
    return float(sum(count * (price + moved * prices.byte) for count, price, moved in work))
