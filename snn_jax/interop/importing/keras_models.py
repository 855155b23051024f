"""Keras 3 on its JAX backend is a JAX function. A file is inspected before Keras may load it.

A process keeps the backend that Keras was first imported with. So unless that is JAX already, the
model is read in a process of its own, and the user's choice stays as it is.
"""

import io
import json
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from snn_jax.errors import InputError
from snn_jax.interop.importing import functions, keras_2
from snn_jax.interop.importing.functions import Declared, Imported, Source
from snn_jax.interop.refusals import check_size, missing, printable, require

_CODE = (
    *("Lambda", "__lambda__", "function", *keras_2.OPERATOR_LAYERS),
    *("TorchModuleWrapper", "TFSMLayer", "JaxLayer", "FlaxLayer"),
)
_LOAD_ON_JAX = "load it with KERAS_BACKEND=jax and give it as module=, or export it to ONNX"
_CONFIG, _METADATA, _WEIGHTS = "config.json", "metadata.json", "model.weights.h5"


class Saved(NamedTuple):
    config: dict[str, Any]
    declared: Declared | None  # the shape of its input
    is_old: bool  # from before Keras 3
    from_theano: bool


def config_beside(path: Path) -> Path | None:
    """For Hugging Face, Keras saves the parts of a `.keras` file in a folder."""
    config = path.with_name(_CONFIG)
    return config if path.name == _WEIGHTS and config.is_file() else None


def as_one_file(path: Path, folder: Path) -> Path:
    """A copy in `folder`, with the suffix that Keras goes by and that a download may have lost."""
    if not (config := config_beside(path)):
        copy = folder / ("model.keras" if zipfile.is_zipfile(path) else "model.h5")
        return Path(shutil.copyfile(path, copy))
    with zipfile.ZipFile(copy := folder / "model.keras", "w") as archive:
        archive.writestr(_CONFIG, config.read_text("utf-8-sig"))
        archive.writestr(_WEIGHTS, path.read_bytes())
    return copy


def inspect_file(path: Path) -> Saved:
    """Refuses a file that holds code or points to other files."""
    h5py = require("h5py", f"Reading {path.name}")
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                check_size(path.name, sum(entry.file_size for entry in archive.infolist()))
                text, weights = archive.read(_CONFIG), archive.read(_WEIGHTS)
                has_notes = _METADATA in archive.namelist()
                notes = json.loads(archive.read(_METADATA)) if has_notes else {}
            with h5py.File(io.BytesIO(weights)) as file:
                _check_weights(path, file)
        else:
            with h5py.File(path) as file:
                _check_weights(path, file)
                notes, beside = dict(file.attrs), config_beside(path)
                text = beside.read_bytes() if beside else notes.get("model_config", b"")
        config = json.loads(text or "null", object_hook=_without_tuples)
        objects = list(_objects(config, "the model"))
        version, backend = (_as_text(notes.get(key, "")) for key in ("keras_version", "backend"))
    except InputError:
        raise
    except Exception as error:  # the type depends on where the damage lies
        raise InputError(
            f"{path.name} is damaged, or is not a Keras model ({printable(error)}); "
            "download it again, or save it with model.save('model.keras')."
        ) from error
    if not objects:
        raise InputError(
            f"{path.name} holds weights but no network; load them into the model in Keras, and "
            "save that with model.save('model.keras')."
        )
    is_old = version.startswith(("1.", "2."))
    code = dict.fromkeys(name for name, entry in objects if _is_code(entry, is_old))
    if code:
        fix = "load it with Keras 2 and convert it with tf2onnx" if is_old else _LOAD_ON_JAX
        raise InputError(
            f"{path.name} holds Python code, or a class or an operator that is not read, in "
            f"{printable(', '.join(code))}, and no code is run from a file. If you trust it, {fix}."
        )
    configs = (entry["config"] for _, entry in objects if isinstance(entry.get("config"), dict))
    shapes = (config.get("batch_shape") or config.get("batch_input_shape") for config in configs)
    declared = next((shape[1:] for shape in shapes if isinstance(shape, list)), None)
    return Saved(config, declared, is_old, backend == "theano")


def _as_text(attribute: Any) -> str:
    return attribute.decode() if isinstance(attribute, bytes) else str(attribute)


