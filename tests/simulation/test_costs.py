import json

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import pytest
import reference

from snn_jax import Simulation
from snn_jax.errors import InputError
from snn_jax.graph.network import Network
from snn_jax.models import VGG, ResNet
from snn_jax.models.layers import AvgPool, Conv, Dense, MaxPool, flatten
from snn_jax.stages.measures.costs import ann_costs, costs


def network(body, image_shape):
    class Own(nn.Module):
        @nn.compact
        def __call__(self, x, activate):
            return body(x, activate)

    return Network(Own(), image_shape)


def residual(x, activate):
    x = AvgPool()(activate(Conv(2)(x)))
    y = activate(Conv(2)(x))
    return Dense(3)(flatten(activate(Conv(2)(y) + x)))


def each_fires(net, spikes):
    return [np.full(layer.shape, spikes) for layer in net.layers]


@pytest.fixture
def worked():
    """A network, its input spikes and its layers' spikes."""
    net = network(residual, (4, 4, 1))
    inputs, counts = np.zeros((4, 4, 1)), each_fires(net, 0.0)
    inputs[0, 0], inputs[1, 2] = 2, 1
    counts[0][3, 1, 0], counts[1][0, 1, 1], counts[2][1, 1, 0] = 5, 3, 2.5
    return net, inputs, counts


def test_poisson_input_by_hand(worked):
    net, inputs, counts = worked
    result = costs(net, Simulation(10), inputs, counts)
    corner, centre, pooled_with_shortcut, block, readout = 2 * 8, 1 * 18, 5 * 9, 3 * 8, 2.5 * 3
    assert corner + centre + pooled_with_shortcut + block + readout == 110.5
    assert json.loads(json.dumps(result)) == {
        "synaptic_operations": 110.5,
        "macs": 0,
        "other_operations": {"neuron_updates": 10 * (32 + 8 + 8)},
        "energy_pj": pytest.approx(99.45),
        "energy_delay_pj_steps": pytest.approx(994.5),
    }


def test_direct_input_computes_the_first_layer_once(worked):
    net, inputs, counts = worked
    result = costs(net, Simulation(10, "direct"), inputs, counts)
    assert (result["synaptic_operations"], result["macs"]) == (76.5, 200)
    assert result["energy_pj"] == pytest.approx(0.9 * 76.5 + 4.6 * 200)


def test_ann_by_hand(worked):
    assert ann_costs(worked[0]) == {
        "synaptic_operations": 0,
        "macs": 200 + 64 + 64 + 24,
        "other_operations": {"average_pool_additions": 8 * 3, "neuron_updates": 48},
        "energy_pj": pytest.approx(4.6 * 352),
    }


@pytest.mark.parametrize(("size", "stride"), [(3, 1), (3, 2), (1, 2), (7, 2), (5, 3)])
def test_fan_out_is_the_number_of_currents_that_a_spike_changes(size, stride):
    one_spike_each = np.eye(5 * 4 * 2, dtype=np.float32).reshape(-1, 5, 4, 2)
    currents = reference.convolve(one_spike_each, np.ones((size, size, 2, 3), np.float32), stride)
    expected = np.count_nonzero(currents, axis=(1, 2, 3)).reshape(5, 4, 2)
    assert (Conv(3, size, stride).fan_out((5, 4, 2)) == expected).all()


@pytest.mark.parametrize(
    "change",
    [
        lambda y: -y,
        lambda y: 0.5 * y,
        lambda y: y / -3,
        lambda y: 1 - y,
        lambda y: y * jnp.array([[[[2.0, -0.1]]]]),
        lambda y: y[..., jnp.array([1, 0])],
        lambda y: y[:, ::-1].transpose(0, 2, 1, 3),
    ],
)
def test_signs_factors_and_moves_cost_nothing(change):
    def count(change):
        net = network(
            lambda x, act: Dense(3)(flatten(act(Conv(2)(change(act(Conv(2)(x))))))), (4, 4, 1)
        )
        return costs(net, Simulation(10), np.ones((4, 4, 1)), each_fires(net, 2.0))

    assert count(change) == count(lambda y: y)


def test_one_spike_a_neuron_costs_as_many_operations_as_the_ann():
    net = Network(VGG(10, (4, 8), (16,)), (6, 5, 3))
    result = costs(net, Simulation(1), np.ones((6, 5, 3)), each_fires(net, 1.0))
    assert result["synaptic_operations"] == ann_costs(net)["macs"]


def test_a_shortcut_convolution_costs_its_synapses_and_no_more():
    net = Network(ResNet(10, (1, 1), (2, 4)), (8, 8, 1))
    counts = each_fires(net, 0.0)
    counts[4][2, 2, 0] = 1  # reaches one position of the next block, by both of its paths
    counts[4][1, 1, 0] = 1  # reaches all four by the 3×3 convolution; the shortcut strides over it
    result = costs(net, Simulation(5), np.zeros((8, 8, 1)), counts)
    assert result["synaptic_operations"] == (4 + 4) + 4 * 4


def test_biases_and_max_pools_are_disclosed():
    def body(x, activate):
        x = activate(MaxPool(3, 2, 1)(Conv(2, use_bias=True)(x)))
        return Dense(3, use_bias=True)(flatten(x))

    net = network(body, (4, 4, 1))
    result = costs(net, Simulation(10, "direct"), np.zeros((4, 4, 1)), each_fires(net, 0.0))
    once = {"bias_additions": 32 + 3, "max_pool_comparisons": 8 * 8, "neuron_updates": 8}
    assert ann_costs(net)["other_operations"] == once
    assert result["other_operations"] == once | {"bias_additions": 32 + 30, "neuron_updates": 80}


def test_weights_on_changing_currents_multiply_at_every_step():
    net = network(lambda x, act: Dense(3)(Dense(2)(act(flatten(x)))), (2, 2, 1))
    result = costs(net, Simulation(10), np.zeros((2, 2, 1)), each_fires(net, 1.0))
    assert (result["synaptic_operations"], result["macs"]) == (4 * 2, 10 * 2 * 3)


def test_concatenated_spikes_keep_their_own_fan_out():
    def body(x, activate):
        x = flatten(x)
        return Dense(3)(jnp.concatenate([x, activate(Dense(2)(x))], -1))

    net = network(body, (2, 2, 1))
    result = costs(net, Simulation(10), np.ones((2, 2, 1)), each_fires(net, 5.0))
    assert result["synaptic_operations"] == 4 * (2 + 3) + 10 * 3


def test_counts_of_the_wrong_shape_are_refused(worked):
    net, inputs, counts = worked
    with pytest.raises(InputError, match="one array per layer"):
        costs(net, Simulation(10), inputs, [layer.mean() for layer in counts])
