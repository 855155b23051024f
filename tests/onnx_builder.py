"""Small ONNX files, written node by node, and ONNX Runtime as their reference."""

import numpy as np
import onnx
import onnxruntime
from onnx import helper, numpy_helper


class Builder:
    def __init__(self, shape, seed=0, opset=19):
        self.input, self.opset, self.nodes, self.weights = list(shape), opset, [], []
        self.random = np.random.default_rng(seed)

    def __call__(self, operator, *inputs, name=None, outputs=1, **attributes):
        """Adds a node. Inputs that are not names become weights."""
        keys = [x if isinstance(x, str) else self.constant(x) for x in inputs]
        name = name or f"{operator}_{len(self.nodes)}"
        results = [f"{name}:{i}" for i in range(outputs)]
        self.nodes.append(helper.make_node(operator, keys, results, name, **attributes))
        return results if outputs > 1 else results[0]

    def constant(self, value):
        array = np.asarray(value)
        array = array.astype(np.float32 if array.dtype.kind == "f" else np.int64)
        self.weights.append(numpy_helper.from_array(array, f"w{len(self.weights)}"))
        return self.weights[-1].name

    def normal(self, *shape):
        return self.random.normal(0, np.sqrt(2 / np.prod(shape[1:] or 20)), shape)

    def shape(self, x):
        if x == "x":
            return self.input
        inferred = onnx.shape_inference.infer_shapes(self.model(x))
        return [n.dim_value for n in inferred.graph.output[0].type.tensor_type.shape.dim]

    def conv(self, x, features, size, group=1, **attributes):
        kernel = self.normal(features, self.shape(x)[1] // group, *size)
        return self("Conv", x, kernel, self.normal(features), group=group, **attributes)

    def norm(self, x):
        n = self.shape(x)[1]
        statistics = (
            1 + 2 * self.normal(n),
            self.normal(n),
            self.normal(n),
            0.5 + self.random.random(n),
        )
        return self("BatchNormalization", x, *statistics, epsilon=1e-3)

    def head(self, x, classes=4):
        kernel = self.normal(classes, int(np.prod(self.shape(x)[1:])))
        return self("Gemm", self("Flatten", x), kernel, self.normal(classes), transB=1)

    def model(self, output):
        ends = [("x", self.input), (output, None)]
        image, logits = (helper.make_tensor_value_info(name, 1, shape) for name, shape in ends)
        graph = helper.make_graph(self.nodes, "test", [image], [logits], self.weights)
        opsets = [helper.make_opsetid("", self.opset)]
        return helper.make_model(graph, opset_imports=opsets, ir_version=9)

    def save(self, output, path, **options):
        onnx.save(self.model(output), path, **options)
        return path

    def session(self, output):
        return onnxruntime.InferenceSession(self.model(output).SerializeToString())

    def reference(self, output, channels_first=True):
        session = self.session(output)
        batch = self.input[0] if isinstance(self.input[0], int) else 1

        def one(image):
            x = np.moveaxis(image, -1, 0) if channels_first else image
            x = x.reshape(
                [
                    n if isinstance(n, int) else m
                    for n, m in zip(self.input[1:], x.shape, strict=False)
                ]
            )
            return session.run(None, {"x": np.stack([x] * batch)})[0][0]

        return lambda pixels: np.stack(list(map(one, pixels)))
