"""Spiking layers among Flax's own."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import own
import pytest
import reference

import snn_jax
from snn_jax.nn import Leaky, Spiking, costs

KEY = jax.random.key(0)
X = np.random.default_rng(0).normal(0.5, 1, (4, 12, 5)).astype(np.float32)


class Net(nn.Module):
    @nn.compact
    def __call__(self, x, train=False):
        x = nn.BatchNorm(use_running_average=not train)(nn.Dense(8)(x))
        x = nn.Dropout(0.1, deterministic=not train)(Spiking(leak=0.9)(x))
        x = Spiking(neuron=own.Gained(), threshold=0.5, recurrent=True)(nn.Dense(8)(x))
        return Leaky(leak=0.7)(nn.Dense(3)(x))


@pytest.fixture(scope="module")
def variables():
    return jax.jit(Net().init)(KEY, X)


def test_spiking_is_the_papers_neuron_with_time_after_the_batch():
    threshold, surrogate = jnp.linspace(0.5, 2, 5), snn_jax.surrogates.stdb()

    def outcome(layer):
        spikes, backward = jax.vjp(layer, X)
        return spikes, backward(X)

    found = outcome(
        lambda x: Spiking(threshold=threshold, leak=0.8, surrogate=surrogate).apply({}, x)
    )
    expected = outcome(
        lambda x: reference.lif(x.swapaxes(0, 1), threshold, 0.8, surrogate).swapaxes(0, 1)
    )
    assert set(np.unique(found[0])) == {0, 1}
    reference.assert_close(found, expected)


def test_the_default_surrogate_wakes_a_neuron_that_has_never_fired():
    slope = jax.grad(lambda x: Spiking().apply({}, x).sum())(jnp.zeros((1, 1)))
    np.testing.assert_allclose(slope, 1 / (1 + np.pi**2), rtol=1e-6)


def test_recurrent_weights_carry_the_last_steps_spikes():
    layer = Spiking(leak=0.9, recurrent=True)
    variables = layer.init(KEY, X)
    kernel = np.asarray(variables["params"]["recurrent_kernel"])
    u, o, expected = np.zeros((4, 5)), np.zeros((4, 5)), []
    for t in range(12):
        u = 0.9 * u - o + X[:, t] + o @ kernel
        expected.append(o := 1.0 * (u > 1))
    np.testing.assert_array_equal(layer.apply(variables, X), np.stack(expected, 1))


def test_a_stream_in_pieces_gives_the_whole_sequences_answers(variables):
    assert "state" not in variables
    state, pieces = {}, []
    for piece in np.split(X, 3, axis=1):
        y, state = jax.jit(lambda *a: Net().apply(*a, mutable="state"))(variables | state, piece)
        pieces.append(y)
    reference.assert_close(np.hstack(pieces), jax.jit(Net().apply)(variables, X), 1e-6)


def test_every_parameter_learns_and_examples_stay_apart_under_vmap_and_pmap(variables):
    def loss(params):
        given = variables | {"params": params}
        y, _ = Net().apply(given, X, train=True, mutable="batch_stats", rngs=KEY)
        return jnp.square(y).sum()

    gradient = jax.jit(jax.grad(loss))(variables["params"])
    assert set(gradient["Spiking_1"]) == {"neuron", "recurrent_kernel"}
    assert all(np.any(leaf) for leaf in jax.tree.leaves(gradient))
    one_by_one = jax.pmap(jax.vmap(lambda x: Net().apply(variables, x[None])[0]))(X[None])[0]
    reference.assert_close(one_by_one, jax.jit(Net().apply)(variables, X), 1e-6)


def test_costs_count_each_product_without_a_zero():
    model = nn.Sequential([nn.Conv(2, (3,)), Spiking(recurrent=True), nn.Dense(4)])
    x = jnp.array([[[0.5], [0.0], [0.5], [0.5]]] * 2)
    params = {
        "layers_0": {"kernel": jnp.array([[[0, 0]], [[3, 3]], [[0, 1e-6]]]), "bias": jnp.zeros(2)},
        "layers_1": {"recurrent_kernel": jnp.array([[0, 1e-6], [0, 0]])},
        "layers_2": {"kernel": jnp.array([[1.0, 1, 1, 0], [1, 0, 0, 0]]), "bias": jnp.ones(4)},
    }
    # Each of 3 inputs meets 2 central taps, and 2 of them a last tap. Both neurons fire at steps
    # 0, 2 and 3, onto 3 + 1 weights, and at two of these onto 1 recurrent weight.
    macs, additions = 3 * 2 + 2, 3 * (3 + 1) + 2
    assert costs(model, {"params": params}, x) == {
        "effective_synaptic_operations": additions,
        "effective_macs": macs,
        "effective_energy_pj": pytest.approx(0.9 * additions + 4.6 * macs),
    }


@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (Spiking(), (3,)),
        (Spiking(own.Gained), (2, 3)),
        (Spiking(threshold=0), (2, 3)),
        (Leaky(2), (2, 3)),
    ],
)
def test_what_cannot_work_is_refused(layer, shape):
    with pytest.raises(snn_jax.InputError):
        layer.init(KEY, jnp.ones(shape))
