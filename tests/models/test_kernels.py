import os
import re

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference

from snn_jax.kernels import platforms as kernels
from snn_jax.kernels.cpu import dense
from snn_jax.models import Conv


@pytest.fixture(autouse=True)
def tuned_kernels():
    with kernels.tuned():
        yield


def assert_same_value_and_gradients(function, expected, *shapes, density=1.0):
    random = np.random.default_rng(0)
    operands = [random.normal(size=shape).astype(np.float32) for shape in shapes]
    operands[0] *= random.random(shapes[0]) < density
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
def test_convolution_matches_xla(each_platform, x, features, size, stride):
    assert_same_value_and_gradients(
        lambda x, kernel: kernels.convolve(x, kernel, Conv(features, size, stride).geometry),
        lambda x, kernel: reference.convolve(x, kernel, stride),
        x,
        (size, size, x[-1], features),
    )


@pytest.mark.parametrize(
    "conv",
    [
        Conv(16, 3, padding=0),
        Conv(4, (2, 3), (2, 1), padding=((0, 1), (2, 0)), dilation=(1, 2)),
        Conv(16, 3, 2, groups=16),
        Conv(12, (1, 5), groups=4),
    ],
    ids=["valid", "uneven", "depthwise", "grouped"],
)
def test_any_convolution_matches_xla_and_counts_its_synapses(each_platform, conv):
    how, x = conv.geometry, (2, 7, 8, 16)
    kernel = (*np.broadcast_to(conv.size, 2), 16 // conv.groups, conv.features)

    def xla(x, kernel):
        where = how.strides, how.padding, None, how.dilation, ("NHWC", "HWIO", "NHWC"), how.groups
        return jax.lax.conv_general_dilated(x, kernel, *where)

    assert_same_value_and_gradients(lambda *both: kernels.convolve(*both, how), xla, x, kernel)
    synapses = jax.grad(lambda x: xla(x, jnp.ones(kernel)).sum())(jnp.ones(x))
    np.testing.assert_array_equal(np.broadcast_to(conv.fan_out(x[1:]), x), synapses)


@pytest.fixture
def event_products(monkeypatch):
    """A list that grows whenever a product runs from events, with the limits of two cores."""
    calls, product = [], dense.from_events

    def noted(x, table):
        jax.debug.callback(lambda: calls.append(x.shape))
        return product(x, table)

    monkeypatch.setattr(dense, "from_events", noted)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    jax.clear_caches()
    yield calls
    jax.clear_caches()


@pytest.mark.parametrize(
    ("n", "c", "d", "density", "from_events"),
    [
        (7, 33, 10, 0.02, 0),
        (7, 600, 1024, 0.02, 1),  # too few rows for the kernel's gradient
        (131, 600, 1024, 0.02, 2),
        (131, 130, 2048, 1.0, 0),
    ],
)
def test_matrix_product_matches_xla(event_products, n, c, d, density, from_events):
    assert_same_value_and_gradients(kernels.multiply, jnp.matmul, (n, c), (c, d), density=density)
    jax.effects_barrier()
    assert len(event_products) == from_events


def test_zeros_have_second_derivatives():
    def penalty(multiply):
        return jax.grad(lambda x, kernel: jnp.sin(multiply(x, kernel)).sum(), 1)

    shapes = (131, 200), (200, 1024)
    assert_same_value_and_gradients(
        penalty(kernels.multiply), penalty(jnp.matmul), *shapes, density=0.02
    )


@pytest.mark.parametrize(("k", "m"), [(1, 1), (9, 48), (512, 49), (513, 5), (1103, 101)])
def test_product_of_events_is_exact_for_any_pattern(k, m):
    random, product = np.random.default_rng(0), jax.jit(dense.from_events)
    table = random.integers(-9, 10, (k, 3)).astype(np.float32)
    last_row = np.arange(k)[:, None] == k - 1
    for density in 0.0, 0.01, 0.3, 1.0, random.random(m) ** 4, last_row:
        x = np.float32(random.integers(-4, 5, (k, m)) * (random.random((k, m)) < density))
        np.testing.assert_array_equal(product(x, table), x.T @ table)


@pytest.mark.parametrize("window", [(2, 2), (3, 2), (7, 5)], ids=str)
def test_average_matches_flax(each_platform, window):
    assert_same_value_and_gradients(
        lambda x: kernels.average(x, window), lambda x: nn.avg_pool(x, window, window), (2, 7, 5, 3)
    )


def test_average_takes_numpys_float64(each_platform):
    np.testing.assert_array_equal(kernels.average(np.ones((1, 2, 2, 1)), (2, 2)), [[[[1]]]])


def three_layers(x, kernel, matrix):
    pooled = kernels.average(kernels.convolve(x, kernel, Conv(1).geometry), (2, 2))
    return kernels.multiply(pooled.reshape(len(x), -1), matrix)


SHAPES = (3, 4, 4, 2), (3, 3, 2, 5), (20, 6)


def test_every_kernel_of_accelerators_runs_even_after_the_cpus_were_compiled(request):
    def plain(x, kernel, matrix):
        pooled = nn.avg_pool(reference.convolve(x, kernel), (2, 2), (2, 2))
        return pooled.reshape(len(x), -1) @ matrix

    assert_same_value_and_gradients(three_layers, plain, *SHAPES)
    ran = request.getfixturevalue("accelerator_kernels")
    assert_same_value_and_gradients(three_layers, plain, *SHAPES)
    jax.effects_barrier()
    assert ran == {
        "_xla_in_one_format",
        "_xla_gradients",
        "_product",
        "_product_gradients",
        "_mean_by_window",
    }


@pytest.mark.parametrize("platform", ["tpu", "cuda"])
@pytest.mark.parametrize("asked", [None, "highest"])
def test_accelerators_multiply_in_their_own_format_unless_asked(platform, asked):
    step = jax.jit(jax.value_and_grad(lambda *x: three_layers(*x).sum(), (0, 1, 2)))
    with jax.default_matmul_precision(asked):
        text = jax.export.export(step, platforms=[platform])(*map(jnp.ones, SHAPES)).mlir_module()
    products = re.findall(r"stablehlo\.(?:convolution|dot_general).*", text)
    assert ["HIGHEST" in product for product in products] == [asked == "highest"] * 6
