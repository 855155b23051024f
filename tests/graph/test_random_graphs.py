"""Seeded random networks: chains, shortcuts, scalings, pools, concatenations and odd sizes."""

import itertools
import json

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference

from snn_jax import SNN, Network, Rule, Simulation, simulate
from snn_jax.graph.network import random_weights
from snn_jax.graph.nodes import Graph
from snn_jax.models import AvgPool, Conv, Dense, flatten
from snn_jax.stages.measures.costs import ann_costs, costs

SEEDS = range(8)
BLOCKS = "chain", "shortcut", "projection", "pool", "concatenate", "crop"


def wire(seed, x, on):
    """A random network, written once for both `Layers` and `BruteForce`."""
    random = np.random.default_rng(seed)

    def conv(x, features=None, stride=1):
        factor = float(random.choice([1, -1, 0.5, 2]))
        features = features or int(random.integers(2, 5))
        size, bias = int(random.choice([1, 3, 5])), bool(random.integers(2))
        return on.conv(on.scale(x, factor), features, size, stride, bias)

    x = on.activate(conv(x))
    # The first block goes by the seed, so that every kind is seen.
    for block in BLOCKS[seed % len(BLOCKS)], *random.choice(BLOCKS, 2):
        stride = int(random.integers(1, 3))
        if block == "shortcut":
            x = on.activate(conv(x, x.shape[-1]) + on.scale(x, float(random.choice([1, -0.5]))))
        elif block == "projection":
            x = on.activate(conv(x, 3, stride) + conv(x, 3, stride))
        elif block == "concatenate":
            x = jnp.concatenate([x, on.activate(conv(x))], -1)
        elif block == "pool" and min(x.shape[1:3]) >= 3:
            x = on.pool(x, (2, int(random.integers(1, 4))))
        elif block == "crop" and x.shape[1] >= 2:
            x = jnp.pad(x[:, 1:], ((0, 0), (0, 0), (1, 0), (0, 0)))
        else:
            x = on.activate(conv(x, stride=stride))
    return on.dense(on.mean(x) if random.integers(2) else flatten(x), 4)


class Layers:
    def __init__(self, activate):
        self.activate = activate

    def conv(self, x, features, size, stride, bias):
        return Conv(features, size, stride, use_bias=bias)(x)

    def dense(self, x, features):
        return Dense(features)(x)

    def pool(self, x, window):
        return AvgPool(window)(x)

    def scale(self, x, factor):
        return -x if factor == -1 else factor * x

    def mean(self, x):
        return x.mean((1, 2))


