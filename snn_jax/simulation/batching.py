"""How many images a device simulates together."""

import math
from typing import Any

import jax

from snn_jax.graph.network import Network
from snn_jax.spiking import neurons

# Neurons × steps × images in one block: what bounds the working set. A CPU is fastest with little,
# but every block reads all weights, so a larger network gets more. Accelerators need large
# products to stay busy, and have the memory for them.
CPU_BUDGETS = 8_000_000, 60_000_000
ACCELERATOR_BUDGET = 240_000_000


def images_at_once(network: Network, steps: int) -> int:
    _, block = neurons.split_steps(steps)
    size = max(1, sum(math.prod(layer.shape) for layer in network.layers))
    least, most = CPU_BUDGETS
    on_cpu = jax.default_backend() == "cpu"
    budget = min(max(least, 3 * network.graph.size // 2), most) if on_cpu else ACCELERATOR_BUDGET
    images = max(1, min(256, budget // (size * block)))
    return images - images % 8 or images  # a round number divides into even chunks


def in_parts(arrays: tuple[Any, ...], most: int) -> tuple[Any, ...]:
    """Cut arrays [n, ...] into equal parts [n / size, size, ...], with a size of at most `most`."""
    size = max(size for size in range(1, most + 1) if len(arrays[0]) % size == 0)
    return tuple(x.reshape(-1, size, *x.shape[1:]) for x in arrays)
