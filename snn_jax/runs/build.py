"""From a config's fields to the values that the stages take."""

import dataclasses
import logging

import flax.linen as nn
from ml_collections import ConfigDict

from snn_jax.core.neurons import NeuronModel
from snn_jax.data import Dataset, Preprocessing
from snn_jax.data.targets import BY_STEP
from snn_jax.energy import Prices
from snn_jax.errors import InputError
from snn_jax.graph import wiring
from snn_jax.graph.network import Network
from snn_jax.graph.nodes import Graph
from snn_jax.kinds import MAX_TIMESTEPS
from snn_jax.methods import dense_as_conv
from snn_jax.methods.encoders import ENCODERS
from snn_jax.methods.losses import loss_for
from snn_jax.methods.surrogates import SURROGATES
from snn_jax.models import ResNet, catalogue
from snn_jax.runs import targets
from snn_jax.runs.settings.config import keywords
from snn_jax.simulation import checks
from snn_jax.simulation.options import NEURONS, Rule, Simulation
from snn_jax.stages.measures.fidelity import compares_outputs

logger = logging.getLogger(__name__)


def network(
    config: ConfigDict,
    preprocessing: Preprocessing,
    class_names: tuple[str, ...],
    module: nn.Module | Graph | None,
) -> Network:
    """The config's network, or `module`, for this input and these targets."""
    classes, shape = len(class_names or preprocessing.target_mean or ()), preprocessing.shape
    # Without biases, the answer to an input of 0 could only be 0.
    needs_biases = module is None and preprocessing.targets != "classes"
    if module is None:
        is_laid_out = config.model.features or config.model.hidden
        if is_laid_out and config.model.name not in ("vgg", "compact"):
            logger.warning("model.features and model.hidden apply only to vgg and compact.")
        layout = {name: value for name, value in config.model.items() if name != "batch_norm"}
        module = catalogue.build(classes=classes, image_shape=shape, **layout)
    built = Network(
        module,
        shape,
        mean=config.data.mean or 0.0,
        std=config.data.std or 1.0,
        class_names=class_names,
        batch_norm=config.model.batch_norm,
        levels=config.ann.levels,
        values=config.data.values,
        time_bins=config.data.time_bins,
        frame_ms=preprocessing.frame_ms,
        targets=preprocessing.targets,
        target_mean=preprocessing.target_mean,
        target_std=preprocessing.target_std,
        biases=needs_biases,
    )
    if classes and built.classes != classes:
        raise InputError(
            f"The module has {built.classes} outputs and the data {classes} "
            f"{preprocessing.targets}; give its last layer {classes} features."
        )
    return built


def check_stages(config: ConfigDict, network: Network, dataset: Dataset) -> None:
    """Refuse now what a later stage would refuse."""
    options = simulation(config)
    network = checks.check_simulation(network, options)
    if compares_outputs(network, dataset.test):
        targets.check_size(network.graph, dataset.test)
    has_targets = dataset.train.target_kind and len(network.output_shape) == 1
    if not has_targets and (config.finetune.epochs or config.finetune.weight_bits):
        raise InputError(
            f"Fine-tuning needs classes or values, and {network.graph.name} gives none of the "
            "data's; set finetune.epochs=0, and leave finetune.weight_bits unset."
        )
    checks.check_range(network, options, dataset.train)
    if config.finetune.epochs:
        checks.check_rule(rule(config), options)
        loss = loss_for(dataset.train.target_kind, config.finetune.loss)
        checks.check_learning(network, options, rule(config), loss, dataset.train)
    if config.finetune.weight_bits:
        checks.check_integer_weights(network, options)
        checks.check_whole_frames(options, dataset.train)
        wiring.paths(network.graph)
    if config.ann.dense_as_conv and not isinstance(network.module, Graph):
        dense_as_conv.twin(network)


def simulation(config: ConfigDict) -> Simulation:
    """A name stays a name, and a stored value's text becomes that value again."""
    snn = keywords(config, Simulation)
    snn["timesteps"] = snn["timesteps"] or MAX_TIMESTEPS  # until the data has decided it
    if snn["readout_leak"] is None:
        snn["readout_leak"] = 1.0
    options = Simulation(**snn)
    if isinstance(options.neuron, tuple):
        options = dataclasses.replace(options, neuron=tuple(map(_neuron, options.neuron)))
    else:
        options = dataclasses.replace(options, neuron=_neuron(options.neuron))
    if options.encoding not in ENCODERS.ours:
        encoder = getattr(options.encoder, "function", options.encoder)
        options = dataclasses.replace(options, encoding=encoder)
    return options


def _neuron(given: str | NeuronModel) -> str | NeuronModel:
    return given if given in NEURONS.ours else NEURONS.value(given)


def prices(config: ConfigDict) -> Prices:
    return Prices(**config.prices)


def conversion_method(
    config: ConfigDict, network: Network, imported: bool, from_scratch: bool
) -> str:
    if network.targets in BY_STEP or config.conversion.method == "scratch":
        has_ann = imported or config.ann.checkpoint or config.ann.init
        if has_ann or simulation(config).is_differential or not config.finetune.epochs:
            raise InputError(
                "With targets by step, or conversion.method=scratch, the SNN learns with no ANN; "
                "give no trained network and no graded neuron, and set finetune.epochs above 0."
            )
        if not network.time_bins:
            raise InputError(
                "conversion.method=scratch is for frames; leave it unset, and set ann.epochs=0."
            )
        return "scratch"
    if config.conversion.method:
        return config.conversion.method
    if network.levels and not from_scratch:
        return "trained"
    if imported:
        return "least_error"
    return "balance_stem" if isinstance(network.module, ResNet) else "balance"


def rule(config: ConfigDict) -> Rule:
    finetune = config.finetune
    shape = [finetune.alpha]
    if finetune.beta is not None and finetune.surrogate != "linear":
        shape.append(finetune.beta)
    return Rule(SURROGATES[finetune.surrogate](*shape), **keywords(config, Rule))
