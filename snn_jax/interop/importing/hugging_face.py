"""A model's folder, as it is downloaded from Hugging Face."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

from snn_jax.errors import InputError
from snn_jax.interop.importing import preprocessors
from snn_jax.interop.refusals import printable
from snn_jax.kinds import COUNT

# In order of preference: a file that holds the network needs no assumptions.
_NETWORKS = ("model.onnx", "onnx/model.onnx", "*.onnx", "*.keras")
_WEIGHTS = ("model.safetensors", "pytorch_model.bin")
_PATTERNS = (*_NETWORKS, *_WEIGHTS, "*.h5", "onnx/*.onnx")
# The names that the hub's tools give to one model, in its formats and precisions.
_THE_MODEL = r"(pytorch_|tf_|keras_)?model(\.weights|_(fp16|quantized|u?int8|q4(f16)?|bnb4))?"
_CONFIG, _PREPROCESSOR, _PROCESSOR = (
    "config.json",
    "preprocessor_config.json",
    "processor_config.json",
)
_LABEL_LISTS = ("labels.txt", "classes.txt")
CARDS = (_CONFIG, _PREPROCESSOR, _PROCESSOR, *_LABEL_LISTS)  # all else that is read of a folder
# Other architectures have a ResNet's tensors and compute something else with them.
_TIMM_RESNETS = r"(wide_)?resne(t\d+(_2)?|xt\d+_\d+x\d+d)"


class Card(NamedTuple):
    """What the folder says about its model."""

    file: Path
    input: preprocessors.Input
    channels: int | None
    class_names: tuple[str, ...]
    for_transformers: dict[str, Any] | None  # the config, if Transformers must build the model


def read_folder(folder: Path) -> Card:
    file, *_ = files = model_files(folder)
    if len({re.sub(f"^{_THE_MODEL}$", "model", other.stem) for other in files}) > 1:
        listed = printable(", ".join(str(other.relative_to(folder)) for other in files))
        raise InputError(
            f"{folder} holds several models ({listed}); give one of these files or, to have the "
            "folder's class names and preprocessing too, move the others out of it."
        )
    config = _json(folder / _CONFIG)
    for_transformers = file.name in _WEIGHTS and _needs_transformers(config)
    if file.name in _WEIGHTS and not for_transformers:
        _check_architecture(folder, config)
    timm = config["pretrained_cfg"] if isinstance(config.get("pretrained_cfg"), dict) else config
    taken = _input(folder, timm)
    channels = timm["input_size"][0] if taken.size and "input_size" in timm else None
    channels = config.get("num_channels", channels)
    if files[1:]:
        which = f"The folder's files are taken to hold one model, and {file.name} is read."
        taken = taken._replace(assumed=(*taken.assumed, which))
    return Card(
        file,
        taken,
        channels if COUNT.accepts(channels) else None,
        _class_names(folder, config),
        config if for_transformers else None,
    )


def model_files(folder: Path) -> list[Path]:
    """The one to read comes first. macOS leaves a hidden twin beside each file that it copies."""
    found = (file for pattern in _PATTERNS for file in sorted(folder.glob(pattern)))
    if files := [file for file in dict.fromkeys(found) if not file.name.startswith(".")]:
        return files
    fix = "give the file itself"
    if (folder / "saved_model.pb").exists():
        fix = "convert this TensorFlow SavedModel with tf2onnx, and give that file"
    elif (folder / "model.safetensors.index.json").exists():
        fix = "load these shards with Transformers, and give the model as module="
    raise InputError(
        f"{folder} is not a run folder, and holds no ONNX, Keras or {_WEIGHTS[0]} file; {fix}."
    )


def _input(folder: Path, timm: dict[str, Any]) -> preprocessors.Input:
    if timm.keys() & {"input_size", "mean"}:
        return preprocessors.of_timm(folder / _CONFIG, timm)
    if processor := _json(folder / _PREPROCESSOR):
        return preprocessors.of_transformers(folder / _PREPROCESSOR, processor)
    if isinstance(nested := _json(folder / _PROCESSOR).get("image_processor"), dict):
        return preprocessors.of_transformers(folder / _PROCESSOR, nested)
    return preprocessors.Input()


def _class_names(folder: Path, config: dict[str, Any]) -> tuple[str, ...]:
    key = next((key for key in ("label_names", "id2label", "label2id") if config.get(key)), None)
    names = config[key] if key else _listed_names(folder)
    if isinstance(names, dict):
        pairs = [pair[::-1] if key == "label2id" else pair for pair in names.items()]
        numbered = {str(number): name for number, name in pairs}
        names = [numbered.get(str(number)) for number in range(len(numbered))]
    if not isinstance(names, list) or None in names:
        raise InputError(
            f"{key} in {folder / _CONFIG} does not name the outputs 0, 1, 2, …; "
            "correct it there, or remove it."
        )
    # Transformers writes these where nobody has named the classes.
    unnamed = names == [f"LABEL_{number}" for number in range(len(names))]
    return () if unnamed else tuple(map(str, names))


def _listed_names(folder: Path) -> list[str]:
    """One to a line, perhaps after its number."""
    files = [folder / name for name in _LABEL_LISTS if (folder / name).is_file()]
    if not files:
        return []
    try:
        text = files[0].read_text("utf-8-sig")
    except UnicodeDecodeError as error:
        raise InputError(f"{files[0]} is not in UTF-8; save it in that encoding.") from error
    lines = filter(None, map(str.strip, text.splitlines()))
    return [re.sub(rf"^{number}[\s:,]+", "", line) for number, line in enumerate(lines)]


def _needs_transformers(config: dict[str, Any]) -> bool:
    """Its plain ResNet classifiers are read from their tensors, which is quicker."""
    if config.get("model_type") != "resnet":
        return "model_type" in config and "architecture" not in config
    unusual = config.get("downsample_in_first_stage") or config.get("downsample_in_bottleneck")
    headless = "Classification" not in str(config.get("architectures", "Classification"))
    return bool(unusual or headless or config.get("hidden_act", "relu") != "relu")


def _check_architecture(folder: Path, config: dict[str, Any]) -> None:
    kind = config.get("architecture")
    if config.get("model_args") or config.get("global_pool", "avg") != "avg":
        kind = f"{kind} with changes"
    if kind and not re.fullmatch(_TIMM_RESNETS, str(kind)):
        raise InputError(
            f"{folder} holds a {printable(kind)}, and of timm's models only plain ResNets are read "
            "from a folder. Load it with timm and give it as module=, or export it to ONNX."
        )


def _json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes())) if path.is_file() else {}
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({printable(error)}); download it again.") from error
