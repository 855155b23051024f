import flax.linen as nn
import jax
import numpy as np
import optax
import pytest

from snn_jax import Network
from snn_jax.models import VGG, catalogue
from snn_jax.stages.training.steps import training_logits


def build(name, side, classes=10):
    shape = side, side, 3
    return Network(catalogue.build(name, classes, shape, None, None, None, 0.2, 0.5), shape)


@pytest.mark.parametrize(
    ("name", "layers"),
    [
        ("vgg5", 5),
        ("vgg9", 9),
        ("vgg11", 11),
        ("vgg13", 12),
        ("vgg16", 15),
        ("vgg19", 18),
        ("resnet8", 7),
        ("resnet20", 19),
        ("resnet34", 35),
    ],
)
def test_spiking_layers_of_each_network(name, layers):
    assert len(build(name, 32).layers) == layers


def test_vgg16_for_imagenet_has_the_usual_weights_without_its_biases():
    shapes = jax.eval_shape(build("vgg16", 224, classes=1000).init)
    assert sum(x.size for x in jax.tree.leaves(shapes)) == 138_357_544 - 13_416


def test_resnet34_for_imagenet_has_the_usual_maps():
    sides = [layer.shape[0] for layer in build("resnet34", 224).layers]
    assert sides == [112] * 3 + [56] * 6 + [28] * 8 + [14] * 12 + [7] * 6


def test_dropout_follows_dense_layers_and_convolutions_without_a_pool():
    network = build("vgg5", 32)
    assert [layer.dropout for layer in network.layers] == [0, 0.2, 0, 0.5, 0.5]
    mask = network.dropout_masks(jax.random.split(jax.random.key(0), 2))[1]
    assert np.unique(mask).tolist() == [0, 1.25]
    assert mask.mean() == pytest.approx(1, abs=0.01)


def test_the_anns_training_noise_shrinks_as_the_root_of_its_steps():
    network = Network(VGG(3, (4, "A"), (), dropout=0.0), (6, 6, 1))
    images = np.random.default_rng(0).integers(256, size=(50, 6, 6, 1), dtype=np.uint8)
    weights, keys = network.init(), jax.random.split(jax.random.key(0), 50)
    clean = network.apply(weights, images)
    few, many = (
        np.std(
            training_logits(network, weights, jax.numpy.asarray(images), keys, noise_steps=steps)
            - clean
        )
        for steps in (100, 1600)
    )
    assert few / many == pytest.approx(4, rel=0.1)


class OfFlaxLayers(nn.Module):
    @nn.compact
    def __call__(self, x, activate):
        x = activate(nn.Conv(4, (4, 3), strides=2)(x))
        x = activate(nn.Conv(4, (3, 3), padding=1, kernel_dilation=2, feature_group_count=2)(x))
        x = activate(nn.Conv(3, (1, 2), padding="VALID", use_bias=False)(x))
        return nn.Dense(5)(activate(nn.Dense(7)(x.reshape(len(x), -1))))


def test_flaxs_own_layers_compute_the_same_in_a_network_and_are_counted():
    network = Network(OfFlaxLayers(), (9, 8, 2), 0.0, 1.0, values="real")
    weights = jax.tree.map(lambda w: w + 0.1, network.init())
    x = np.random.default_rng(0).random((3, 9, 8, 2), np.float32)
    expected = OfFlaxLayers().apply({"params": weights}, x, jax.nn.relu)
    np.testing.assert_allclose(jax.jit(network.apply)(weights, x), expected, rtol=1e-5)
    kinds = [network.graph.nodes[i].kind for i in network.graph.weighted_layers]
    assert kinds == ["Conv"] * 3 + ["Dense"] * 2


def test_an_ann_has_a_forward_derivative_that_agrees_with_its_gradient():
    network = Network(VGG(3, (4, "A"), (5,)), (4, 4, 1))
    weights, direction = network.init(0), network.init(1)
    images = np.random.default_rng(0).integers(256, size=(2, 4, 4, 1), dtype=np.uint8)

    def total(weights):
        return network.apply(weights, images).sum()

    _, slope = jax.jit(lambda: jax.jvp(total, (weights,), (direction,)))()
    gradient = jax.jit(jax.grad(total))(weights)
    assert float(slope) == pytest.approx(float(optax.tree.vdot(gradient, direction)), rel=1e-4)