def _without_tuples(entry: dict[str, Any]) -> Any:
    """The `.h5` files of Keras 2 mark their tuples and shapes."""
    is_marked = entry.get("class_name") in ("__tuple__", "TensorShape") and "items" in entry
    return entry["items"] if is_marked else entry


def _objects(node: Any, layer: str) -> Iterator[tuple[str, dict]]:
    """Everything that Keras would build, each with the name of its layer."""
    if isinstance(node, dict):
        if "class_name" in node:
            config = node.get("config")
            layer = str(config.get("name", layer)) if isinstance(config, dict) else layer
            yield layer, node
        node = [value for key, value in node.items() if key != "compile_config"]
    for child in node if isinstance(node, list) else ():
        yield from _objects(child, layer)


def _is_code(entry: dict, is_old: bool) -> bool:
    if is_old and entry["class_name"] in keras_2.OPERATOR_LAYERS:
        config = entry.get("config")
        return not (isinstance(config, dict) and str(config.get("function")) in keras_2.OPERATORS)
    package = str(entry.get("module") or "keras").partition(".")[0]
    custom = entry.get("registered_name") and "module" in entry and not entry["module"]
    return bool(entry["class_name"] in _CODE or package != "keras" or custom)


def _check_weights(path: Path, file: Any) -> None:
    import h5py

    sizes: list[int] = []

    def is_elsewhere(name: str, link: Any) -> bool | None:
        if not isinstance(link, h5py.HardLink):
            return True
        if isinstance(entry := file[name], h5py.Dataset):
            sizes.append(entry.nbytes)
            return bool(entry.external or entry.is_virtual) or None
        return None

    if file.visititems_links(is_elsewhere):
        raise InputError(
            f"{path.name} takes weights from other files, which are not read; "
            "save the model as one file, with model.save('model.keras')."
        )
    check_size(path.name, sum(sizes))


def open_file(path: Path) -> Source:
    if not (_on_jax() or find_spec("keras")):
        raise missing("keras", f"Reading {path.name}")
    saved, config = inspect_file(path), config_beside(path)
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
    layouts = functions.layouts(name, pixels.shape[1:], False, _declared(model))
    return functions.read_function(name, lambda x: model(x, training=False), pixels, layouts)


def _read_file(path: Path, name: str, pixels: np.ndarray) -> Imported:
    with tempfile.TemporaryDirectory() as folder:
        if not _on_jax():
            return _in_own_process(path, name, pixels, Path(folder, "answer"))
        saved, copy = inspect_file(path), as_one_file(path, Path(folder))
        try:
            model = _loaded(copy, saved)
        except Exception as error:  # each layer's constructor has its own
            raise InputError(
                f"Keras cannot load {name} ({printable(error)}); export it to ONNX from the "
                "version of Keras that saved it."
            ) from error
    return _read(model, name, pixels)


def _loaded(path: Path, saved: Saved) -> Any:
    import keras

    # Keras 3 writes a plain Sequential to an `.h5` file as Keras 2 did.
    in_old_format = path.suffix == ".h5" and "__keras_tensor__" not in str(saved.config)
    if saved.is_old or in_old_format:
        return keras_2.load(path, saved.config, saved.is_old, saved.from_theano)
    return keras.saving.load_model(path, compile=False, safe_mode=True)


def _in_own_process(path: Path, name: str, pixels: np.ndarray, answer: Path) -> Imported:
    settings = {"KERAS_BACKEND": "jax", "JAX_PLATFORMS": "cpu"}
    settings["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
    command = [sys.executable, "-P", "-c", f"import keras, {__name__} as reader; reader.serve()"]
    request = pickle.dumps((path, name, pixels, answer))
    process = subprocess.run(command, input=request, env=os.environ | settings, capture_output=True)
    if not answer.exists():
        cause = printable(process.stderr.decode(errors="replace").strip().rpartition("\n")[2])
        raise InputError(f"Keras stopped on {name} ({cause}); run: pip install --upgrade keras")
    if isinstance(result := pickle.loads(answer.read_bytes()), InputError):
        raise result
    functions.logger.info("Imported %s. Its logits agree with Keras's.", name)
    return result


def serve() -> None:
    """The other end of `_in_own_process`."""
    path, name, pixels, answer = pickle.load(sys.stdin.buffer)
    try:
        answer.write_bytes(pickle.dumps(_read_file(path, name, pixels)))
    except InputError as error:
        answer.write_bytes(pickle.dumps(error))
