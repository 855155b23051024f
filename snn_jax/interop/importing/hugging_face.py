"""A model's folder, as it is downloaded from Hugging Face."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

from snn_jax.errors import InputError
from snn_jax.interop.importing.refusals import printable
from snn_jax.kinds import COUNT, POSITIVE, SHARE, per_channel, plain

# In order of preference: a file that holds the network needs no assumptions.
_NETWORKS = ("model.onnx", "onnx/model.onnx", "*.onnx", "*.keras")
_WEIGHTS = ("model.safetensors", "pytorch_model.bin")
_LONGEST_JSON = 2**24
# Other architectures have a ResNet's tensors and compute something else with them.
_TIMM_RESNETS = r"(wide_)?resne(t\d+(_2)?|xt\d+_\d+x\d+d)"


class Card(NamedTuple):
    """What the folder says about its model."""

    file: Path
    side: int | None
    scaling: tuple[Any, Any] | None  # the mean and the standard deviation of its pixels
    class_names: tuple[str, ...]
    for_transformers: dict[str, Any] | None  # the config, if Transformers must build the model


def read_folder(folder: Path) -> Card:
    patterns = *_NETWORKS, *_WEIGHTS, "*.h5"
    file = next((file for pattern in patterns for file in sorted(folder.glob(pattern))), None)
    if file is None:
        fix = (
            "convert this TensorFlow SavedModel with tf2onnx, and give that file"
            if (folder / "saved_model.pb").exists()
            else "give the file itself"
        )
        raise InputError(
            f"{folder} is not a run folder, and holds no ONNX, Keras or {_WEIGHTS[0]} file; {fix}."
        )
    config, processor = (
        _json(folder / name) for name in ("config.json", "preprocessor_config.json")
    )
    for_transformers = file.name in _WEIGHTS and _needs_transformers(config)
    if file.name in _WEIGHTS and not for_transformers:
        _check_architecture(folder, config)
    timm: Any = (
        config.get("pretrained_cfg") if isinstance(config.get("pretrained_cfg"), dict) else config
    )
    side: Any = timm.get("input_size") or processor.get("crop_size") or processor.get("size")
    side = list(side.values()) if isinstance(side, dict) else side
    side = side[-1] if side and isinstance(side, list) else side
    mean, std = (plain(timm.get(key) or processor.get(f"image_{key}")) for key in ("mean", "std"))
    scaled = per_channel(SHARE).accepts(mean) and per_channel(POSITIVE).accepts(std)
    names = config.get("label_names") or config.get("id2label") or []
    names = [names.get(str(i)) for i in range(len(names))] if isinstance(names, dict) else names
    return Card(
        file,
        side if COUNT.accepts(side) else None,
        (mean, std) if scaled and processor.get("do_normalize", True) else None,
        tuple(map(str, names)) if isinstance(names, list) else (),
        config if for_transformers else None,
    )


def _needs_transformers(config: dict[str, Any]) -> bool:
    """Its plain ResNet classifiers are read from their tensors, which is quicker."""
    if config.get("model_type") != "resnet":
        return "model_type" in config and "architecture" not in config
    unusual = config.get("downsample_in_first_stage") or config.get("downsample_in_bottleneck")
    headless = "Classification" not in str(config.get("architectures", "Classification"))
    return bool(unusual or headless or config.get("hidden_act", "relu") != "relu")


def _check_architecture(folder: Path, config: dict[str, Any]) -> None:
    kind = config.get("architecture")
    if config.get("model_args"):
        kind = f"{kind} with changes"
    if kind and not re.fullmatch(_TIMM_RESNETS, str(kind)):
        raise InputError(
            f"{folder} holds a {printable(kind)}, and of timm's models only plain ResNets are read "
            "from a folder. Load it with timm and give it as module=, or export it to ONNX."
        )


def _json(path: Path) -> dict[str, Any]:
    if not path.is_file():
        return {}
    try:
        with path.open(encoding="utf-8-sig") as file:
            return dict(json.loads(file.read(_LONGEST_JSON)))
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({printable(error)}); download it again.") from error