class BruteForce:
    """Carries spike counts [1, ...], which are 0 only in padding, and visits every synapse."""

    def __init__(self, spikes):
        self.spikes, self.operations, self.synapses = iter(spikes), 0.0, 0

    def activate(self, x):
        self.operations += float(x.sum())
        return next(self.spikes)[None]

    def conv(self, x, features, size, stride, bias):
        x = np.asarray(x[0])
        rows, columns = (range(0, n, stride) for n in x.shape[:2])
        taps = range(-(size // 2), size // 2 + 1)
        for row, column, i, j in itertools.product(rows, columns, taps, taps):
            if 0 <= row + i < x.shape[0] and 0 <= column + j < x.shape[1]:
                self.operations += features * x[row + i, column + j].sum()
                self.synapses += features * np.count_nonzero(x[row + i, column + j])
        return np.zeros((1, len(rows), len(columns), features))

    def dense(self, x, features):
        self.operations += features * float(x.sum())
        self.synapses += features * np.count_nonzero(x)

    def pool(self, x, window):
        y = np.zeros((1, x.shape[1] // window[0], x.shape[2] // window[1], x.shape[3]))
        for row, column in np.ndindex(y.shape[1] * window[0], y.shape[2] * window[1]):
            y[0, row // window[0], column // window[1]] += np.asarray(x)[0, row, column]
        return y

    def scale(self, x, factor):
        return x

    def mean(self, x):
        return x.sum((1, 2))


class Random(nn.Module):
    seed: int

    @nn.compact
    def __call__(self, x, activate):
        return wire(self.seed, x, Layers(activate))


@pytest.fixture(scope="module", params=SEEDS)
def case(request):
    """A module's network, the same from its stored graph, weights and images."""
    seed = request.param
    random = np.random.default_rng(seed)
    network = Network(Random(seed), (*random.integers(5, 10, 2), random.integers(1, 4)))
    graph = Graph.from_json(json.loads(json.dumps(network.graph.to_json())))
    assert graph == network.graph
    images = random.integers(0, 256, (3, *network.image_shape), np.uint8)
    # Kernels that sum to 0 leave no layer silent, whatever the sign of its input.
    weights = jax.tree.map(lambda w: w - w.mean(), random_weights(graph, seed))
    return network, Network(graph, network.image_shape), weights, images


def module_logits(network, weights, images):
    with nn.intercept_methods(reference.plain_layers):
        relu = lambda x, dropout=0.0: jax.nn.relu(x)  # noqa: E731
        return network.module.apply({"params": weights}, network.scale(images), relu)


def test_the_graphs_ann_is_the_modules(case):
    network, stored, weights, images = case
    both = jax.jit(lambda w, x: (stored.apply(w, x), module_logits(network, w, x)))
    reference.assert_close(*both(weights, images))


def test_the_graphs_snn_is_the_step_by_step_one(case):
    network, stored, weights, images = case
    seed, layers = network.module.seed, len(network.layers)
    simulation = Simulation(9, ["poisson", "direct"][seed % 2], 0.5, settling=seed % 3)
    snn = SNN.from_paper_thresholds(weights, [0.7] + [0.9] * (layers - 1), leak=0.95)
    keys = jax.random.split(jax.random.key(seed), len(images))

    @jax.jit
    def both(snn, images):
        arguments = simulation, Rule(), images, jnp.zeros((3, 4)), keys, [1.0] * layers
        return simulate(stored, snn, simulation, images, keys), reference.simulate(
            network, snn, *arguments
        )

    output, (_, (counts, readouts, _)) = both(snn, images)
    assert counts[-1].any()
    jax.tree.map(np.testing.assert_array_equal, list(output.spike_counts), counts)
    reference.assert_close(output.logits_by_step, readouts / 9)


def test_operations_are_those_of_a_brute_force_count(case):
    network, stored, _, _ = case
    random = np.random.default_rng(0)
    shapes = network.image_shape, *(layer.shape for layer in network.layers)
    inputs, *spikes = (random.integers(1, 5, shape).astype(float) for shape in shapes)
    wire(network.module.seed, inputs[None], counter := BruteForce(spikes))
    counted = costs(stored, Simulation(5), inputs, spikes)
    assert counted["synaptic_operations"] == pytest.approx(counter.operations, rel=1e-6)
    assert (counted["macs"], ann_costs(stored)["macs"]) == (0, counter.synapses)


class Unusual(nn.Module):
    """Arithmetic on weights, constants, indexing and a shortcut from the input."""

    @nn.compact
    def __call__(self, x, activate):
        gain = self.param("gain", nn.initializers.ones, (4,))
        y = activate(nn.WeightNorm(Conv(4))(x) * jnp.exp(-gain)[None, None, None])
        y = y + self.param("offset", nn.initializers.zeros, (1, 6, 6, 1)) + jnp.ones_like(y)
        a, b = jnp.split(jnp.take(y, np.array([3, 1, 0, 2]), -1), 2, -1)
        y = jnp.stack([a, nn.softmax(gain)[0] * b], -1).reshape(len(x), 6, 6, 4)
        y = jax.lax.dynamic_slice_in_dim(y, 1, 3, axis=3) + x
        y = nn.avg_pool(jnp.tile(activate(y), (1, 1, 1, 2)), (3, 3), (2, 2), "SAME")
        return Dense(4)(flatten(y[:, 0]))


def test_whatever_is_affine_keeps_its_meaning_and_its_gradient():
    network = Network(Unusual(), (6, 6, 3))
    stored = Network(Graph.from_json(json.loads(json.dumps(network.graph.to_json()))), (6, 6, 3))
    weights = random_weights(network.graph, 0)
    images = np.random.default_rng(0).integers(0, 256, (3, 6, 6, 3), np.uint8)
    actual, expected = (
        jax.jit(jax.value_and_grad(lambda w, f=f, n=n: (f(n, w, images) ** 2).sum()))(weights)
        for f, n in [(Network.apply, stored), (module_logits, network)]
    )
    reference.assert_close(actual, expected)

    snn = SNN.from_paper_thresholds(weights, [1.0, 2.0])
    keys, simulation = jax.random.split(jax.random.key(0), 3), Simulation(7, "direct")
    output = jax.jit(lambda: simulate(stored, snn, simulation, images))()
    arguments = simulation, Rule(), images, jnp.zeros((3, 4)), keys, [1.0] * 2
    _, (counts, readouts, _) = jax.jit(lambda: reference.simulate(network, snn, *arguments))()
    reference.assert_close(output.logits, readouts[-1] / 7)
    spikes = [np.mean(count, 0) for count in counts]
    assert costs(stored, simulation, None, spikes)["synaptic_operations"] > 0
