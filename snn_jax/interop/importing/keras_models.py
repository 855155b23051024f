"""Keras 3 on its JAX backend is a JAX function.

A process keeps the backend that Keras was first imported with. So unless that is JAX already, the
model is read in a process of its own, and the user's choice stays as it is.
"""

import json
import os
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from snn_jax.errors import InputError
from snn_jax.graph.nodes import Graph
from snn_jax.interop.importing import functions, keras_2, keras_files
from snn_jax.interop.importing.functions import Declared, Imported, Source
from snn_jax.interop.refusals import missing, printable


def open_file(path: Path) -> Source:
    if not (_on_jax() or find_spec("keras")):
        raise missing("keras", f"Reading {path.name}")
    saved, config = keras_files.inspect_file(path), keras_files.config_beside(path)
    flipped = f"{path.name} was saved on Theano, so its convolutions' kernels are flipped."
    return Source(
        path.name,
        lambda pixels: _read_file(path, path.name, pixels),
        functions.picture_shape(saved.declared),
        assumed=(flipped,) if saved.from_theano else (),
        files=(config,) if config else (),
    )


def open_model(model: Any) -> Source:
    def read(pixels: np.ndarray) -> Imported:
        if _on_jax():
            return _read(model, model.name, pixels)
        with tempfile.TemporaryDirectory() as folder:
            model.save(path := Path(folder, "model.keras"))
            keras_files.inspect_file(path)
            return _read_file(path, model.name, pixels)

    if not getattr(model, "built", False) or not hasattr(model, "save"):
        raise InputError(f"{model.name} is not a Keras model with weights; build and train one.")
    return Source(model.name, read, functions.picture_shape(_declared(model)))


def _on_jax() -> bool:
    keras = sys.modules.get("keras")
    return keras is not None and keras.backend.backend() == "jax"


def _declared(model: Any) -> Declared | None:
    inputs = getattr(model, "inputs", None) or ()
    if len(inputs) > 1:
        raise InputError(f"{model.name} has {len(inputs)} inputs; give one that takes only images.")
    return inputs[0].shape[1:] if inputs else None


def _read(model: Any, name: str, pixels: np.ndarray) -> Imported:
    image, declared = pixels.shape[1:], _declared(model)
    if not (candidates := functions.layouts(image, False, declared)):
        raise functions.misfit(name, image, f"its input is {declared}")
    return functions.read_function(name, lambda x: model(x, training=False), pixels, candidates)


def _read_file(path: Path, name: str, pixels: np.ndarray) -> Imported:
    with tempfile.TemporaryDirectory() as folder:
        if not _on_jax():
            return _in_own_process(path, name, pixels, Path(folder))
        saved, copy = keras_files.inspect_file(path), keras_files.as_one_file(path, Path(folder))
        try:
            model = _loaded(copy, saved)
        except Exception as error:  # each layer's constructor has its own
            raise InputError(
                f"Keras cannot load {name} ({printable(error)}); export it to ONNX from the "
                "version of Keras that saved it."
            ) from error
    return _read(model, name, pixels)


def _loaded(path: Path, saved: keras_files.Saved) -> Any:
    import keras

    # Keras 3 writes a plain Sequential to an `.h5` file as Keras 2 did.
    in_old_format = path.suffix == ".h5" and "__keras_tensor__" not in str(saved.config)
    if saved.is_old or in_old_format:
        return keras_2.load(path, saved.config, saved.is_old, saved.from_theano)
    return keras.saving.load_model(path, compile=False, safe_mode=True)


def _in_own_process(path: Path, name: str, pixels: np.ndarray, folder: Path) -> Imported:
    np.save(folder / "pixels.npy", pixels)
    settings = {"KERAS_BACKEND": "jax", "JAX_PLATFORMS": "cpu"}
    settings["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
    code = f"import keras, sys, {__name__} as reader; reader.serve(*sys.argv[1:])"
    command = [sys.executable, "-P", "-c", code, str(path), name, str(folder)]
    process = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    if not (folder / "answer.json").exists():
        cause = printable(process.stderr.strip().rpartition("\n")[2])
        raise InputError(f"Keras stopped on {name} ({cause}); run: pip install --upgrade keras")
    answer = json.loads((folder / "answer.json").read_text())
    if isinstance(answer, str):
        raise InputError(answer)
    functions.logger.info("Imported %s. Its logits agree with Keras's.", name)
    with np.load(folder / "weights.npz") as weights:
        graph, assumed = Graph.from_json(answer["graph"]), tuple(answer["assumed"])
        return Imported(graph, unflatten_dict(dict(weights), sep="/"), assumed)


def serve(path: str, name: str, folder: str) -> None:
    """The other end of `_in_own_process`."""
    answer: Any
    try:
        pixels = np.load(Path(folder, "pixels.npy"))
        graph, weights, assumed = _read_file(Path(path), name, pixels)
        np.savez(Path(folder, "weights.npz"), **flatten_dict(weights, sep="/"))
        answer = {"graph": graph.to_json(), "assumed": assumed}
    except InputError as error:
        answer = str(error)
    Path(folder, "answer.json").write_text(json.dumps(answer))
