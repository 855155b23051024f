import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from jaxtyping import TypeCheckError

from snn_jax import lif
from snn_jax.core import surrogates
from snn_jax.fast import bits, packed
from snn_jax.kinds import MAX_TIMESTEPS

GOLDEN = json.loads((Path(__file__).parents[1] / "golden" / "lif.json").read_text())


@pytest.mark.parametrize("case", GOLDEN, ids=lambda case: case["surrogate"])
def test_golden_spikes_and_gradients(case):
    surrogate = surrogates.SURROGATES[case["surrogate"]](**case["parameters"])
    spikes, backward = jax.vjp(
        lambda currents: lif(currents, case["threshold"], case["leak"], surrogate),
        jnp.array(case["currents"]),
    )
    np.testing.assert_array_equal(spikes, case["spikes"])
    (gradient,) = backward(jnp.array(case["cotangent"]))
    np.testing.assert_allclose(gradient, case["grad_currents"], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(("steps", "name"), [(1, "stdb"), (53, "stdb"), (29, "linear")])
def test_gradients_in_currents_threshold_and_leak_match_autodiff(steps, name):
    random = np.random.default_rng(steps)
    currents, cotangent = random.normal(0.4, 0.6, (2, steps, 3, 4)).astype(np.float32)
    arguments = currents, jnp.array([0.7, 1.0, 1.3, 2.0]), jnp.array(0.95)

    def outcome(lif):
        surrogate = surrogates.SURROGATES[name]()
        spikes, backward = jax.vjp(lambda *x: lif(*x, surrogate), *arguments)
        return spikes, backward(cotangent)

    reference.assert_close(outcome(lif), outcome(reference.lif))


def test_rate_is_the_current_over_the_threshold_between_silence_and_saturation():
    currents = jnp.broadcast_to(jnp.array([-1.0, 0.0, 0.51, 1.51, 5.0]), (100, 5))
    assert lif(currents, threshold=2.0).sum(0).tolist() == [0, 0, 25, 75, 100]


def test_a_reset_to_zero_fires_every_so_many_whole_steps():
    currents = jnp.broadcast_to(jnp.array([0.0, 0.51, 1.51, 5.0]), (100, 4))
    assert lif(currents, 2.0, reset="zero").sum(0).tolist() == [0, 25, 50, 100]


@pytest.mark.parametrize("steps", [0, MAX_TIMESTEPS + 1])
def test_refuses_steps_that_spike_times_cannot_hold(steps):
    with pytest.raises(ValueError, match="steps on axis 0"):
        lif(np.zeros(steps))


def test_blocks_cover_any_steps_with_less_than_a_step_of_padding_each():
    for steps in range(1, 300):
        blocks, block = bits.split_steps(steps)
        assert block <= bits.MAX_BLOCK
        assert 0 <= blocks * block - steps < blocks


def test_shape_annotations_are_checked():
    with pytest.raises(TypeCheckError, match="current"):
        packed.lif_step(jnp.zeros(3), jnp.zeros(1), jnp.ones(()), jnp.ones(()))


def test_latest_finds_the_last_set_bit_up_to_a_step():
    word, otherwise = jnp.uint32(0b100100), jnp.array(-7)
    assert [int(bits.latest(word, t, otherwise)) for t in range(7)] == [-7, -7, 2, 2, 2, 5, 5]
