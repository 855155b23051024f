"""What a Hugging Face folder says about its model's input. All of it is followed, or refused."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from snn_jax.data.preprocessing import INTERPOLATION
from snn_jax.errors import InputError
from snn_jax.interop.refusals import printable
from snn_jax.kinds import COUNT, FLAG, POSITIVE, Kind, number, per_channel, plain

_MEAN, _STD = per_channel(number("", lambda x: True)), per_channel(POSITIVE)
_SHARE = number("above 0 and at most 1", lambda x: 0 < x <= 1)
_FOLLOWED = {
    *("do_rescale", "rescale_factor", "rescale_offset", "include_top", "do_flip_channel_order"),
    *("do_normalize", "image_mean", "image_std"),
    *("do_resize", "size", "default_to_square", "resample"),
    *("do_center_crop", "crop_size", "crop_pct"),
}
# These concern the labels, or the form in which Transformers hands the pixels on.
_HARMLESS = (
    r"_.*|.*(_type|_class|_version|_labels|data_format)|auto_map|device|return_tensors"
    r"|do_convert_rgb|disable_grouping|ignore_index"
)
# What a file leaves out is the default of its class of processor. Each differs so from ViT's.
_CROPPING = {"default_to_square": False, "do_center_crop": True, "crop_size": 224}
_DEFAULTS: dict[str, dict[str, Any]] = {
    "deit": {"resample": 3, "size": 256, "do_center_crop": True, "crop_size": 224},
    "beit": {"resample": 3},
    "convnext": {"resample": 3, "default_to_square": False, "crop_pct": 0.875},
    "bit|clip": _CROPPING | {"resample": 3},
    "mobilenet": _CROPPING,
    "mobilevit": _CROPPING | {"resample": 3, "do_normalize": False, "do_flip_channel_order": True},
    "poolformer": _CROPPING | {"resample": 3, "crop_pct": 0.9},
    "levit": _CROPPING | {"resample": 3, "crop_pct": 0.875},
    "efficientnet": {"resample": 3, "include_top": True},
}
_CONVNEXT_SQUASHES_FROM = 384


class Input(NamedTuple):
    """How a picture becomes a model's input."""

    size: tuple[int, int] | None = None  # (H, W)
    view: dict[str, Any] = {}  # noqa: RUF012  `load_dataset`'s arguments on cropping and resizing
    scaling: tuple[Any, Any] | None = None  # pixels p become (p/255 − mean) / std
    bgr: bool = False
    assumed: tuple[str, ...] = ()


class _Fields(NamedTuple):
    file: Path
    values: dict[str, Any]

    def get(self, key: str, kind: Kind, default: Any = None) -> Any:
        value = plain(self.values.get(key))
        if value is not None and not kind.accepts(value):
            raise self.refusal(key)
        return default if value is None else value

    def refusal(self, *keys: str) -> InputError:
        named = " with ".join(f"{key}={self.values.get(key)!r:.60}" for key in keys)
        return InputError(
            f"{self.file} sets {printable(named)}, which cannot be followed; correct it there, or "
            "remove it and bring your images to the network's input yourself."
        )


def of_timm(file: Path, values: dict[str, Any]) -> Input:
    """`values` is the `pretrained_cfg` of a config.json."""
    fields = _Fields(file, values)
    size = fields.get("input_size", Kind("", lambda x: _are_counts(x, 3)))
    modes = {"center": "crop", "squash": "squash"}
    view = {
        "crop_fraction": fields.get("crop_pct", _SHARE),
        "interpolation": fields.get("interpolation", INTERPOLATION),
        "resize": modes.get(fields.get("crop_mode", Kind("", lambda x: x in [*modes]))),
    }
    scaling = fields.get("mean", _MEAN), fields.get("std", _STD)
    view = {key: value for key, value in view.items() if value}
    return Input(size and size[1:], view, None if None in scaling else scaling)


