"""Each node of an ONNX file runs by that file's opset, whether on signals or on constants."""

from functools import partial
from pathlib import Path

import jax
import numpy as np
import onnx
import pytest
from onnx import helper
from onnx_builder import Builder

from snn_jax.interop.importing import onnx_files, onnx_graphs


def run(path, x):
    return jax.jit(partial(onnx_graphs.run, onnx_files.load(path, "model")))(x)[0]


def viewed(b):
    batch = b("Unsqueeze", b("Gather", b("Shape", "x"), 0), axes=[0])
    return b("Reshape", "x", b("Concat", batch, [-1], axis=0))


def sliced_shape(b):
    batch = b("Slice", b("Shape", "x"), starts=[0], ends=[1], axes=[0])
    return b("Reshape", "x", b("Concat", batch, [-1], axis=0))


def with_kernel(change):
    return lambda b: b("Conv", "x", change(b, b.constant(b.normal(2, 4, 3, 3))))


def squeezed_if_flat(b):
    def branch(kind):
        node = helper.make_node(kind, ["x"], [kind])
        return helper.make_graph([node], kind, [], [helper.make_tensor_value_info(kind, 1, None)])

    is_flat = b("Equal", b("Gather", b("Shape", "x"), [3]), [1])
    return b("If", is_flat, then_branch=branch("Neg"), else_branch=branch("Relu"))


CASES = {
    "a view": (11, viewed),
    "a slice of a shape": (9, sliced_shape),
    "clipped weights": (10, with_kernel(lambda b, w: b("Clip", w, min=-0.1, max=0.1))),
    "centred weights": (17, with_kernel(lambda b, w: b("Sub", w, b("ReduceMean", w, axes=[1])))),
    "normed weights": (17, with_kernel(lambda b, w: b("Div", w, b("ReduceL2", w, axes=[1, 2])))),
    "a softmax of weights": (11, with_kernel(lambda b, w: b("Softmax", w, axis=2))),
    "an old softmax": (12, lambda b: b("Softmax", "x")),
    "a new softmax": (13, lambda b: b("Softmax", "x", axis=1)),
    "an old upsampling": (7, lambda b: b("Upsample", "x", scales=[1.0, 1, 2, 1.5], mode="linear")),
    "an old resize": (10, lambda b: b("Resize", "x", [1.0, 1.0, 0.6, 1.7])),
    "an old split": (11, lambda b: b("Split", "x", split=[1, 3], axis=1, outputs=2)[1]),
    "a choice by shape": (13, squeezed_if_flat),
}


@pytest.mark.parametrize("case", CASES)
def test_it_matches_onnx_runtime(tmp_path, case):
    opset, build = CASES[case]
    b = Builder([2, 4, 5, 6], opset=opset)
    y, x = build(b), b.random.standard_normal(b.input, np.float32)
    ours = run(b.save(y, tmp_path / "model.onnx"), x)
    theirs = b.session(y).run(None, {"x": x})[0]
    np.testing.assert_allclose(ours, theirs, atol=1e-5, strict=True)


def test_opset_6_broadcasts_from_an_axis(tmp_path):
    b = Builder([2, 3, 3, 3], opset=6)
    slope, shift, x = b.normal(3), b.normal(3), b.random.standard_normal(b.input, np.float32)
    shifts = b("Add", np.zeros((3, 3)), shift, broadcast=1, axis=0)
    y = b("Add", b("PRelu", "x", slope), shifts, broadcast=1, axis=1)
    expected = np.where(x < 0, slope[:, None, None] * x, x) + shift[:, None, None]
    np.testing.assert_allclose(run(b.save(y, tmp_path / "model.onnx"), x), expected, atol=1e-6)


@pytest.mark.commands
@pytest.mark.parametrize(
    "name", ["bvlc_alexnet", "inception_v1", "inception_v2", "shufflenet", "squeezenet"]
)
def test_the_classic_networks_of_the_onnx_package_trace(name):
    path = Path(onnx.__file__).parent / f"backend/test/data/light/light_{name}.onnx"
    (output,) = jax.eval_shape(
        partial(onnx_graphs.run, onnx_files.load(path, name)), np.zeros((1, 3, 224, 224), "f4")
    )
    assert output.shape[:2] == (1, 1000)
