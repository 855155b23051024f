"""Networks with random weights and thresholds, for the tests of export."""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from snn_jax import SNN


class Mine(nn.Module):
    body: Callable

    @nn.compact
    def __call__(self, x, activate):
        return self.body(x, activate)


def random_snn(network, leak=1.0, per_channel=False):
    rng = np.random.default_rng(0)

    def draw(like):
        fan_in = np.prod(like.shape[:-1]) if like.ndim > 1 else 100
        return jnp.asarray(rng.normal(0.3, 1.4, like.shape) / fan_in**0.5, jnp.float32)

    shapes = [layer.shape[-1:] if per_channel else () for layer in network.layers]
    thresholds = tuple(jnp.asarray(rng.uniform(1, 2, shape), jnp.float32) for shape in shapes)
    weights = jax.tree.map(draw, jax.eval_shape(network.init))
    return SNN(weights, thresholds, (jnp.float32(leak),) * len(shapes), jnp.log(3.0))
