"""Labelled data as a network takes it: its input's form, and targets that fit its outputs."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from snn_jax.data import Dataset, Split
from snn_jax.data.class_names import match_classes
from snn_jax.data.frames import as_frames, padded
from snn_jax.data.partition import draw_evenly, hold_out
from snn_jax.data.sources.recordings import labels_and_reader
from snn_jax.data.targets import BY_STEP
from snn_jax.errors import InputError
from snn_jax.graph.checks import check_one_output
from snn_jax.graph.network import Network
from snn_jax.kinds import nearest

Arrays = tuple[ArrayLike, ArrayLike]  # (x, y)
MOST_HELD_OUT = 1000


def as_dataset(network: Network, dataset: Any, needs_labels: bool = True) -> Dataset:
    """Of arrays, a fifth is held out for validation: always the same ones, and 1,000 at most."""
    dataset = _binned(network, dataset)
    if not needs_labels and (x := _without_labels(network, dataset)) is not None:
        examples = Split.of_arrays(np.asarray(network.as_examples(x)))
        return _dataset_of(network, examples.without_classes())
    if _is_pair(dataset):
        return _dataset_of(network, as_split(network, dataset))
    if not isinstance(dataset, Dataset):
        raise InputError(
            f"`dataset` is a {type(dataset).__name__}; give what snn_jax.data.load_dataset "
            "returns, or arrays (x, y)."
        )
    if not dataset.train.has_labels:
        _check_targets(network, dataset.train, needs_labels)
        return dataset
    outputs = _outputs_of(network, dataset.class_names)
    return dataclasses.replace(
        dataset,
        train=_relabel(network, dataset.train, outputs),
        validation=_relabel(network, dataset.validation, outputs),
        test=_relabel(network, dataset.test, outputs),
    )


def as_split(network: Network, split: Split | Arrays, needs_labels: bool = True) -> Split:
    split = _binned(network, split)
    if isinstance(split, Split):
        if not split.has_labels:
            _check_targets(network, split, needs_labels)
            return split
        names = split.class_names or network.class_names or _numbers(network.classes)
        return _relabel(network, split, _outputs_of(network, names))
    if not _is_pair(split):
        raise InputError(
            f"`split` is a {type(split).__name__}; give a dataset's `test`, `validation` or "
            "`train`, or arrays (x, y)."
        )
    check_one_output(network.graph, "is set against labels")
    x = np.asarray(network.as_examples(split[0]))
    y = np.asarray(split[1])
    if y.shape[:1] != (len(x),):
        raise InputError(f"Give {len(x)} labels, one per image, along the first axis of y.")
    kind = network.targets or _kind_for(network, y, x.shape[1] if x.ndim == 5 else None)
    if kind != "classes":
        made = Split.of_arrays(x, targets=y, target_kind=kind)
        _check_targets(network, made)
        return made
    if _is_one_hot(y, network.classes):
        y = y.argmax(1)
    if y.ndim > 1 or not np.isin(y, range(network.classes)).all():
        raise InputError(f"Give {len(x)} labels, one per image, from 0 to {network.classes - 1}.")
    return Split.of_arrays(x, y)


def check_by_example(split: Split) -> None:
    if split.target_kind in BY_STEP:
        raise InputError(
            "An ANN sees only the mean frame, so it has no answers by step; train the SNN from "
            "scratch, beginning with convert(network, network.init(), ..., method='scratch')."
        )


def _kind_for(network: Network, y: np.ndarray, frames: int | None) -> str:
    """The one kind of targets that y can be, for a network with these outputs."""
    outputs, shape = network.classes, y.shape[1:]
    if (outputs > 1 and not shape) or _is_one_hot(y, outputs):
        return "classes"
    single = outputs == 1
    fits = {
        "values": shape == (outputs,) or (single and not shape),
        "classes_by_step": shape == (frames,) and not single,
        "values_by_step": shape == (frames, outputs) or (single and shape == (frames,)),
    }
    if sum(fits.values()) != 1:
        raise InputError(
            f"y has shape {y.shape}, and the network {outputs} output(s); give {len(y)} labels or "
            f"[{len(y)}, {outputs}] values, or say what y holds with Network(..., targets=...)."
        )
    return max(fits, key=fits.__getitem__)


def _is_one_hot(y: np.ndarray, classes: int) -> bool:
    is_binary = y.shape[1:] == (classes,) and classes > 1 and np.isin(y, (0, 1)).all()
    return bool(is_binary and np.all(y.sum(1) == 1))


def _binned(network: Network, data: Any) -> Any:
    """Arrays (x, y) of a data set of pairs (events, label), as Tonic's are. Other data as it is."""
    is_indexed = hasattr(data, "__getitem__") and hasattr(data, "__len__")
    if not (network.time_bins and is_indexed) or _is_pair(data) or getattr(data, "ndim", 1) > 1:
        return data
    labels, read = labels_and_reader(data, "The recordings")
    recordings = map(read, range(len(labels)))
    frames = [as_frames(content, network.preprocessing, name) for name, content in recordings]
    return padded(frames), labels


