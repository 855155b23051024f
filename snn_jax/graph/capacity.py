"""How many steps and examples a device simulates together."""

import math
from typing import Any

import jax

from snn_jax.graph.checks import is_convertible
from snn_jax.graph.network import Network
from snn_jax.runtime import devices

MAX_BLOCK = 25  # steps; their spikes fit a word of 32 bits, and it divides every T in the paper
MOST_EXAMPLES = 256
# On a CPU: neurons × steps × examples in one block. It is fastest with little, but every block
# reads all weights, so a larger network gets more.
CPU_BUDGETS = 8_000_000, 60_000_000
# An accelerator needs large products to stay busy, so it gets what fits this share of its memory.
MEMORY_SHARE = 0.5
BYTES_PER_STEP = 20  # for a neuron whose currents and spikes are held for a block
BYTES_PER_STEP_WITH_GRADIENT = 30
BYTES_PER_STATE = 24  # for a neuron's state, with its words of spikes


def block_length(steps: int) -> int:
    """How many steps to take at once. Steps that are left over would be compiled by themselves.

    >>> block_length(8), block_length(100), block_length(64), block_length(53)
    (8, 25, 16, 25)
    """
    if steps <= MAX_BLOCK:
        return steps
    divisors = [n for n in range(MAX_BLOCK // 2, MAX_BLOCK + 1) if steps % n == 0]
    return max(divisors, default=MAX_BLOCK)


def examples_at_once(network: Network, steps: int, with_gradient: bool = False) -> int:
    block = block_length(steps)
    blocks = math.ceil(steps / block)
    if not is_convertible(network.graph):  # Its ReLUs, if it has any, say little of its size.
        network = network.with_graded(True)
    sizes = [math.prod(layer.shape) for layer in network.layers] or [math.prod(network.input_shape)]
    if jax.default_backend() == "cpu":
        least, most = CPU_BUDGETS
        budget = min(max(least, 3 * network.graph.size // 2), most)
        fit = budget // (sum(sizes) * block)
    else:
        if with_gradient:  # The backward pass holds a block of every layer, and each block's state.
            per_neuron = BYTES_PER_STEP_WITH_GRADIENT * block + BYTES_PER_STATE * blocks
            needed = sum(sizes) * per_neuron
        else:
            needed = max(sizes) * BYTES_PER_STEP * block + sum(sizes) * BYTES_PER_STATE
        fit = int(MEMORY_SHARE * devices.memory_bytes()) // needed
    examples = max(1, min(MOST_EXAMPLES, fit))
    return examples - examples % 8 or examples  # a round number divides into even chunks


def in_parts(arrays: tuple[Any, ...], most: int) -> tuple[Any, ...]:
    """Cut arrays [n, ...] into equal parts [n / size, size, ...], with a size of at most `most`."""
    size = max(size for size in range(1, most + 1) if len(arrays[0]) % size == 0)
    return tuple(x.reshape(-1, size, *x.shape[1:]) for x in arrays)
