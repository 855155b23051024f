"""What tells one run's data, and its ANN, from another's."""

import hashlib
import json
import weakref
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from snn_jax.data import Dataset, Preprocessing, Split
from snn_jax.data.preprocessing import resize_box, stack_images
from snn_jax.runs.settings.config import as_stored, flatten

ANN_FIELDS = ("seed", "precision", "data.", "model.", "ann.")
_SAMPLED = 8  # examples of each split, in formats 1 to 5

_digests: weakref.WeakKeyDictionary[Split, str] = weakref.WeakKeyDictionary()


def fingerprint(dataset: Dataset) -> dict[str, list[str]]:
    """For run.json: the digests of the training, validation and test examples."""
    splits = dataset.train, dataset.validation, dataset.test
    for split in splits:
        if split not in _digests:  # The runs of a sweep share their splits.
            _digests[split] = split.digest()
    return {"digests": [_digests[split] for split in splits]}


def same_data(record: Mapping[str, Any], dataset: Dataset, splits: int = 3) -> bool:
    """Whether the run of `record` had these first `splits` of training, validation and test."""
    if "fingerprint" not in record or tuple(record["class_names"]) != dataset.class_names:
        return False
    if Preprocessing(**record["preprocessing"]) != dataset.preprocessing:
        return False
    stored = record["fingerprint"]
    if "digests" in stored:
        return stored["digests"][:splits] == fingerprint(dataset)["digests"][:splits]
    return _same_sample(stored, [dataset.train, dataset.validation, dataset.test][:splits])


def of_ann(record: Mapping[str, Any]) -> str:
    """A digest that two runs share only if all that goes into their ANNs is the same."""
    values = flatten(as_stored(record["config"]))
    del values["data.path"]  # The fingerprint stands for the data, wherever it lies.
    fields = {name: value for name, value in values.items() if name.startswith(ANN_FIELDS)}
    keys = "fingerprint", "class_names", "preprocessing", "own_module", "origin", "source"
    text = json.dumps([fields, *map(record.get, keys)], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def _same_sample(stored: Mapping[str, list], splits: list[Split]) -> bool:
    """Formats 1 to 5 know their data only by its labels and its first examples."""
    labels = [zlib.crc32(split.labels.astype("<i4").tobytes()) for split in splits]
    if labels != stored["labels"][: len(splits)]:
        return False
    samples = [list(map(x.read_original, range(min(_SAMPLED, len(x))))) for x in splits]
    # Image files may decode a little differently on another machine, and floats do not.
    floats = [b"".join(x.tobytes() for x in sample if x.dtype != np.uint8) for sample in samples]
    if "values" in stored and list(map(zlib.crc32, floats)) != stored["values"][: len(splits)]:
        return False
    brightness = [_brightness(x, splits[0].preprocessing) for sample in samples for x in sample]
    return np.allclose(brightness, stored["brightness"][: len(brightness)], rtol=0, atol=0.55)


def _brightness(image: np.ndarray, preprocessing: Preprocessing) -> float:
    """The mean of its centre. Stored fingerprints fix this crop, whatever the network sees."""
    size, target = np.array(image.shape[:2]), np.array(preprocessing.shape[:2])
    scaled = np.rint(size * (target / size).max() / preprocessing.crop_fraction)
    (top, left), (bottom, right) = ((scaled - target) // 2 + [[0], [1]] * target) * size / scaled
    view = resize_box(image, (left, top, right, bottom), preprocessing)
    mean = float(stack_images([view], 1, preprocessing).mean())
    return mean if preprocessing.values == "pixels" else 255 * mean