def _is_pair(data: Any) -> bool:
    return isinstance(data, tuple | list) and len(data) == 2


def _without_labels(network: Network, data: Any) -> Any:
    """x, if `data` is x alone, or x with no classes beside it. Conversion reads no targets."""
    if not _is_pair(data):
        return data if hasattr(data, "shape") else None
    y = np.asarray(data[1])
    has_fractions = y.dtype.kind == "f" and np.any(y % 1)
    is_classifier = network.classes > 1 and len(network.output_shape) == 1
    is_one_each = y.ndim == 1 or _is_one_hot(y, network.classes)
    return None if is_classifier and is_one_each and not has_fractions else data[0]


def _dataset_of(network: Network, everything: Split) -> Dataset:
    if len(everything) < 2:
        raise InputError("Give at least two examples: one to learn from, and one to validate on.")

    def part(rows: np.ndarray) -> Split:
        balanced_order = draw_evenly(everything.labels[rows], None, seed=0)
        return dataclasses.replace(everything, rows=rows[balanced_order])

    held_out = min(MOST_HELD_OUT, max(1, len(everything) // 5))
    train, validation = map(part, hold_out(everything.labels, held_out, seed=0))
    test = dataclasses.replace(everything, rows=everything.rows[:0])
    names = network.class_names or _numbers(network.classes)
    return Dataset(train, validation, test, names, everything.preprocessing)


def _check_targets(network: Network, split: Split, needed: bool = True) -> None:
    """Of a split that lacks one class for each example."""
    _check_input(network, split)
    targets, outputs = split.targets, network.classes
    if not needed:
        return
    if targets is None or len(network.output_shape) > 1:
        raise InputError(
            "Training and accuracy need classes or values, and a network with a row of outputs; "
            "give those, or compare the outputs of simulate with those of network.apply."
        )
    if split.target_kind == "classes_by_step":
        names = network.class_names or split.class_names
        fits = targets.max() < outputs and (split.class_names or names) == names
    else:
        fits = targets.shape[-1] == outputs
    if not fits:
        raise InputError(
            f"The data's {split.target_kind} are not those of the network's {outputs} output(s); "
            "give its last layer one feature for each class or value."
        )


def _check_input(network: Network, split: Split) -> None:
    if split.preprocessing.shape != network.input_shape:
        raise InputError(
            f"The images are {split.preprocessing.shape}, and the network takes "
            f"{network.input_shape}; load them with its image_size, or evaluate on "
            "(images, labels), which are resized."
        )
    if split.preprocessing.values != network.values:
        raise InputError(
            f"The data has values={split.preprocessing.values!r}, and the network "
            f"values={network.values!r}; give load_dataset and Network the same."
        )


def _relabel(network: Network, split: Split, outputs: np.ndarray) -> Split:
    _check_input(network, split)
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
    # They may be named by number, or otherwise than in the network but beyond doubt.
    if (match := match_classes(names, known, network.classes)) and not match.assumed:
        return np.array(match.outputs, np.int32)
    if len(unknown) == len(names) == network.classes and known == _numbers(network.classes):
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
