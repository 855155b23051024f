import sys

import numpy as np
import onnx
import pytest
from onnx_builder import Builder

from snn_jax import import_network
from snn_jax.interop import refusals


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.onnx"


def random_layer(b, x):
    pick, (_, channels, *sides) = b.random.choice, b.shape(x)

    def some(*values):
        return [int(pick(values)) for _ in sides]

    kind = pick(["conv", "same", "depthwise", "max", "average", "shortcut", "dense block"])
    if kind == "conv" and min(sides) > 4:
        how = {"strides": some(1, 2), "dilations": some(1, 2), "pads": some(0, 1) + some(0, 2)}
        x = b.conv(x, 6, some(1, 2, 3), group=2 - channels % 2, **how)
    elif kind == "same":
        mode = pick(["SAME_UPPER", "SAME_LOWER"])
        x = b.conv(x, 4, some(2, 3), strides=some(1, 2), auto_pad=mode)
    elif kind == "depthwise":
        x = b.conv(x, channels * some(1, 2)[0], some(3), group=channels, pads=some(1) * 2)
    elif kind in ("max", "average") and min(sides) > 3:
        how = {"strides": some(1, 2), "pads": some(0, 1) * 2, "ceil_mode": some(0, 1)[0]}
        how |= {"count_include_pad": some(0, 1)[0]} if kind == "average" else {}
        x = b(f"{kind.title()}Pool", x, kernel_shape=some(2, 3), **how)
    elif kind == "shortcut":
        x = b(pick(["Add", "Sub"]), b.norm(b.conv(x, channels, some(1))), x)
    else:
        x = b("Concat", x, b.conv(b("Relu", b.norm(x)), 2, some(1)), axis=1)
    for step in b.random.permutation(["norm", "Relu", "Clip"])[:2]:
        x = b.norm(x) if step == "norm" else b(step, x, *[0.0, 6.0] * (step == "Clip"))
    return x


