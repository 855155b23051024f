"""What a `.keras` or `.h5` file says about its network, before Keras is allowed to load it."""

import io
import json
import shutil
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from snn_jax.errors import InputError
from snn_jax.interop.importing import keras_2
from snn_jax.interop.importing.functions import Declared
from snn_jax.interop.refusals import check_size, printable, require

_CODE = (
    *("Lambda", "__lambda__", "function", *keras_2.OPERATOR_LAYERS),
    *("TorchModuleWrapper", "TFSMLayer", "JaxLayer", "FlaxLayer"),
)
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
    if code and is_old:
        raise InputError(
            f"{path.name} holds Python code, or an operator that is not read, in "
            f"{printable(', '.join(code))}, and no code is run from a file. If you trust it, load "
            "it with Keras 2, convert it with tf2onnx, and give that file."
        )
    if code:
        raise InputError(
            f"{path.name} holds Python code or a class of its own in {printable(', '.join(code))}, "
            "and no code is run from a file. Use Keras's own layers there or, if you trust the "
            "file, load it yourself with KERAS_BACKEND=jax and give it as module=, or export it "
            "to ONNX."
        )
    configs = (entry["config"] for _, entry in objects if isinstance(entry.get("config"), dict))
    shapes = (config.get("batch_shape") or config.get("batch_input_shape") for config in configs)
    shape = next(filter(None, shapes), None)
    return Saved(
        config, shape[1:] if isinstance(shape, list) else None, is_old, backend == "theano"
    )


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
