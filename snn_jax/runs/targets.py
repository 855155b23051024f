"""Matching a network with data whose targets are not one class for each example."""

import dataclasses
import logging
import math

import numpy as np

from snn_jax.data import Dataset, Split
from snn_jax.data.targets import BY_STEP, NO_CLASS, is_within
from snn_jax.errors import InputError
from snn_jax.graph.nodes import Graph
from snn_jax.stages.measures.fidelity import MAX_BYTES

logger = logging.getLogger(__name__)


def predicts_classes(graph: Graph, split: Split, classes: int) -> bool:
    """Whether the graph's outputs are meant as the scores of this split's labels."""
    shape = graph.nodes[graph.output].shape
    return split.has_labels and (graph.gives_scores or shape == (classes,))


def as_recorded(graph: Graph, dataset: Dataset, class_names: tuple[str, ...]) -> Dataset:
    """Data that is loaded again, as the run with these `class_names` had it."""
    if dataset.train.has_labels and class_names:
        return dataset
    if dataset.train.target_kind in BY_STEP:
        return dataset
    return without_classes(graph, dataset, class_names)


def without_classes(graph: Graph, dataset: Dataset, output_names: tuple[str, ...]) -> Dataset:
    """`dataset` with targets in the outputs' shape, or with none. Its classes name the outputs."""
    shape = graph.nodes[graph.output].shape
    if dataset.train.has_labels and _as_numbers(dataset.class_names, shape) is None:
        logger.warning("%s gives no scores of classes, so the labels are not used.", graph.name)
    splits = dataset.train, dataset.validation, dataset.test
    train, validation, test = (with_targets(graph, x, dataset.class_names) for x in splits)
    if not graph.gives_scores or train.targets is not None:
        output_names = ()
    elif len(output_names) != shape[0]:
        output_names = tuple(map(str, range(shape[0])))
    return Dataset(train, validation, test, output_names, dataset.preprocessing)


def with_targets(graph: Graph, split: Split, class_names: tuple[str, ...]) -> Split:
    """Labels that are whole numbers are the targets of a network with one output."""
    if split.target_kind in BY_STEP:
        return split
    shape, targets = graph.nodes[graph.output].shape, split.originals.targets
    if split.has_labels and (numbers := _as_numbers(class_names, shape)) is not None:
        targets = numbers[split.originals.labels]
    return split.without_classes(None if targets is None else _in_shape(targets, shape, graph.name))


def check_size(graph: Graph, split: Split) -> None:
    """The outputs are kept, to compare them with the targets or with another network's."""
    steps = split.example_shape[0] if split.target_kind in BY_STEP else 1
    fit = MAX_BYTES // (4 * steps * math.prod(graph.nodes[graph.output].shape))
    if len(split) > fit:
        raise InputError(
            f"The outputs for {len(split):,} test examples would take over {MAX_BYTES / 1e9:g} GB; "
            f"use at most {fit:,}, as with data.test_examples={fit}."
        )


def unlabelled_as(split: Split, label: int | None) -> Split:
    """`split`, with this class at each of an example's own steps that has none."""
    if label is None:
        return split
    if split.target_kind != "classes_by_step" or label >= len(split.class_names or ()):
        raise InputError(
            f"data.unlabelled_class is {label}, which is none of the data's classes by step; "
            "set it to None."
        )
    targets, lengths = split.originals.targets, split.originals.lengths
    assert targets is not None and lengths is not None
    lacks_class = (targets == NO_CLASS) & is_within(lengths, targets.shape[1])
    filled = dataclasses.replace(split.originals, targets=np.where(lacks_class, label, targets))
    return dataclasses.replace(split, originals=filled)


def _as_numbers(class_names: tuple[str, ...], shape: tuple[int, ...]) -> np.ndarray | None:
    are_numbers = all(name.removeprefix("-").isdecimal() for name in class_names)
    return np.array(class_names, np.float32) if shape == (1,) and are_numbers else None


def _in_shape(targets: np.ndarray, shape: tuple[int, ...], name: str) -> np.ndarray:
    """Maps may be saved with their channels last, as the input is, or first."""
    layouts = [targets]
    if targets.ndim > 2:
        layouts += [np.moveaxis(targets, -1, 1), np.moveaxis(targets, 1, -1)]
    for layout in layouts:
        if [n for n in layout.shape[1:] if n > 1] == [n for n in shape if n > 1]:
            return layout.reshape(len(targets), *shape)
    raise InputError(
        f"{name} returns {shape} for each example, and the data's labels are neither classes nor "
        f"of that shape, but {targets.shape[1:]}; give them in that shape, or leave them out."
    )
