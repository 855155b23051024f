"""From a config's `data` fields to its data set."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

from ml_collections import ConfigDict

from snn_jax.data import Dataset, Preprocessing, load_dataset
from snn_jax.data.augmentation import check_augmentation
from snn_jax.errors import InputError
from snn_jax.runs.settings.config import takes_frames
from snn_jax.runs.settings.fields import DEFAULTS

logger = logging.getLogger(__name__)


def dataset(
    config: ConfigDict,
    earlier: Mapping[str, Any] | None = None,
    shape: Any = None,
    imported: bool = False,
    load: Callable[..., Dataset] = load_dataset,
    view: Mapping[str, Any] | None = None,
) -> Dataset:
    """With the record of an `earlier` run, images get the levels and labels that they had there.

    A network that is `imported` may fix their `shape`, and ask for a `view`: values for those
    fields on cropping and resizing that the config leaves at their defaults.
    """
    like = Preprocessing(**earlier["preprocessing"]) if earlier else None
    fixed = earlier if earlier and "origin" in earlier else None
    if fixed and not imported:
        shape = Preprocessing(**fixed["preprocessing"]).shape
    if shape and config.data.image_size:
        shape = config.data.image_size, config.data.image_size, shape[2]
    frozen = (imported or fixed or config.ann.checkpoint) and not config.ann.init
    others = ("augmentation", "mean", "std", "split_seed", "values", "unlabelled_class")
    given = {name: value for name, value in config.data.items() if name not in others}
    view = fixed["origin"].get("view") if fixed else view
    asked = {key: x for key, x in (view or {}).items() if given[key] == DEFAULTS[f"data.{key}"]}
    if asked and imported:
        shown = (f"data.{name}={value}" for name, value in asked.items())
        logger.info("Cutting pictures as the network asks: %s.", ", ".join(shown))
    loaded = load(
        **given | asked,
        seed=config.seed if config.data.split_seed is None else config.data.split_seed,
        like=like,
        values=_values(config, like, imported),
        shape=shape,
        for_learning=config.finetune.epochs != 0 or not frozen,
        frames=takes_frames(config.snn.encoding),
    )
    if config.data.values == "pixels" and loaded.preprocessing.columns:
        raise InputError(
            f"{config.data.path} is a table, whose features are no pixels; use --config=table, or "
            "for a network of your own set data.values=real."
        )
    check_augmentation(loaded.train, config.data.augmentation)
    if imported and not like:  # It already answers in the targets' own units.
        loaded = loaded.with_preprocessing(target_mean=None, target_std=None)
    names = tuple(fixed["class_names"]) if fixed and not imported else ()
    is_among = loaded.train.has_labels and set(loaded.class_names) <= set(names)
    return loaded.among(names) if is_among else loaded


def _values(config: ConfigDict, like: Preprocessing | None, imported: bool) -> str | None:
    """None lets the data decide whether it is pixels, which only a new network can follow."""
    if like and like.as_saved:
        return "real"
    is_trained = like or imported or config.ann.checkpoint
    return config.data.values if is_trained or config.data.values == "real" else None
