import flax.linen as nn
import jax
import numpy as np
import pytest
import reference

from snn_jax.models import kernels


def assert_same_value_and_gradients(function, expected, *shapes):
    random = np.random.default_rng(0)
    operands = [random.normal(size=shape).astype(np.float32) for shape in shapes]
    cotangent = random.normal(size=jax.eval_shape(expected, *operands).shape).astype(np.float32)

    def outcome(f, *operands):
        y, backward = jax.vjp(f, *operands)
        return y, backward(cotangent)

    outcome = jax.jit(outcome, static_argnums=0)
    reference.assert_close(outcome(function, *operands), outcome(expected, *operands), 2e-5)


@pytest.mark.parametrize(
    ("x", "features", "size", "stride"),
    [
        ((3, 8, 8, 64), 32, 3, 1),
        ((2, 7, 13, 32), 40, 3, 1),
        ((166, 16, 16, 16), 32, 3, 1),
        ((5, 3, 3, 32), 32, 3, 1),
        ((5, 2, 2, 64), 64, 3, 1),
        ((5, 2, 1, 16), 24, 3, 1),
        ((5, 1, 1, 32), 32, 3, 1),
        ((2, 1, 6, 32), 32, 3, 1),
        ((2, 9, 8, 3), 8, 3, 1),
        ((2, 8, 8, 32), 32, 3, 2),
        ((2, 7, 9, 4), 6, 3, 2),
        ((2, 7, 8, 16), 8, 1, 2),
        ((2, 5, 5, 16), 8, 1, 1),
        ((2, 11, 12, 3), 4, 7, 2),
    ],
    ids=str,
)
def test_convolution_matches_xla(x, features, size, stride):
    assert_same_value_and_gradients(
        lambda x, kernel: kernels.convolve(x, kernel, stride),
        lambda x, kernel: reference.convolve(x, kernel, stride),
        x,
        (size, size, x[-1], features),
    )


def test_matrix_product_matches_xla():
    assert_same_value_and_gradients(kernels.multiply, lambda x, w: x @ w, (7, 33), (33, 10))


@pytest.mark.parametrize("window", [(2, 2), (3, 2), (7, 5)], ids=str)
def test_average_matches_flax(window):
    assert_same_value_and_gradients(
        lambda x: kernels.average(x, window), lambda x: nn.avg_pool(x, window, window), (2, 7, 5, 3)
    )