@pytest.mark.commands
@pytest.mark.parametrize("seed", range(10))
def test_random_networks_match_onnx_runtime(same_logits, path, seed):
    image = (1, 30, 3) if seed % 3 == 0 else (11, 12, 3)
    b = Builder([["n", 1, 4, "n"][seed % 4], 3, *image[:2][image[0] == 1 :]], seed)
    x = "x"
    for _ in range(4):
        x = random_layer(b, x)
    y = b.head(b(["Identity", "GlobalAveragePool", "GlobalMaxPool"][seed // 2 % 3], x))
    assert "transpose" not in same_logits(b.save(y, path), b.reference(y), image)


def test_batch_norm_and_padding_fold_and_a_stem_pools_first(same_logits, path):
    b = Builder(["n", 3, "height", "width"])
    x = b("Conv", b("Pad", "x", [0, 0, 1, 1] * 2), b.normal(4, 3, 3, 3))
    x = b("MaxPool", b("Relu", b.norm(x)), kernel_shape=[2, 2], strides=[2, 2])
    x = b("MaxPool", b("Relu", b.conv(x, 4, (1, 1))), kernel_shape=[2, 2], strides=[2, 2])
    y = b("MatMul", b("Dropout", b("ReduceMean", x, [2, 3], keepdims=0)), b.normal(4, 5))
    y = b("Add", y, b.normal(5))
    kinds = same_logits(b.save(y, path), b.reference(y), (8, 8, 3))
    assert (
        " ".join(kinds) == "input Conv MaxPool neurons Conv neurons MaxPool AvgPool reshape Dense"
    )


def computed_flatten(b, x):
    batch = b("Unsqueeze", b("Gather", b("Shape", x), 0), [0])
    flat = b("Reshape", x, b("Concat", batch, [-1], axis=0))
    return b("Gemm", flat, b.normal(4 * 36, 3), alpha=0.5)


def shuffle(b, x):
    x = b("Transpose", b("Reshape", x, [0, 2, 2, 6, 6]), perm=[0, 2, 1, 3, 4])
    return b("Conv", b("Reshape", x, [0, 4, 6, 6]), b.normal(3, 4, 6, 6))


ENDINGS = {
    "computed flatten": computed_flatten,
    "channel shuffle": shuffle,
    "option A": lambda b, x: b.head(
        b("Pad", b("Slice", x, [0, 0], [99, 99], [2, 3], [2, 2]), [0, 1, 0, 0, 0, 2, 0, 0])
    ),
    "reversed": lambda b, x: b.head(b("Slice", x, [-1], [-99], [3], [-2])),
    "reflected": lambda b, x: b.head(b("Pad", x, [0, 0, 1, 2] * 2, mode="reflect")),
    "split": lambda b, x: b.head(b("Sub", *b("Split", x, axis=1, outputs=2, num_outputs=2))),
    "gathered": lambda b, x: b.head(b("Gather", x, [3, 0, -1], axis=2)),
    "zeros joined": lambda b, x: b.head(b("Concat", np.zeros((1, 2, 6, 6)), x, axis=1)),
    "scaled by place": lambda b, x: b.head(b("Div", x, 1 + b.random.random((4, 6, 1)))),
    "dense on each pixel": lambda b, x: b.head(
        b("MatMul", b("Transpose", x, perm=[0, 2, 3, 1]), b.normal(4, 2))
    ),
    "a last ReLU": lambda b, x: b("Relu", b.head(x, 9)),
    "only a pool": lambda b, x: b("Squeeze", b("GlobalAveragePool", x), [2, 3]),
}


@pytest.mark.commands
@pytest.mark.parametrize("ending", ENDINGS)
def test_moving_data_about(same_logits, path, ending):
    b = Builder([1, 3, 8, 8])
    y = ENDINGS[ending](b, b("Relu", b.conv("x", 4, (3, 3))))
    same_logits(b.save(y, path), b.reference(y), (8, 8, 3))


def test_a_batch_that_only_a_reshape_fixes(same_logits, path):
    b = Builder(["n", 3, 8, 8])
    y = b("MatMul", b("Reshape", b("Relu", b.conv("x", 4, (3, 3))), [1, -1]), b.normal(144, 3))
    same_logits(b.save(y, path), b.reference(y), (8, 8, 3))


def test_channels_last_in_an_old_opset(same_logits, path):
    b = Builder(["n", 6, 7, 3], opset=9)
    x = b.conv(b("Transpose", "x", perm=[0, 3, 1, 2]), 4, (3, 3))
    x = b("Pad", b("Clip", x, min=0.0, max=2.0), pads=[0, 0, 1, 0] * 2)
    y = b.head(b("Transpose", b("Slice", x, starts=[1], ends=[4], axes=[1]), perm=[0, 2, 3, 1]))
    assert "transpose" not in same_logits(b.save(y, path), b.reference(y, False), (6, 7, 3))
    assert import_network(path)[0].image_shape == (6, 7, 3)


@pytest.mark.parametrize("last", ["Softmax", "LogSoftmax"])
@pytest.mark.parametrize("runtime", [True, False])
def test_a_last_softmax_is_dropped(same_logits, path, monkeypatch, last, runtime):
    b = Builder(["n", 48])
    y = b.head(b("Relu", b.head("x", 7)))
    reference = b.reference(y)
    if not runtime:
        monkeypatch.setitem(sys.modules, "onnxruntime", None)
    same_logits(
        b.save(b(last, y), path),
        lambda x: reference(x.transpose(0, 3, 1, 2).reshape(3, -1)),
        (4, 4, 3),
    )


@pytest.mark.parametrize(
    ("operator", "domain", "words"),
    [
        ("QuantizeLinear", "", "QuantizeLinear at first line (export the network before"),
        ("LSTM", "", "LSTM at first line (use a feed-forward"),
        ("Relu", "com.microsoft", "com.microsoft.Relu at first line (export it with standard"),
    ],
)
def test_an_operator_that_is_not_read_is_named_with_a_fix(refusal, path, operator, domain, words):
    b = Builder(["n", 3, 8, 8])
    assert words in refusal(b.save(b(operator, "x", name="first\nline", domain=domain), path))


@pytest.mark.parametrize(
    "first",
    [
        lambda b: b.head(b("Mul", "x", 1 + b.random.random(48)), 7),
        lambda b: b.conv(b("Reshape", "x", [-1, 3, 4, 4]), 2, (3, 3)),
    ],
)
def test_a_flat_input_is_filled_channels_first_whatever_reads_it(same_logits, path, first):
    b = Builder(["n", 48])
    y = b.head(b("Relu", first(b)))
    reference = b.reference(y)
    same_logits(
        b.save(y, path), lambda x: reference(x.transpose(0, 3, 1, 2).reshape(3, -1)), (4, 4, 3)
    )


def test_options_that_are_not_read_are_named(refusal, path):
    b = Builder(["n", 3, 8, 8])
    x = b("BatchNormalization", "x", *np.ones((4, 3)), name="norm", training_mode=1)
    assert "training mode at norm (put the network in evaluation" in refusal(b.save(x, path))
    b = Builder(["n", 3, 8, 8])
    places = b("MaxPool", "x", kernel_shape=[2, 2], name="pool", outputs=2)[1]
    assert "output 2 of MaxPool at pool" in refusal(b.save(places, path))
    b = Builder(["n", 3, 8, 8])
    x = b("Reshape", "x", b("ArgMax", b("Flatten", "x"), axis=1, keepdims=0))
    assert "Reshape with an option that depends on the example" in refusal(b.save(x, path))


HUGE = {
    "a filled constant": lambda b: b("MatMul", "x", b("ConstantOfShape", [8, 10**10])),
    "a tiled constant": lambda b: b("Add", "x", b("Tile", [[1.0]], [10**6, 10**6])),
    "a range": lambda b: b("Add", "x", b("Range", 0.0, 1e12, 1.0)),
    "a constant like the input": lambda b: b("ConstantOfShape", b("Mul", b("Shape", "x"), 10**3)),
    "a padded signal": lambda b: b("Pad", "x", [0, 0, 10**6, 10**6] * 2),
    "a resized signal": lambda b: b("Resize", "x", "", [1.0, 1.0, 1e4, 1e4]),
}


@pytest.mark.parametrize("what", HUGE)
def test_a_small_file_cannot_declare_a_huge_array(refusal, path, what):
    b = Builder(["n", 3, 8, 8])
    assert "2 GiB" in refusal(b.save(HUGE[what](b), path))


@pytest.mark.parametrize("shape", [["n", 1, 20000, 20000], [1024, 3, 2000, 2000]])
def test_a_small_file_cannot_declare_a_huge_input(refusal, path, shape):
    b = Builder(shape)
    assert "export it for a smaller input" in refusal(b.save(b("Relu", "x"), path), None)


@pytest.mark.parametrize(
    ("middle", "words"),
    [
        (lambda b, x: b("Relu", b("Softmax", x, name="inner")), "softmax at inner"),
        (lambda b, x: b("Clip", x, -1.0, 1.0, name="hard"), "at hard"),
        (lambda b, x: b("Relu", b("Mul", x, np.full((4, 1, 1), np.nan))), "NaN or infinite"),
        (lambda b, x: x, "has no neurons"),
    ],
)
def test_an_operator_in_a_use_that_cannot_spike(refusal, path, middle, words):
    b = Builder(["n", 3, 8, 8])
    assert words in refusal(b.save(b.head(middle(b, b.conv("x", 4, (3, 3)))), path))


def plain(shape=("n", 3, 8, 8)):
    b = Builder(shape)
    return b, b.head(b("Relu", b.conv("x", 4, (3, 3))))


def test_files_that_cannot_be_used(refusal, path, monkeypatch):
    b, y = plain()
    assert "does not exist" in refusal(path)
    assert "its input is 3×8×8" in refusal(b.save(y, path), (9, 9, 3))
    for kept in 0, 40, 900:
        path.write_bytes(b.model(y).SerializeToString()[:kept])
        assert "is damaged" in refusal(path)
    model = b.model(y)
    model.graph.input.append(onnx.helper.make_tensor_value_info("mask", 1, [1]))
    onnx.save(model, path)
    assert "takes x, mask; export it with one input" in refusal(path)
    model = b.model(y)
    model.graph.initializer[0].dims[0] = 10**9
    onnx.save(model, path)
    assert "at most 2 GiB" in refusal(path)
    monkeypatch.setattr(refusals, "MAX_BYTES", 100)
    assert "at most" in refusal(b.save(y, path))


def test_a_missing_package_is_named(refusal, path, monkeypatch):
    b, y = plain()
    b.save(y, path)
    monkeypatch.setitem(sys.modules, "onnx", None)
    assert refusal(path).endswith("pip install onnx")


def test_external_data_is_read_only_from_beside_the_file(same_logits, refusal, tmp_path):
    b, y = plain()
    (folder := tmp_path / "inner").mkdir()
    apart = {"save_as_external_data": True, "location": "weights", "size_threshold": 0}
    path = b.save(y, folder / "no suffix", **apart)
    same_logits(path, b.reference(y), (8, 8, 3))
    (folder / "weights").rename(tmp_path / "weights")
    (folder / "link").symlink_to(tmp_path / "weights")
    for location in "weights", "../weights", str(tmp_path / "weights"), "link":
        model = onnx.load(path, load_external_data=False)
        for tensor in model.graph.initializer:
            tensor.external_data[0].value = location
        path.write_bytes(model.SerializeToString())
        assert "beside it" in refusal(path)


def test_a_wrong_reading_is_caught(refusal, path, monkeypatch):
    from snn_jax.interop.importing.onnx_operators import OPERATORS

    b, y = plain()
    monkeypatch.setitem(OPERATORS, "Flatten", lambda x: x[..., ::-1].reshape(len(x), -1))
    assert "differ from its own" in refusal(b.save(y, path))


def test_a_sum_pool_is_linear(same_logits, path):
    b = Builder(["n", 3, 8, 8])
    x = b("Relu", b.conv("x", 4, (3, 3)))
    y = b.head(b("LpPool", x, p=1, kernel_shape=[2, 2], strides=[2, 2]))
    assert "function" not in same_logits(b.save(y, path), b.reference(y), (8, 8, 3))
