"""From a config's fields to the values that the stages take."""

import logging
from collections.abc import Mapping
from typing import Any

import flax.linen as nn
from ml_collections import ConfigDict

from snn_jax.data import Dataset, Preprocessing, load_dataset
from snn_jax.errors import InputError
from snn_jax.graph import wiring
from snn_jax.graph.network import Network
from snn_jax.graph.nodes import Graph
from snn_jax.models import ResNet, catalogue
from snn_jax.simulation import arguments
from snn_jax.simulation.snn import Rule, Simulation
from snn_jax.spiking.surrogates import SURROGATES
from snn_jax.training import dense_as_conv

logger = logging.getLogger(__name__)


def dataset(
    config: ConfigDict,
    earlier: Mapping[str, Any] | None = None,
    shape: Any = None,
    imported: bool = False,
) -> Dataset:
    """With the record of an `earlier` run, images get the levels and labels that they had there.

    A network that is `imported` may fix their `shape`.
    """
    stretch = not earlier or earlier["preprocessing"]["pixel_max"] is not None
    fixed = earlier if earlier and "origin" in earlier else None
    if fixed and not imported:
        shape = Preprocessing(**fixed["preprocessing"]).shape
    if shape and config.data.image_size:
        shape = config.data.image_size, config.data.image_size, shape[2]
    frozen = (imported or fixed or config.ann.checkpoint) and not config.ann.init
    used_later = ("augmentation", "mean", "std")
    loaded = load_dataset(
        **{name: value for name, value in config.data.items() if name not in used_later},
        seed=config.seed,
        stretch=stretch,
        shape=shape,
        for_learning=bool(config.finetune.epochs or not frozen),
    )
    names = tuple(fixed["class_names"]) if fixed and not imported else ()
    return loaded.among(names) if set(loaded.class_names) <= set(names) else loaded


def network(
    config: ConfigDict,
    shape: tuple[int, int, int],
    class_names: tuple[str, ...],
    module: nn.Module | Graph | None,
) -> Network:
    """The config's network, or `module`, for images of `shape`."""
    classes = len(class_names)
    if module is None:
        if config.model.name != "vgg" and (config.model.features or config.model.hidden):
            logger.warning("model.features and model.hidden apply only to model.name=vgg.")
        layout = {name: value for name, value in config.model.items() if name != "batch_norm"}
        module = catalogue.build(classes=classes, image_shape=shape, **layout)
    scaling, training = (
        (config.data.mean, config.data.std),
        (config.model.batch_norm, config.ann.levels),
    )
    built = Network(module, shape, *scaling, class_names, *training)
    arguments.check_simulation(built, simulation(config))
    if built.classes != classes:
        raise InputError(
            f"The module has {built.classes} outputs and the data {classes} classes; "
            f"give its last layer {classes} features."
        )
    if config.finetune.weight_bits:
        wiring.paths(built.graph)  # refuses now what it would refuse when fine-tuning starts
    if config.ann.dense_as_conv and not isinstance(module, Graph):
        dense_as_conv.twin(built)  # refuses now what it would refuse when training starts
    return built


def simulation(config: ConfigDict) -> Simulation:
    snn = config.snn
    return Simulation(
        timesteps=snn.timesteps,
        encoding=snn.encoding,
        initial_potential=snn.initial_potential,
        precision=config.precision,
        settling=snn.settling,
        input_gain=snn.input_gain,
        neuron=snn.neuron,
        reset=snn.reset,
    )


def conversion_method(config: ConfigDict, network: Network, imported: bool) -> str:
    usual = "balance_stem" if isinstance(network.module, ResNet) else "balance"
    usual = "least_error" if imported else usual
    return config.conversion.method or ("trained" if network.levels else usual)


def rule(config: ConfigDict) -> Rule:
    finetune = config.finetune
    has_beta = finetune.beta is not None and finetune.surrogate != "linear"
    return Rule(
        SURROGATES[finetune.surrogate](finetune.alpha, *[finetune.beta] * has_beta),
        gate=finetune.gate,
        window=finetune.window,
        spike_penalty=finetune.spike_penalty,
        spike_budget=finetune.spike_budget,
        learn_thresholds=finetune.learn_thresholds,
        learn_leaks=finetune.learn_leaks,
        gradient=finetune.gradient,
    )
