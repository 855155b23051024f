from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from snn_jax import SNN, Simulation
from snn_jax.errors import InputError
from snn_jax.graph import checks
from snn_jax.graph.network import Network
from snn_jax.models import VGG, AvgPool, Conv, Dense, ResNet, StandardResNet, flatten
from snn_jax.simulation.simulate import simulate


class Mine(nn.Module):
    body: Callable

    @nn.compact
    def __call__(self, x, activate):
        return self.body(x, activate)


def check_convertible(network, encoding):
    checks.check_convertible(network.graph, encoding)


def network_of(body):
    return Network(Mine(body), (8, 8, 3))


def head(x):
    return Dense(5, name="readout")(flatten(x))


def between(operation):
    """A network with `operation` between two layers of neurons."""
    return network_of(lambda x, act: head(act(operation(Conv(4)(act(Conv(4)(x)))))))


def refusal(network, encoding="poisson"):
    with pytest.raises(InputError) as error:
        check_convertible(network, encoding)
    message = str(error.value)
    assert "\n" not in message and "; " in message
    return message


@pytest.mark.parametrize(
    "module",
    [VGG(5, (4, "A", 4), (6,)), ResNet(5, (1, 1), (4, 8)), StandardResNet(5, (1, 1), True)],
)
def test_built_in_networks_pass(module):
    assert check_convertible(Network(module, (16, 16, 3)), "direct") is None


@pytest.mark.parametrize("encoding", ["poisson", "direct"])
def test_what_passes_follows_its_ann(encoding):
    def body(x, act):
        x = act(Conv(4, use_bias=True)(x))
        x = jnp.concatenate([x, act(0.5 * Conv(4)(x) - x / 4 + 0.1)], -1)
        x = nn.avg_pool(jnp.pad(x[:, 1:], ((0, 0), (0, 1), (0, 0), (0, 0))), (2, 2), (2, 2))
        return Dense(5, use_bias=True)(x.astype(jnp.float32).mean((1, 2)))

    network, steps = network_of(body), 1000
    check_convertible(network, encoding)
    rng = np.random.default_rng(0)
    weights = jax.tree.map(lambda w: rng.normal(0, 0.2, w.shape), jax.eval_shape(network.init))
    images = rng.choice([0, 255], (2, 8, 8, 3)).astype(np.uint8)

    @jax.jit
    def both(weights):
        snn = SNN(weights, (jnp.array(6.0),) * 2, (jnp.ones(()),) * 2, jnp.zeros(()))
        keys = jax.random.split(jax.random.key(0), 2)
        output = simulate(network, snn, Simulation(steps, encoding), images, keys)
        return output.logits, network.apply(weights, images)

    np.testing.assert_allclose(*both(weights), atol=0.01)


@pytest.mark.parametrize(
    ("operation", "words"),
    [
        (nn.relu, ["relu after Conv_0", "activate"]),
        (nn.gelu, ["gelu after Conv_0", "activate"]),
        (nn.silu, ["silu after Conv_0"]),
        (jnp.tanh, ["tanh after Conv_0"]),
        (lambda x: jnp.where(x > 0, x, 0), ["after Conv_0", "not an affine"]),
        (lambda x: x.astype(int) * 1.0, ["after Conv_0", "not an affine"]),
        (lambda x: 1 / x, ["div after Conv_0"]),
        (lambda x: x * x, ["after Conv_0", "multiplies two signals"]),
        (lambda x: x - x.mean(0), ["after Conv_0", "axis 0"]),
        (lambda x: nn.BatchNorm(False)(x), ["BatchNorm_0", "fold"]),
        (lambda x: nn.LayerNorm(name="norm")(x), ["after Conv_0", "pretrained_graded"]),
        (lambda x: nn.Dropout(0.1, deterministic=False)(x), ["Dropout_0", "dropout=rate"]),
        (lambda x: nn.Conv(4, (3, 3), padding="CIRCULAR")(x), ["Conv_2", "CIRCULAR"]),
        (lambda x: nn.Dense(4, name="theirs")(x), ["theirs", "flatten"]),
        (lambda x: x @ jnp.ones((4, 4)), ["after Conv_0", "nn.Dense"]),
        (lambda x: nn.max_pool(x, (2, 2)), ["max_pool after Conv_0", "AvgPool"]),
        (lambda x: Conv(4, groups=3, name="three")(x), ["three", "groups that divide"]),
        (lambda x: Conv(4, 2, name="even")(x), ["even", "odd size"]),
        (lambda x: Dense(4)(x), ["Dense_0", "flatten"]),
        (lambda x: AvgPool((9, 9))(x), ["AvgPool_0", "8×8", "data.image_size"]),
    ],
)
def test_a_layer_is_refused_by_name(operation, words):
    message = refusal(between(operation), "direct")
    assert all(word in message for word in words), message


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (lambda x, act: head(Conv(4)(x)), "Mine has no neurons"),
        (lambda x, act: Conv(4)(act(Conv(4)(x))), "returns (batch, 8, 8, 4)"),
        (lambda x, act: (head(act(x)), x), "not one array"),
        (lambda x, act: act(head(act(Conv(4)(x)))), "readout is the last layer"),
        (lambda x, act: flatten(act(Conv(4)(x))), "Conv_0 is the last layer"),
        (
            lambda x, act: nn.softmax(head(act(Conv(4)(x)))),
            "softmax after readout is not affine, and the loss applies its own",
        ),
    ],
)
def test_the_output_must_be_a_readout(body, words):
    assert words in refusal(network_of(body))


def test_a_module_must_take_its_activation():
    class Plain(nn.Module):
        def __call__(self, x):
            return x

    assert "__call__(self, x, activate)" in refusal(Network(Plain(), (8, 8, 3)))
