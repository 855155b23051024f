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
FULL_BITS = 8  # of a weight, and of an activation that may have any value


def energy_pj(accumulates: float, macs: float, shifts: float = 0.0) -> float:
    """The arithmetic of the synapses alone, in float32.

        0.9 pJ · accumulates + 4.6 pJ · multiply-accumulates + 0.03 pJ · shifts

    >>> energy_pj(accumulates=100, macs=10)
    136.0
    """
    return ADD_PJ * accumulates + MAC_PJ * macs + SHIFT_PJ * shifts


@dataclasses.dataclass(frozen=True)
class Prices(Options):
    """What a chip with 8-bit weights pays, in the estimate with memory.

    Attributes:
        add: An addition or a comparison, in pJ.
        mac: A multiply-accumulate with an activation of 8 bits, in pJ.
        byte: Reading or writing one byte, in pJ. The default is that of 32 KB of SRAM.
        potential_bytes: The size of a membrane potential.
    """

    section = "prices"

    add: float = setting(0.03, NOT_NEGATIVE, "an addition, in pJ")
    mac: float = setting(0.23, NOT_NEGATIVE, "a multiply-accumulate, in pJ")
    byte: float = setting(2.5, NOT_NEGATIVE, "reading or writing one byte, in pJ")
    potential_bytes: float = setting(2, NOT_NEGATIVE, "the size of a membrane potential")


def is_graded(stage: Mapping[str, Any]) -> bool:
    """Whether an entry of results.json is of graded neurons: only those have functions counted."""
    return "timesteps" in stage and "function_inputs" in stage["other_operations"]


def energy_with_memory(stage: Mapping[str, Any], prices: Prices | None = None) -> float:
    """Estimate one example's energy, with 8-bit weights, memory traffic and the neurons' work.

    | each effective…       | pays   | and moves                                           |
    |-----------------------|--------|-----------------------------------------------------|
    | multiply-accumulate   | mac(b) | a weight and b bits; its sum stays in a register    |
    | synaptic operation    | add    | a weight, and a potential there and back            |
    | step of a neuron      | add    | its potential there and back, or in an ANN one byte |
    | bias, or step of pool | add    | one byte                                            |

    b is the stage's `activation_bits`, and mac(b) rises in a line from `add` at 1 bit to `mac` at
    8. Binary neurons that take a single step keep no potential, and pay as an ANN with b = 1.

    With graded neurons, a synaptic operation pays a second `add` for its shift. With sigma-delta
    neurons it pays a `mac` in place of both. The functions between the layers pay a `mac` for each
    operation, and read each layer's sums: at every step in the SNN, as wide as a potential, and
    once in the ANN, as a byte.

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
    return energy_of_part(stage, stage, prices or Prices())


def energy_of_part(counts: Mapping[str, Any], stage: Mapping[str, Any], prices: Prices) -> float:
    """`energy_with_memory` for some `counts` of a stage, such as those of one layer."""

    def mac(bits: float) -> float:
        arithmetic = prices.add + (prices.mac - prices.add) * (bits - 1) / (FULL_BITS - 1)
        return arithmetic + (1 + bits / FULL_BITS) * prices.byte

    plain = prices.add + prices.byte
    if is_graded(stage) or stage.get("timesteps", 1) > 1:
        sum_read = prices.potential_bytes * prices.byte
        neuron = prices.add + 2 * sum_read
        synapse = neuron + prices.byte
    else:
        sum_read, neuron, synapse = prices.byte, plain, mac(bits=1)
    if stage.get("neuron", "").startswith("sigma_delta"):
        synapse += prices.mac - prices.add
    elif is_graded(stage):
        synapse += prices.add

    own = {"neuron_updates": neuron, "function_operations": prices.mac, "function_inputs": sum_read}
    energy = synapse * counts["effective_synaptic_operations"]
    energy += mac(stage.get("activation_bits", FULL_BITS)) * counts["effective_macs"]
    for kind, count in counts["other_operations"].items():
        energy += own.get(kind, plain) * count
    return float(energy)