def of_transformers(file: Path, values: dict[str, Any]) -> Input:
    """`values` is a preprocessor_config.json."""
    given = {key: value for key, value in values.items() if value is not None}
    if "do_flip_channels" in given:  # its name in older folders
        given.setdefault("do_flip_channel_order", given.pop("do_flip_channels"))
    for key, value in given.items():
        if value and key not in _FOLLOWED and not re.fullmatch(_HARMLESS, key):
            raise _Fields(file, given).refusal(key)
    kind = str(given.get("image_processor_type") or given.get("feature_extractor_type")).lower()
    defaults = next((own for pattern, own in _DEFAULTS.items() if re.match(pattern, kind)), {})
    fields = _Fields(file, defaults | given)
    cut, (scaling, assumed) = _cut(fields, kind), _scaling(fields)
    bgr = fields.get("do_flip_channel_order", FLAG, False)
    return cut._replace(scaling=scaling, bgr=bgr, assumed=cut.assumed + assumed)


def _scaling(fields: _Fields) -> tuple[tuple[Any, Any], tuple[str, ...]]:
    """Transformers computes (factor·p − offset − mean) / std."""
    factor, offset, mean, std, assumed = 1.0, 0, 0.0, 1.0, tuple[str, ...]()
    if fields.get("do_rescale", FLAG, True):
        factor = fields.get("rescale_factor", POSITIVE, 1 / 255)
        offset = fields.get("rescale_offset", FLAG, False)
    own_std = np.array(fields.get("image_std", _STD, 0.5))
    if fields.get("do_normalize", FLAG, True):
        mean, std = fields.get("image_mean", _MEAN, 0.5), own_std  # type: ignore[assignment]
        if lacking := [key for key in ("image_mean", "image_std") if key not in fields.values]:
            assumed = (f"{fields.file.name} has no {' or '.join(lacking)}, so 0.5 is taken.",)
    if fields.get("include_top", FLAG, False):  # EfficientNet's divides once more
        std = std * own_std  # type: ignore[assignment]
    scaling = (np.add(mean, offset) / (255 * factor), np.divide(std, 255 * factor))
    return plain([values.round(12) for values in scaling]), assumed


def _cut(fields: _Fields, kind: str) -> Input:
    crop = _size(fields, "crop_size") if fields.get("do_center_crop", FLAG, False) else None
    if not (fields.get("do_resize", FLAG, True) and "size" in fields.values):
        if crop:
            raise fields.refusal("do_center_crop", "do_resize", "size")
        return Input()
    resample = fields.get("resample", Kind("", lambda x: x in range(6)), 2)
    height, width = size = _size(fields, "size")
    squashed = _names_both_sides(fields.values["size"], fields.get("default_to_square", FLAG, True))
    share, assumed = fields.get("crop_pct", _SHARE), tuple[str, ...]()
    if kind.startswith("convnext") and height >= _CONVNEXT_SQUASHES_FROM:
        squashed, share = True, None
    elif share and not (kind.startswith("levit") and squashed):
        squashed, crop = False, crop or size
        size = int(height / share), int(width / share)
    if not (crop or squashed):
        assumed = (
            f"{fields.file.name} keeps a picture's proportions; its central square is taken.",
        )
    crop = crop or size
    fraction = crop[0] / size[0]
    if fraction > 1 or crop[1] / size[1] != fraction:
        raise fields.refusal("crop_size", "size")
    view = {
        "crop_fraction": fraction,
        "interpolation": Image.Resampling(resample).name.lower(),
        "resize": "squash" if squashed else "crop",
    }
    return Input(crop, view, assumed=assumed)


def _size(fields: _Fields, key: str) -> tuple[int, int]:
    size = fields.values.get(key)
    if isinstance(size, dict):
        sides = {name: n for name, n in size.items() if n is not None}
        if sides.keys() == {"height", "width"}:
            size = [sides["height"], sides["width"]]
        elif sides.keys() == {"shortest_edge"}:
            size = sides["shortest_edge"]
    size = plain(size if isinstance(size, list) else [size, size])
    if not _are_counts(size, 2):
        raise fields.refusal(key)
    return size


def _names_both_sides(size: Any, default_to_square: bool) -> bool:
    if isinstance(size, dict):
        return not size.get("shortest_edge")
    return isinstance(size, list) or default_to_square


def _are_counts(values: Any, length: int) -> bool:
    return isinstance(values, tuple) and len(values) == length and all(map(COUNT.accepts, values))
