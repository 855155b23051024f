"""A model that Keras 2 saved, built from Keras 3's layers.

Keras 3's own loader fails on nested models, on TensorFlow's operators and on options that were
dropped. Worse, it loads `hard_sigmoid`, and kernels trained on Theano, with another meaning.
"""

import json
import operator
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Entry = dict[str, Any]  # of a config: a class_name, and its own config
OPERATOR_LAYERS = ("TFOpLambda", "SlicingOpLambda")
_MODELS = ("Functional", "Model", "Sequential")
_ONLY_IN_TRAINING = r"(Alpha|Gaussian|Spatial)?Dropout(\dD)?|GaussianNoise|Random(?!Crop)\w+"
# Options that change nothing once the weights are there.
_IDLE = (
    r".*_(initializer|regularizer|constraint)|dtype|(batch_)?input_shape|renorm.*|synchronized"
    r"|(query|key|value)_shape"
)


def _sliced(x: Any, slice_spec: Any) -> Any:
    def index(part: Any) -> Any:
        if not isinstance(part, dict):
            return part
        if part.get("class_name") == "__ellipsis__":
            return ...
        return slice(part["start"], part["stop"], part["step"])

    return x[tuple(map(index, slice_spec if isinstance(slice_spec, list) else [slice_spec]))]


def _with_bias(x: Any, bias: Any, data_format: str | None = None) -> Any:
    later_axes = x.ndim - 2 if str(data_format).startswith("NC") else 0
    return x + np.reshape(bias, (-1, *[1] * later_axes)).astype(np.float32)


def _of_two(function: Callable) -> Callable:
    return lambda x, y: function(*(np.array(v, "f4") if type(v) is list else v for v in (x, y)))


# What `x + 3` and the like became in a functional model, by TensorFlow's names.
OPERATORS: dict[str, Callable] = {
    **dict.fromkeys(("__operators__.add", "math.add"), _of_two(operator.add)),
    **dict.fromkeys(("math.truediv", "math.divide"), _of_two(operator.truediv)),
    "math.subtract": _of_two(operator.sub),
    "math.multiply": _of_two(operator.mul),
    "__operators__.getitem": _sliced,
    "nn.bias_add": _with_bias,
    "concat": lambda values, axis: jnp.concatenate(values, axis),
    "reshape": lambda x, shape: x.reshape(shape),
    "math.reduce_mean": lambda x, axis=None, keepdims=False: x.mean(axis, keepdims=keepdims),
    "nn.relu": jax.nn.relu,
    "nn.relu6": jax.nn.relu6,
    "nn.silu": jax.nn.silu,
    "nn.gelu": lambda x, approximate=False: jax.nn.gelu(x, approximate),
    "math.sigmoid": jax.nn.sigmoid,
    "math.tanh": jnp.tanh,
}


def load(path: Path, entry: Entry, is_old: bool, from_theano: bool) -> Any:
    """`entry` is the config in `path`. Unless it `is_old`, Keras 3 wrote it in the old format."""
    model = _built(entry, is_old, outermost=True)
    model.load_weights(path)
    if from_theano:  # Theano convolves, where the other backends correlate.
        for kernel in (weight for weight in model.weights if "kernel" in weight.name):
            kernel.assign(np.flip(kernel.numpy(), tuple(range(kernel.ndim - 2))))
    return model


def _built(entry: Entry, is_old: bool, outermost: bool = False) -> Any:
    import keras

    kind, config = entry["class_name"], entry["config"]
    if kind not in _MODELS:
        return _layer(kind, config, is_old)
    if kind != "Sequential":
        model = _functional(config, is_old)
    else:
        inner = (x for x in _entries(entry) if x["class_name"] != "InputLayer")
        first = [keras.Input(batch_shape=input_shape(entry))] if outermost else []
        model = keras.Sequential(first + [_built(x, is_old) for x in inner])
    if isinstance(config, dict) and not config.get("trainable", True):
        model.trainable = False  # It decides the order in which a nested model's weights are saved.
    return model


def _entries(model: Entry) -> list[Entry]:
    """Before Keras 2.2.3, a Sequential's config was the list of its layers."""
    return model["config"] if isinstance(model["config"], list) else model["config"]["layers"]


def input_shape(entry: Entry) -> list[int | None] | None:
    """With the batch's axis."""
    config = entry["config"] if isinstance(entry["config"], dict) else {}
    shapes = map(config.get, ("batch_input_shape", "batch_shape", "build_input_shape"))
    inner = input_shape(_entries(entry)[0]) if entry["class_name"] in _MODELS else None
    return inner or next(filter(None, shapes), None)


