import jax
import jax.numpy as jnp
import numpy as np

from snn_jax.core.encoders import at_step
from snn_jax.methods.encoders import Latency, Poisson, poisson_mean

KEY = jax.random.key(0)
STEPS = 20_000


def poisson(key, x, steps, gain=1.0):
    return jax.vmap(at_step, (None, None, None, 0))(Poisson(gain), key, x, steps)


def test_latency_fires_once_and_the_sooner_the_larger_the_input():
    x = jnp.array([1.0, 0.75, -0.5, 0.25, 0.1, 0.0])
    train = np.asarray(jax.vmap(Latency(4), (None, None, 0))(KEY, x, jnp.arange(6)))
    np.testing.assert_array_equal(train, np.diag([1, 1, -1, 1, 0, 0]))


def test_poisson_rate_is_the_pixel_and_spikes_carry_its_sign():
    pixels = jnp.array([-1.0, -0.3, 0.0, 0.01, 0.5, 1.0])
    train = np.asarray(poisson(KEY, pixels, jnp.arange(STEPS)))
    error = np.sqrt(np.abs(pixels) * (1 - np.abs(pixels)) / STEPS)
    assert np.all(np.abs(train.mean(0) - pixels) <= 4 * error)
    assert np.all((train == 0) | (train == np.sign(pixels)))


def test_a_gain_keeps_the_mean_up_to_its_clip_and_lowers_the_noise():
    pixels = jnp.array([-0.9, -0.3, 0.0, 0.1, 0.5])
    train = np.asarray(poisson(KEY, pixels, jnp.arange(STEPS), gain=2.0))
    np.testing.assert_allclose(train.mean(0), [-0.5, -0.3, 0.0, 0.1, 0.5], atol=0.006)
    np.testing.assert_allclose(train.var(0), [0.0, 0.06, 0.0, 0.04, 0.0], atol=0.003)


def test_poisson_spikes_are_independent_across_pixels_and_steps():
    train = np.asarray(poisson(KEY, jnp.full(6, 0.5), jnp.arange(STEPS)))
    correlations = np.corrcoef(np.hstack([train[1:], train[:-1]]).T)
    assert np.abs(correlations - np.eye(12)).max() < 4 / np.sqrt(STEPS)


def test_poisson_mean_has_the_moments_of_a_mean_of_spikes():
    pixels = jnp.tile(jnp.array([-1.0, -0.3, 0.0, 0.5]), (STEPS, 1))
    exact = np.asarray(poisson(KEY, pixels, jnp.arange(8))).mean(0)
    drawn = np.asarray(poisson_mean(KEY, pixels, 8))
    np.testing.assert_allclose(drawn.mean(0), exact.mean(0), atol=0.007)
    np.testing.assert_allclose(drawn.std(0), exact.std(0), rtol=0.03)
