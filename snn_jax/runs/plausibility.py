"""Whether an imported ANN gets the input that it was trained on, judged without test examples."""

import copy
import dataclasses
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from snn_jax.data import Dataset, Split
from snn_jax.data.sources import array_files, feature_tables, npz
from snn_jax.errors import InputError
from snn_jax.graph.network import Network
from snn_jax.graph.running import Weights
from snn_jax.runs import datasets
from snn_jax.stages.conversion.diagnosis import at_chance
from snn_jax.stages.evaluation import measure_ann
from snn_jax.stages.measures.statistics import paired

EXAMPLES = 200  # of each split
TOO_FEW = 20  # on fewer images a good network may look like chance
SIGNIFICANT = 0.04  # a p-value
FEWEST_MISTAKES = 6  # that reach it, if all favour one side


def check_accuracy(
    config: ConfigDict, network: Network, weights: Weights, dataset: Dataset
) -> list[str]:
    """Refuses an ANN at chance, and warns of one that does clearly better on BGR than on RGB."""
    if network.time_bins and config.finetune.epochs:  # The SNN may yet learn from the order.
        return []
    images = dataset.train.subset(EXAMPLES, config.seed)
    answers = measure_ann(network, weights, images, config.precision).answers
    if len(images) >= TOO_FEW and (figures := at_chance(answers, images.labels)):
        raw = "pixels scaled as (p/255" if network.values == "pixels" else "values scaled as (v"
        raise InputError(
            f"The imported ANN is at chance: {figures}. Check that it was trained on {raw} − "
            f"{config.data.mean}) / {config.data.std} (data.mean and data.std), and "
            f"on the classes in this order: {', '.join(dataset.class_names[:3])!r:.80}, … To set "
            "another order, name each class by the number of its output. If it was trained on "
            "blue, green and red, set ann.channel_order=bgr."
        )
    is_colour = network.input_shape[2] == 3 and not dataset.preprocessing.is_measurement
    return _of_colours(config, network, weights, images, answers) if is_colour else []


def _of_colours(
    config: ConfigDict, network: Network, weights: Weights, images: Split, answers: np.ndarray
) -> list[str]:
    def is_right_reversed(rows: np.ndarray) -> np.ndarray:
        reversed_images = Split.of_arrays(images.read(rows)[..., ::-1])
        given = measure_ann(network, weights, reversed_images, config.precision).answers
        return given == images.labels[rows]

    right = answers == images.labels
    # Its mistakes are tried first, which spares most networks a second pass over all the images.
    mistakes = np.flatnonzero(~right)
    if len(mistakes) < FEWEST_MISTAKES or is_right_reversed(mistakes).mean() < 0.25:
        return []
    comparison = paired(right, other := is_right_reversed(np.arange(len(images))))
    if comparison["difference"] <= 0 or comparison["p_value"] >= SIGNIFICANT:
        return []
    order = "rgb" if config.ann.channel_order == "bgr" else "bgr"
    return [
        f"The imported ANN scores {right.mean():.1%} on {len(images)} training images, and "
        f"{other.mean():.1%} with red and blue exchanged. Set ann.channel_order={order}, in a new "
        "workdir."
    ]


def check_values(config: ConfigDict, network: Network, weights: Weights, dataset: Dataset) -> None:
    """Refuse arrays that became pixels, if the network does clearly better on them as saved."""
    path, readers = Path(config.data.path or "").expanduser(), (npz, array_files, feature_tables)
    is_arrays = config.data.path and any(reader.recognises(path) for reader in readers)
    if network.values == "real" or not is_arrays:
        return
    real_config = copy.deepcopy(config)
    real_config.data.values = "real"
    try:
        as_saved = _examples(
            datasets.dataset(real_config, None, network.input_shape, imported=True)
        )
    except InputError:  # such as an alpha channel, which only pixels have
        return
    as_pixels = _examples(dataset)
    if np.abs(as_saved - as_pixels / 255).max() <= 1 / 255:
        return
    labels = np.concatenate(
        [split.labels[:EXAMPLES] for split in (dataset.train, dataset.validation)]
    )

    def is_right(network: Network, x: np.ndarray) -> np.ndarray:
        return measure_ann(network, weights, Split.of_arrays(x), config.precision).answers == labels

    now = is_right(network, as_pixels)
    for mean, std in dict.fromkeys([(network.mean, network.std), (0.0, 1.0)]):
        real = is_right(dataclasses.replace(network, mean=mean, std=std, values="real"), as_saved)
        comparison = paired(now, real)
        if comparison["difference"] > 0 and comparison["p_value"] < SIGNIFICANT:
            raise InputError(
                f"The arrays were turned into 8-bit pixels, on which the imported ANN scores "
                f"{now.mean():.1%}. On the values as they were saved it scores {real.mean():.1%}, "
                f"over {len(labels)} training and validation examples. Set data.values=real, with "
                f"data.mean={mean} and data.std={std}."
            )


def _examples(dataset: Dataset) -> np.ndarray:
    return np.concatenate([split.first(EXAMPLES) for split in (dataset.train, dataset.validation)])
