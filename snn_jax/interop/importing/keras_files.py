"""What a `.keras` or `.h5` file says about its network, before Keras is allowed to load it."""

import io
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from snn_jax.errors import InputError
from snn_jax.interop.extras import require
from snn_jax.interop.importing.functions import Declared
from snn_jax.interop.importing.refusals import printable
from snn_jax.interop.limits import check_size

_CODE = (
    *("Lambda", "__lambda__", "function", "TFOpLambda", "SlicingOpLambda"),
    *("TorchModuleWrapper", "TFSMLayer", "JaxLayer", "FlaxLayer"),
)


def inspect_file(path: Path) -> Declared | None:
    """Refuse a file that holds code or points to other files. Returns the shape of its input."""
    h5py = require("h5py", "keras", f"Reading {path.name}")
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                check_size(path.name, sum(entry.file_size for entry in archive.infolist()))
                text, weights = archive.read("config.json"), archive.read("model.weights.h5")
            with h5py.File(io.BytesIO(weights)) as file:
                _check_weights(path, file)
        else:
            with h5py.File(path) as file:
                _check_weights(path, file)
                text = file.attrs.get("model_config")
        objects = list(_objects(json.loads(text or "null"), "the model"))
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
    if code := dict.fromkeys(name for name, entry in objects if _is_code(entry)):
        raise InputError(
            f"{path.name} holds Python code or a class of its own in {printable(', '.join(code))}, "
            "and no code is run from a file. Use Keras's own layers there or, if you trust the "
            "file, load it yourself with KERAS_BACKEND=jax and give it as module=, or export it "
            "to ONNX."
        )
    configs = (entry["config"] for _, entry in objects if isinstance(entry.get("config"), dict))
    shapes = (config.get("batch_shape") or config.get("batch_input_shape") for config in configs)
    shape = next(filter(None, shapes), None)
    return shape[1:] if isinstance(shape, list) else None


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


def _is_code(entry: dict) -> bool:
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
