"""Whatever a network computes between its weights is imported, stored and counted."""

import json

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from snn_jax import InputError, Network, Simulation, import_network
from snn_jax.graph.nodes import Graph
from snn_jax.simulation.checks import check_simulation

pytestmark = pytest.mark.commands
SHAPE = (8, 8, 3)
X = np.random.default_rng(1).standard_normal((3, *SHAPE), np.float32)


class Body(nn.Module):
    body: object

    @nn.compact
    def __call__(self, x):
        return self.body(nn.Conv(4, (3, 3))(x))


def trained(body):
    module = Body(body)
    variables = jax.jit(module.init)(jax.random.key(0), X)
    random = np.random.default_rng(0)
    shake = lambda w: w + 0.3 * random.random(w.shape, np.float32) * (w.ndim == 1)  # noqa: E731
    return module.bind(jax.tree.map(shake, variables))


def outputs_of(body):
    module = trained(body)
    return jax.jit(lambda x: module(x))(X)


def imported(body):
    return import_network(trained(body), SHAPE, mean=0, std=1, values="real")


def head(x):
    return nn.Dense(5)(x.reshape(len(x), -1))


def squeeze_and_excite(x):
    return head(x * nn.sigmoid(nn.Dense(4)(nn.silu(nn.Dense(2)(x.mean((1, 2))))))[:, None, None])


def attention(x):
    tokens = x.reshape(len(x), -1, 4)
    tokens = jnp.concatenate([jnp.ones((len(x), 1, 4)), tokens], 1)
    return head(nn.LayerNorm()(tokens + nn.MultiHeadAttention(2)(tokens))[:, 0])


def batch_merged_and_moved(x):
    """As PyTorch's own attention lays its arrays out."""
    rows = x.reshape(len(x), 64, 4).transpose(1, 0, 2).reshape(-1, 4)
    heads = nn.Dense(6)(rows).reshape(64, 2 * len(x), 3).transpose(1, 0, 2)
    mixed = nn.softmax(heads @ heads.transpose(0, 2, 1) + jnp.eye(64)) @ heads
    return head(mixed.reshape(len(x), 2, 64, 3)[:, :, jnp.array([5, 1])])


def u_net(x):
    low = nn.leaky_relu(nn.Conv(4, (3, 3), strides=2)(x))
    up = nn.ConvTranspose(2, (4, 4), strides=(2, 2))(low)
    nearest = jax.image.resize(low, x.shape, "nearest")
    linear = jax.image.resize(low, x.shape, "bilinear")
    return nn.Conv(2, (1, 1))(jnp.concatenate([x, up, nearest, linear], -1)).transpose(0, 3, 1, 2)


BODIES = {
    "elementwise": lambda x: head(nn.gelu(x, False) + nn.hard_swish(x) * nn.elu(x) / (2 + x**2)),
    "norms": lambda x: head(nn.GroupNorm(2)(nn.InstanceNorm()(nn.RMSNorm()(x)) + x)),
    "gate": squeeze_and_excite,
    "attention": attention,
    "merged": batch_merged_and_moved,
    "strided": lambda x: head(jnp.tanh(x).ravel()[np.arange(x.size).reshape(len(x), -1)[:, ::-2]]),
    "u_net": u_net,
    "embedding": lambda x: nn.LayerNorm()(nn.Dense(6)(jnp.maximum(x, x[:, ::-1]).max((1, 2)))),
}


@pytest.mark.parametrize("name", BODIES)
def test_it_is_imported_and_stored_as_plain_data(name):
    network, weights = imported(BODIES[name])
    stored = Graph.from_json(json.loads(json.dumps(network.graph.to_json())))
    graded = Network(stored, SHAPE, 0, 1, values="real", graded=True)
    expected = outputs_of(BODIES[name])
    np.testing.assert_allclose(jax.jit(graded.apply)(weights, X), expected, atol=2e-4)


def test_layers_that_read_one_tensor_share_its_neurons():
    network, _ = imported(attention)
    sizes = [np.prod(layer.shape) for layer in network.with_graded(True).layers]
    assert sizes == [65 * 4, 65 * 4, 4]  # into query, key and value; out; the head


def test_a_transposed_convolution_has_no_neurons_on_its_zeros():
    network, _ = imported(lambda x: head(nn.ConvTranspose(2, (2, 2), strides=(2, 2))(x)))
    assert network.with_graded(True).layers[0].shape == (8, 8, 4)


def test_a_rate_code_refuses_it_and_names_the_preset():
    network, _ = imported(squeeze_and_excite)
    with pytest.raises(InputError, match=r"silu at .*pretrained_graded"):
        check_simulation(network, Simulation(8, "direct", neuron="signed"))


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (lambda x: head(x - x.mean(0)), "across the batch"),
        (lambda x: head(x[::-1] + x), "each image by itself"),
        (lambda x: head(jnp.sort(x)), "sort at"),
        (lambda x: head(jax.lax.scan(lambda c, _: (2 * c, None), x, length=2)[0]), "control flow"),
    ],
)
def test_what_no_neuron_can_carry_is_refused(body, words):
    with pytest.raises(InputError, match=words):
        imported(body)


@pytest.mark.parametrize(
    ("activation", "options"),
    [
        (lambda x: jnp.where(x < 0, 0, jnp.where(x > 1, 1, x)), {"ceiling": 1.0}),
        (lambda x: jnp.where(x > 2, 2, jnp.where(x > 0, x, 0)), {"ceiling": 2.0}),
        (lambda x: 2 * jnp.floor(jnp.clip(x / 2, 0, 1) * 4 + 0.5) / 4, {"levels": 4}),
    ],
)
def test_other_spellings_of_our_activations_become_neurons(activation, options):
    network, weights = imported(lambda x: head(activation(x)))
    check_simulation(network, Simulation(8, "direct"))
    (place,) = network.graph.neurons
    assert network.graph.nodes[place].options == {"dropout": 0.0, **options}
    graded = jax.jit(network.with_graded(True).apply)(weights, X)
    np.testing.assert_allclose(graded, jax.jit(network.apply)(weights, X), atol=1e-5)


def test_a_resize_in_front_needs_no_graded_neurons():
    def resized(x):
        return jax.image.resize(x, (len(x), 12, 12, 3), "bilinear")

    module = nn.Sequential(
        [resized, nn.Conv(2, (3, 3)), nn.relu, lambda x: x.mean((1, 2)), nn.Dense(3)]
    )
    variables = jax.jit(module.init)(jax.random.key(0), X)
    network, weights = import_network(module.bind(variables), SHAPE, mean=0, std=1, values="real")
    assert check_simulation(network, Simulation(8, "direct")).layers[0].shape == (12, 12, 2)
    expected = jax.jit(module.apply)(variables, X)
    np.testing.assert_allclose(jax.jit(network.apply)(weights, X), expected, atol=1e-5)


def test_one_sigmoid_is_two_classes():
    def body(x):
        return nn.sigmoid(nn.Dense(1)(nn.relu(x).mean((1, 2))))

    network, weights = imported(body)
    second = jax.nn.softmax(jax.jit(network.apply)(weights, X))[:, 1:]
    np.testing.assert_allclose(second, outputs_of(body), atol=1e-6)
