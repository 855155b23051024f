"""The onnx package's own test cases, for every operator that is read."""

import warnings
from functools import partial

import jax
import numpy as np
import pytest
from onnx import TensorProto, numpy_helper

from snn_jax import InputError
from snn_jax.interop.importing import onnx_graphs
from snn_jax.interop.importing.onnx_operators import OPERATORS

pytestmark = pytest.mark.commands

# The inputs from this one on are options, which a network holds as constants.
FIRST_OPTION = dict.fromkeys(["Reshape", "Squeeze", "Unsqueeze", "Expand", "Tile", "Split"], 1)
FIRST_OPTION |= dict.fromkeys(["Slice", "Pad", "Trilu", "CumSum", "Dropout", "Gather"], 1)
FIRST_OPTION |= dict.fromkeys(["Resize", "Upsample", *(x for x in OPERATORS if "Reduce" in x)], 1)
# The only grounds on which a case may be refused.
REFUSED = {
    "Attention": ("a cache of keys", "window_size"),
    "BatchNormalization": ("training mode",),
    "Dropout": ("training mode",),
    "Resize": ("tf_crop_and_resize",),
    "ScatterND": ("the reduction",),
}
# Its values count the overhang of a last window as padding, which PyTorch's pools do not.
DISPUTED = "test_averagepool_3d_dilations_large_count_include_pad_is_1_ceil_mode_is_True"
TYPES = ("float32", "float64", "bool", "int32", "int64", "uint8")


def as_array(value):
    return numpy_helper.to_array(value) if isinstance(value, TensorProto) else value


def is_of_a_network(value):
    return isinstance(value, np.ndarray | np.generic) and value.dtype.name in TYPES


@pytest.fixture(scope="module")
def cases():
    from onnx.backend.test.case.node import collect_testcases

    with warnings.catch_warnings(action="ignore"):
        every = collect_testcases()
    found = {kind: [] for kind in OPERATORS}
    for case in every:
        node, *others = case.model.graph.node
        inputs, outputs = (list(map(as_array, values)) for values in case.data_sets[0])
        plain = all(map(is_of_a_network, inputs + outputs)) and inputs and inputs[0].size
        wanted = node.op_type in found and "expanded" not in case.name and case.name != DISPUTED
        if plain and wanted and not others:
            found[node.op_type].append((case, inputs, outputs))
    return found


def outputs_of(model, inputs):
    """The first output, or all of a split's. The others hold statistics and indices."""
    graph, kind = model.graph, model.graph.node[0].op_type
    signals = inputs[: FIRST_OPTION.get(kind)]
    for value, array in list(zip(graph.input, inputs, strict=True))[len(signals) :]:
        graph.initializer.append(numpy_helper.from_array(np.asarray(array), value.name))
    if kind != "Split":
        del graph.output[1:]
    program = onnx_graphs.to_program("case", graph, model.opset_import[0].version)
    quick = {"xla_backend_optimization_level": 0}
    return jax.jit(partial(onnx_graphs.run, program), compiler_options=quick)(*signals)


@pytest.mark.parametrize("kind", sorted(OPERATORS))
def test_an_operator_gives_the_standards_results(cases, kind):
    passed, failed = 0, []
    for case, inputs, expected in cases[kind]:
        try:
            for ours, theirs in zip(outputs_of(case.model, inputs), expected, strict=False):
                assert ours.shape == theirs.shape
                np.testing.assert_allclose(ours, theirs, rtol=case.rtol, atol=1e-5)
            passed += 1
        except (InputError, AssertionError, ValueError) as error:
            allowed = isinstance(error, InputError) and REFUSED.get(kind, ())
            if not any(ground in str(error) for ground in allowed or ()):
                failed.append(f"{case.name}: {str(error)[:300]}")
    assert not failed, "\n".join(failed)
    assert passed
