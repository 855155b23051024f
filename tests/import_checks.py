"""Fixtures that import a network, and compare it with its source or read its refusal."""

import jax
import numpy as np
import pytest

from snn_jax import InputError, Simulation, import_network
from snn_jax.graph.ann import run_ann
from snn_jax.simulation.checks import check_simulation


@pytest.fixture
def same_logits():
    """Imports `source`, and compares it with `reference` on pixels [3, H, W, C] of its own."""

    def check(source, reference, shape):
        network, weights = import_network(source, shape)
        pixels = 3 * np.random.default_rng(1).standard_normal((3, *shape), np.float32)
        logits = jax.jit(lambda w, x: run_ann(network.graph, w, x)[0])(weights, pixels)
        logits = logits.reshape(3, -1)
        expected = reference(pixels)
        outputs = expected if isinstance(expected, list) else [expected]
        expected = np.hstack([np.reshape(np.asarray(y), (3, -1)) for y in outputs])
        assert np.ptp(expected, axis=0).max() > 1e-3 * np.abs(expected).max()
        np.testing.assert_allclose(logits, expected, rtol=0, atol=1e-4 * np.abs(expected).max())
        return [node.kind for node in network.graph.nodes if node.kind != "weight"]

    return check


@pytest.fixture
def refusal():
    def message(source, shape=(8, 8, 3)):
        with pytest.raises(InputError) as error:
            check_simulation(import_network(source, shape)[0], Simulation(4, "direct"))
        assert "\n" not in str(error.value)
        return str(error.value)

    return message
