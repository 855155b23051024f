"""Checks that networks, weights, images and labels fit each other, for commands and functions."""

import dataclasses
import logging
from typing import Any

import jax
import numpy as np
from flax.traverse_util import flatten_dict

from snn_jax import conflicts
from snn_jax.data import Dataset, Preprocessing, Split
from snn_jax.data.preprocessing import conform_images
from snn_jax.data.source import LabelledImages
from snn_jax.errors import InputError
from snn_jax.graph.checks import check_convertible
from snn_jax.graph.network import Network
from snn_jax.kinds import nearest
from snn_jax.simulation.snn import SNN, Rule, Simulation

logger = logging.getLogger(__name__)

_MAKERS: dict[type, str] = {
    Network: "snn_jax.Network(module, image_shape)",
    Simulation: "snn_jax.Simulation(timesteps)",
    Rule: "snn_jax.Rule(surrogate)",
    SNN: "the `snn` that convert returns, or the first result of finetune",
    dict: "the first result of train_ann, network.init() or snn.weights",
    Dataset: "what snn_jax.data.load_dataset returns",
    Split: "a dataset's `test`, `validation` or `train`, or (images, labels)",
}


def check_type(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise InputError(f"`{name}` is a {type(value).__name__}; give {_MAKERS[kind]}.")


def check_simulation(network: Network, simulation: Simulation) -> None:
    """Refuse a network that cannot run on this input."""
    check_type("network", network, Network)
    check_type("simulation", simulation, Simulation)
    mean, std = np.asarray(network.mean), np.asarray(network.std)
    if simulation.encoding == "poisson" and np.any(np.maximum(mean, 1 - mean) > std + 1e-6):
        raise InputError(
            "data.mean and data.std scale pixels beyond [-1, 1], which Poisson input cannot "
            "carry; set both to 0.5, or set snn.encoding=direct."
        )
    check_convertible(network.graph, simulation.encoding)


def check_weights(network: Network, weights: Any) -> None:
    check_type("network", network, Network)
    if not hasattr(weights, "keys"):
        check_type("weights", weights, dict)
    found = {path: np.shape(x) for path, x in flatten_dict(weights).items()}
    for path, shape in network.graph.weights.items():
        if found.get(path) != shape:
            raise InputError(
                f"The weights are another network's: {'.'.join(path)} is "
                f"{found.get(path, 'missing')}, not {shape}; give {_MAKERS[dict]}."
            )


def check_snn(network: Network, snn: SNN) -> None:
    check_type("snn", snn, SNN)
    check_weights(network, snn.weights)
    for name, values in ("thresholds", snn.thresholds), ("leaks", snn.leaks):
        if not isinstance(values, tuple | list) or len(values) != len(network.layers):
            raise InputError(
                f"snn.{name} must be a tuple for the network's {len(network.layers)} layers of "
                "neurons; from the paper's v, use SNN.from_paper_thresholds(weights, v)."
            )
    for layer, theta in zip(network.layers, snn.thresholds, strict=True):
        sides = zip(np.shape(theta)[::-1], layer.shape[::-1], strict=False)
        known = not isinstance(theta, jax.core.Tracer)
        if any(n not in (1, m) for n, m in sides) or (known and not np.all(np.asarray(theta) > 0)):
            raise InputError(f"Give {layer.name} a threshold above 0, or one per channel.")


def check_rule(rule: Rule | None, simulation: Simulation) -> Rule:
    rule = Rule() if rule is None else rule
    check_type("rule", rule, Rule)
    check_type("simulation", simulation, Simulation)
    conflicts.check_window(rule.window, simulation.timesteps)
    return rule


def as_images(network: Network, images: Any) -> Any:
    """uint8 [N, H, W, C], from any form that `Run.predict` takes."""
    shape: tuple[int, ...] = getattr(images, "shape", ())
    if shape[1:] == network.image_shape and shape[0] and images.dtype == np.uint8:
        return images
    if isinstance(images, jax.core.Tracer | Split | Dataset):
        raise InputError(
            f"Give the images as an array of uint8 [N, {', '.join(map(str, network.image_shape))}],"
            " such as split.read(range(N))."
        )
    return conform_images(images, Preprocessing(*network.image_shape))


def as_keys(key: Any, images: int) -> jax.Array:
    """One random key per image."""
    key = jax.random.key(0) if key is None else key
    if getattr(key, "dtype", None) == np.uint32 and key.shape[-1:] == (2,):
        key = jax.random.wrap_key_data(key)
    typed = hasattr(key, "dtype") and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not typed or key.shape not in ((), (images,)):
        raise InputError("Give `key` as jax.random.key(seed), or as one such key per image.")
    return key if key.shape else jax.random.split(key, images)


def as_dataset(network: Network, dataset: Dataset) -> Dataset:
    """`dataset` with labels that number the network's outputs."""
    check_type("dataset", dataset, Dataset)
    splits = {name: getattr(dataset, name) for name in ("train", "validation", "test")}
    labels = _outputs_of(network, dataset.class_names)
    relabelled: Any = {name: _relabel(network, split, labels) for name, split in splits.items()}
    return dataclasses.replace(dataset, **relabelled)


def as_split(network: Network, split: Split | tuple[Any, Any]) -> Split:
    """`split`, or (images, labels), with labels that number the network's outputs."""
    if isinstance(split, tuple | list) and len(split) == 2:
        return _from_arrays(network, np.asarray(as_images(network, split[0])), np.asarray(split[1]))
    check_type("split", split, Split)
    assert isinstance(split, Split)
    names = split.class_names or network.class_names
    return _relabel(network, split, _outputs_of(network, names or _numbers(network.classes)))


def _from_arrays(network: Network, images: np.ndarray, labels: np.ndarray) -> Split:
    if labels.shape != (len(images),) or not np.isin(labels, range(network.classes)).all():
        raise InputError(
            f"Give {len(images)} labels, one per image, from 0 to {network.classes - 1}."
        )
    originals = LabelledImages(labels.astype(np.int32), images.__getitem__)
    return Split(originals, Preprocessing(*network.image_shape), None, np.arange(len(images)))


def _relabel(network: Network, split: Split, outputs: np.ndarray) -> Split:
    if split.preprocessing.shape != network.image_shape:
        raise InputError(
            f"The images are {split.preprocessing.shape}, and the network takes "
            f"{network.image_shape}; load them with its image_size, or evaluate on "
            "(images, labels), which are resized."
        )
    if split.originals.labels.max() >= len(outputs):
        raise InputError(f"The data has more classes than the network's {network.classes} outputs.")
    return split.relabelled(outputs, network.class_names)


def _outputs_of(network: Network, names: tuple[str, ...]) -> np.ndarray:
    """The network's output for each class."""
    known = network.class_names or _numbers(network.classes)
    if not network.class_names and len(names) == network.classes:
        known = names
    unknown = [name for name in names if name not in known]
    if not unknown:
        return np.array([known.index(name) for name in names], np.int32)
    if len(unknown) == len(names) == network.classes:
        logger.warning("The data shares no class name with the network; going by their order.")
        return np.arange(len(names), dtype=np.int32)
    if network.class_names:
        raise InputError(
            f"The network has no class {unknown[0]!r}; rename it, perhaps to "
            f"{nearest(unknown[0], known)!r}, or leave its images out."
        )
    raise InputError(
        f"The network has {network.classes} outputs and the data {len(names)} classes; give its "
        f"last layer {len(names)} features, or name its outputs with Network(..., class_names=...)."
    )


def _numbers(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(count)))
