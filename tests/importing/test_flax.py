import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from snn_jax import Network
from snn_jax.graph.ann import run_ann
from snn_jax.models import VGG

SHAPE = (10, 9, 3)


def convolution(random):
    stride = int(random.integers(1, 3))
    return {
        "kernel_size": tuple(random.integers(1, 4, 2).tolist()),
        "strides": stride,
        "kernel_dilation": int(random.integers(1, 3)) if stride == 1 else 1,
        "feature_group_count": int(random.choice([1, 3])),
    }


def rest_of_block(random, x):
    x = [nn.relu, nn.relu6][random.integers(2)](x)
    x = [nn.max_pool, nn.avg_pool][random.integers(2)](x, (2, 2), padding="SAME")
    return jnp.concatenate([x[..., :3], x[..., 3:] + x[..., :3]], -1)


def shaken(tree):
    """As after training: no bias is 0 and no variance 1."""
    random = np.random.default_rng(0)
    return jax.tree.map(
        lambda x: x + 0.3 * random.random(x.shape, np.float32) * (x.ndim == 1), tree
    )


class Linen(nn.Module):
    seed: int

    @nn.compact
    def __call__(self, x, train):
        random = np.random.default_rng(self.seed)
        for _ in range(2):
            x = rest_of_block(random, nn.BatchNorm(not train)(nn.Conv(6, **convolution(random))(x)))
        x = x.mean((1, 2)) if self.seed % 2 else x.reshape(len(x), -1)
        return nn.Dense(4)(nn.Dropout(0.5, deterministic=not train)(x))


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.commands)])
def test_random_bound_linen_modules(same_logits, seed):
    module = Linen(seed)
    variables = shaken(
        jax.jit(lambda: module.init(jax.random.key(0), jnp.ones((1, *SHAPE)), False))()
    )
    reference = jax.jit(lambda x: module.apply(variables, x, False))
    assert "mul" not in same_logits(module.bind(variables), reference, SHAPE)[:4]


class Nnx(nnx.Module):
    def __init__(self, seed, last=lambda x: x):
        random, rngs = np.random.default_rng(seed), nnx.Rngs(seed)
        self.seed, self.last = seed, last
        self.conv = nnx.Conv(3, 6, **convolution(random), rngs=rngs)
        self.norm, self.dropout = nnx.BatchNorm(6, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)
        self.readout = nnx.Linear(6, 4, rngs=rngs)

    def __call__(self, x):
        x = self.norm(rest_of_block(np.random.default_rng(self.seed), self.conv(x)))
        return self.last(self.readout(self.dropout(x.max((1, 2)))))


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.commands)])
def test_random_nnx_modules_in_training_mode(same_logits, seed):
    module, logits = Nnx(seed, nnx.log_softmax), Nnx(seed)
    for model in module, logits:
        nnx.update(model.norm, shaken(nnx.state(model.norm)))
    logits.eval()
    same_logits(module, jax.jit(lambda x: logits(x)), SHAPE)
    assert not module.dropout.deterministic


def test_a_bound_module_of_our_own_layers(same_logits):
    network = Network(VGG(3, (4, "A")), SHAPE)
    weights = network.init()
    bound = network.module.bind({"params": weights})
    same_logits(bound, lambda x: run_ann(network.graph, weights, x)[0], SHAPE)


@pytest.mark.commands
def test_offenders_are_named(refusal):
    class Odd(nn.Module):
        @nn.compact
        def __call__(self, x):
            x = nn.LayerNorm(name="norm")(nn.gelu(nn.Conv(4, (3, 3), name="stem")(x)))
            x = nn.ConvTranspose(4, (2, 2), (2, 2), name="up")(nn.relu(x))
            return nn.softmax(nn.Dense(3)(x.mean((1, 2))))

    variables = jax.jit(Odd().init)(jax.random.key(0), jnp.ones((1, 8, 8, 3)))
    message = refusal(Odd().bind(variables))
    assert all(words in message for words in ("gelu at Odd after Odd/stem", "Odd/norm", "_graded"))
    assert "softmax" not in message
    assert "does not run on images of 8×8×1" in refusal(Odd().bind(variables), (8, 8, 1))
    assert "module.bind(variables)" in refusal(Odd())
    assert "image_shape=" in refusal(Odd().bind(variables), None)


def test_a_minimum_before_a_relu_is_its_ceiling(same_logits):
    kernel = np.random.default_rng(0).normal(size=(3, 2)).astype("f4")
    module = nn.Sequential([lambda x: nn.relu(jnp.minimum(x, 2)).mean((1, 2)) @ kernel]).bind({})
    assert "function" not in same_logits(module, module, SHAPE)