def _layer(kind: str, config: dict[str, Any], is_old: bool) -> Any:
    import keras

    options = {key: value for key, value in config.items() if not re.fullmatch(_IDLE, key)}
    options["name"] = config["name"].replace("/", "_")
    if re.fullmatch(_ONLY_IN_TRAINING, kind):
        return keras.layers.Identity(name=options["name"])
    if options.get("groups") == 1 and "Conv" in kind:
        del options["groups"]
    if kind == "BatchNormalization" and isinstance(options.get("axis"), list):
        (options["axis"],) = options["axis"]
    if kind == "LeakyReLU" and "alpha" in options:
        options["negative_slope"] = options.pop("alpha")
    if kind == "ThresholdedReLU":
        kind, options["threshold"] = "ReLU", options.pop("theta")
    if is_old and kind == "RandomCrop":  # which then resized, when it was not training
        sides = options["height"], options["width"]
        return keras.layers.Resizing(*sides, crop_to_aspect_ratio=True, name=options["name"])
    if is_old and options.get("activation") == "hard_sigmoid":
        options["activation"] = lambda x: jnp.clip(0.2 * x + 0.5, 0, 1)
    if isinstance(options.get("layer"), dict):  # of a wrapper
        options["layer"] = _built(options["layer"], is_old)
    made = getattr(keras.layers, kind, None)
    if not (isinstance(made, type) and issubclass(made, keras.Layer)):
        raise ValueError(f"Keras 3 has no layer {kind}")
    return made(**options) if is_old else made.from_config(options)  # type: ignore[attr-defined]


def _functional(config: dict[str, Any], is_old: bool) -> Any:
    """A tensor is named by [its layer, which call of that layer, which output of that call]."""
    import keras

    calls: dict[str, list[Any]] = {entry["name"]: [] for entry in config["layers"]}
    waiting = []
    for entry in config["layers"]:
        if entry["class_name"] == "InputLayer":
            calls[entry["name"]].append(keras.Input(batch_shape=input_shape(entry)))
            continue
        if entry["class_name"] in _MODELS and not _names_first_call(config, entry["name"]):
            calls[entry["name"]].append(None)  # A nested model may count the call that defined it.
        call = _operator(entry) if entry["class_name"] in OPERATOR_LAYERS else _built(entry, is_old)
        waiting += [(entry["name"], call, node) for node in entry["inbound_nodes"]]

    def resolved(value: Any) -> Any:
        match value:
            case ["_CONSTANT_VALUE", _, constant, *_]:
                return constant
            case [str(layer), int(call), int(output), *_]:
                return keras.tree.flatten(calls[layer][call])[output]
            case list():
                return list(map(resolved, value))
        return value

    while waiting:
        later = []
        for name, call, node in waiting:
            sources = [node] if isinstance(node[0], str) else node
            given = sources[0][3] if sources[0][3:] else {}
            try:
                inputs = resolved(sources[0] if len(sources) == 1 else sources)
                options = {
                    k: resolved(v) for k, v in given.items() if k not in ("name", "training")
                }
            except IndexError:  # a shared layer's later call, which has not been made yet
                later.append((name, call, node))
                continue
            calls[name].append(call(inputs, **options))
        if len(later) == len(waiting):
            raise ValueError(f"the input of {later[0][0]} is missing")
        waiting = later
    ends = (keras.tree.flatten(resolved(config[key])) for key in ("input_layers", "output_layers"))
    return keras.Model(*(tensors[0] if len(tensors) == 1 else tensors for tensors in ends))


def _names_first_call(config: dict[str, Any], layer: str) -> bool:
    uses = [config["output_layers"], *(entry["inbound_nodes"] for entry in config["layers"])]
    return json.dumps([layer, 0])[:-1] in json.dumps(uses)


def _operator(entry: Entry) -> Callable:
    """As one layer, since a model's weights are saved in an order that depends on their depth."""
    import keras

    function = OPERATORS[entry["config"]["function"]]

    def call(first: Any, **options: Any) -> Any:
        leaves, structure = jax.tree.flatten((first, options))
        places = [i for i, leaf in enumerate(leaves) if keras.backend.is_keras_tensor(leaf)]

        def run(tensors: list[Any]) -> Any:
            given = dict(zip(places, tensors, strict=True))
            filled = [given.get(i, leaf) for i, leaf in enumerate(leaves)]
            x, others = jax.tree.unflatten(structure, filled)
            return function(x, **others)

        layer = keras.layers.Lambda(run, name=entry["name"].replace("/", "_"))
        return layer([leaves[i] for i in places])

    return call
