from functools import partial

import jax
import numpy as np
import pytest

from snn_jax import SNN, Network, Simulation
from snn_jax.graph.network import random_weights
from snn_jax.models import VGG
from snn_jax.stages import evaluation
from snn_jax.stages.measures import early_stopping

CLASSES, EXAMPLES = 1000, 4
NETWORK = Network(VGG(CLASSES, (), (8,)), (4, 4, 1))
LABELS = np.zeros(EXAMPLES, np.int32)


def evaluating(simulation):
    return partial(
        evaluation._snn_probe(NETWORK, simulation, False).measure, given=(LABELS, LABELS, None)
    )


def stopping_early(simulation):
    return lambda snn, x, keys: early_stopping._simulate(NETWORK, snn, simulation, x, keys)


@pytest.mark.commands
@pytest.mark.parametrize("measure", [evaluating, stopping_early])
def test_memory_does_not_grow_with_steps_times_classes(measure):
    steps = 3200
    snn = SNN.from_paper_thresholds(random_weights(NETWORK.graph, 0), [1.0])
    x, keys = np.zeros((EXAMPLES, 4, 4, 1), np.uint8), jax.random.split(jax.random.key(0), EXAMPLES)
    program = jax.jit(measure(Simulation(steps, "direct"))).lower(snn, x, keys).compile()
    memory = program.memory_analysis()
    every_logit = 4 * steps * EXAMPLES * CLASSES
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes < every_logit / 10
